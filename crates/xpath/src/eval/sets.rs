//! Steps and predicates for a whole set of nodes at once.
//!
//! A path in a predicate is followed forwards from all the nodes together, and then back from those
//! at its end. That is linear in the document for each step, where trying each node in turn can be
//! quadratic.

use std::borrow::Cow;

use ahash::AHashMap;
use minview_xml::{Kind, NodeId};

use super::compile::{Op, OpKind, Predicate, StepOp};
use super::memo::Stretches;
use super::routes::{MANY, Route};
use super::{Context, Evaluator, Gathered, in_document_order};
use crate::{Axis, Function, Type};

/// Where following a path from the root begins.
struct Start {
    step: usize,
    /// The stages of that step that are done.
    done: usize,
    /// Its first stage whose nodes will be exact.
    exact: usize,
    nodes: Vec<NodeId>,
}

impl Evaluator<'_> {
    /// The nodes that `steps` select from the root, with what the memo and the summary can spare.
    pub(super) fn follow_from_root(&self, steps: &[StepOp]) -> Vec<NodeId> {
        let stretches = Stretches::of(steps, self.memo);
        let Start {
            step: first,
            mut done,
            mut exact,
            mut nodes,
        } = self.start(steps, &stretches);
        let mut route = Route::default().along(&steps[..=first]);
        for (at, step) in steps.iter().enumerate().skip(first) {
            if at > first {
                route = route.and_then(|route| route.then(step));
                nodes = self.reach(step, &nodes, route.as_ref());
                done = 0;
                exact = 0;
            }
            for stage in done + 1..=step.stages() {
                if step.positional.is_empty() {
                    nodes = self.keep(&step.conditions[stage - 1], nodes, route.as_ref());
                }
                if stage >= exact && self.budget.verdict().is_ok() {
                    stretches.record((at, stage), &nodes);
                }
            }
        }
        nodes
    }

    fn start(&self, steps: &[StepOp], stretches: &Stretches<'_>) -> Start {
        let leap = || {
            let (step, nodes, exact) = self.leap(steps)?;
            Some(Start {
                step,
                done: 0,
                exact,
                nodes,
            })
        };
        let Some(((step, done), nodes)) = stretches.longest_known() else {
            return leap().unwrap_or_else(|| Start {
                step: 0,
                done: 0,
                exact: 0,
                nodes: self.reach(&steps[0], &[NodeId::ROOT], None),
            });
        };
        // A value index may find a few nodes where the memo has many.
        let may_find_fewer =
            nodes.len() >= MANY && self.equalities(&steps[step]).any(|index| index >= done);
        let found = may_find_fewer.then(leap).flatten();
        found
            .filter(|found| found.step == step && found.nodes.len() < nodes.len())
            .unwrap_or(Start {
                step,
                done,
                exact: 0,
                nodes,
            })
    }

    /// The nodes that `steps` select from any of `start`, all of which `route` leads to.
    pub(super) fn follow<'o>(
        &self,
        steps: &[StepOp],
        start: Cow<'o, [NodeId]>,
        route: Option<&Route<'_>>,
    ) -> Cow<'o, [NodeId]> {
        let mut route = route.cloned();
        steps.iter().fold(start, |contexts, step| {
            route = route.take().and_then(|route| route.then(step));
            self.step(step, &contexts, route.as_ref()).into()
        })
    }

    /// `route` leads to the step's own nodes.
    fn step(&self, step: &StepOp, contexts: &[NodeId], route: Option<&Route<'_>>) -> Vec<NodeId> {
        let conditions = if step.positional.is_empty() {
            &step.conditions[..]
        } else {
            &[]
        };
        conditions
            .iter()
            .fold(self.reach(step, contexts, route), |nodes, condition| {
                self.keep(condition, nodes, route)
            })
    }

    /// A step without its conditions, unless positions need them.
    fn reach(&self, step: &StepOp, contexts: &[NodeId], route: Option<&Route<'_>>) -> Vec<NodeId> {
        if !self.budget.allows(contexts.len()) {
            return Vec::new();
        }
        if step.positional.is_empty() {
            let listed = route.and_then(|route| self.by_summary(route, step.axis, contexts));
            return listed.unwrap_or_else(|| self.along_all(contexts, step.axis, &step.test));
        }
        let mut all = Gathered::default();
        contexts
            .iter()
            .for_each(|&node| all.add(&self.by_position(step, node)));
        all.finish()
    }

    /// Those of `nodes` that meet a condition which is not positional.
    pub(super) fn keep(
        &self,
        condition: &Predicate,
        mut nodes: Vec<NodeId>,
        route: Option<&Route<'_>>,
    ) -> Vec<NodeId> {
        if nodes.len() >= MANY {
            let Some(verdicts) = &condition.verdicts else {
                return self.keep_true(&condition.op, nodes, route);
            };
            let open: Vec<NodeId> = nodes
                .iter()
                .copied()
                .filter(|&node| !verdicts.borrow().contains_key(&Context::of(node)))
                .collect();
            if open.len() >= MANY {
                let passing = self.keep_true(&condition.op, open.clone(), route);
                verdicts.borrow_mut().extend(
                    open.into_iter()
                        .map(|node| (Context::of(node), passing.binary_search(&node).is_ok())),
                );
            }
        }
        nodes.retain(|&node| self.holds(condition, Context::of(node)));
        nodes
    }

    fn keep_true(&self, op: &Op, mut nodes: Vec<NodeId>, route: Option<&Route<'_>>) -> Vec<NodeId> {
        let failing =
            |op, nodes: Vec<NodeId>| without(nodes.clone(), &self.keep_true(op, nodes, route));
        let by_sets = |op: &'_ Op| {
            op.steps_from_context()
                .is_some_and(|steps| self.suits_sets(steps, route))
        };
        match &op.kind {
            OpKind::And(operands) => operands.iter().fold(nodes, |nodes, operand| {
                self.keep_true(operand, nodes, route)
            }),
            OpKind::Or(operands) | OpKind::Union(operands) => without(
                nodes.clone(),
                &operands
                    .iter()
                    .fold(nodes, |nodes, operand| failing(operand, nodes)),
            ),
            OpKind::Call(Function::Not, operand) => failing(&operand[0], nodes),
            OpKind::Path(path) if by_sets(op) => {
                self.leading_to(&path.steps, nodes, route, |_| true)
            }
            OpKind::Compare(compare)
                if compare.kept_right.is_some()
                    && compare.right.value_type != Type::Boolean
                    && by_sets(&compare.left) =>
            {
                let steps = compare.left.steps_from_context().unwrap_or_default();
                self.leading_to(steps, nodes, route, self.comparing(compare))
            }
            _ => {
                nodes.retain(|&node| self.budget.allows(1) && self.boolean(op, Context::of(node)));
                nodes
            }
        }
    }

    /// Walking from each node stops at the first find, so it wins where each walk is short and
    /// there is no summary.
    fn suits_sets(&self, steps: &[StepOp], route: Option<&Route<'_>>) -> bool {
        let is_short = |step: &StepOp| {
            matches!(
                step.axis,
                Axis::Child | Axis::Attribute | Axis::Itself | Axis::Parent
            )
        };
        steps.iter().all(|step| step.positional.is_empty())
            && (route.is_some() && self.document.is_indexed() || !steps.iter().all(is_short))
    }

    /// Those of `nodes` from which `steps` lead to a node that passes `test`.
    fn leading_to(
        &self,
        steps: &[StepOp],
        nodes: Vec<NodeId>,
        route: Option<&Route<'_>>,
        test: impl Fn(NodeId) -> bool,
    ) -> Vec<NodeId> {
        let mut route = route.cloned();
        let mut levels = Vec::new();
        let mut reached = nodes;
        for step in steps {
            route = route.and_then(|route| route.then(step));
            let next = self.step(step, &reached, route.as_ref());
            levels.push((
                std::mem::replace(&mut reached, next),
                step.axis,
                route.as_ref().is_some_and(Route::is_flat),
            ));
        }
        reached.retain(|&node| self.budget.allows(1) && test(node));
        levels
            .into_iter()
            .rfold(reached, |found, (contexts, axis, is_flat)| {
                if is_flat {
                    last_before_each(contexts, &found)
                } else {
                    self.having(contexts, axis, found)
                }
            })
    }

    /// Those of `contexts` that have one of `found` on `axis`. Each of `found` is on the axis of
    /// some context.
    fn having(&self, mut contexts: Vec<NodeId>, axis: Axis, mut found: Vec<NodeId>) -> Vec<NodeId> {
        let document = self.document;
        let is_child =
            |node: NodeId| !matches!(document.kind(node), Kind::Attribute | Kind::Namespace);
        let selves = if matches!(axis, Axis::DescendantOrSelf | Axis::AncestorOrSelf) {
            found.clone()
        } else {
            Vec::new()
        };
        let is_self = |node: &NodeId| selves.binary_search(node).is_ok();
        match axis {
            Axis::Itself => return found,
            Axis::Child | Axis::Attribute | Axis::Namespace => {
                return in_document_order(
                    found
                        .into_iter()
                        .filter_map(|node| document.parent(node))
                        .collect(),
                );
            }
            Axis::Parent => contexts.retain(|&node| {
                document
                    .parent(node)
                    .is_some_and(|up| found.binary_search(&up).is_ok())
            }),
            Axis::Descendant | Axis::DescendantOrSelf => {
                found.retain(|&node| is_child(node));
                let next = |node: NodeId| found.get(found.partition_point(|&other| other <= node));
                contexts.retain(|&node| {
                    is_self(&node) || next(node).is_some_and(|&next| next < document.end(node))
                });
            }
            Axis::Ancestor | Axis::AncestorOrSelf => {
                found.dedup_by(|inner, top| document.contains(*top, *inner));
                let previous =
                    |node: NodeId| found[..found.partition_point(|&other| other < node)].last();
                contexts.retain(|&node| {
                    is_self(&node)
                        || previous(node).is_some_and(|&top| document.contains(top, node))
                });
            }
            Axis::Following => {
                let around = found
                    .last()
                    .map(|&last| self.with_ancestors(last))
                    .unwrap_or_default();
                contexts.retain(|node| {
                    Some(node) < found.last() && around.binary_search(node).is_err()
                });
            }
            Axis::Preceding => {
                let first_end = self.first_to_end(&found).map(|node| document.end(node));
                contexts.retain(|&node| first_end.is_some_and(|end| end <= node));
            }
            Axis::FollowingSibling | Axis::PrecedingSibling => {
                if axis == Axis::PrecedingSibling {
                    found.reverse();
                }
                // The farthest one under each parent.
                let farthest: AHashMap<_, _> = found
                    .into_iter()
                    .map(|node| (document.parent(node), node))
                    .collect();
                let is_beyond = |far: NodeId, node| {
                    if axis == Axis::FollowingSibling {
                        far > node
                    } else {
                        far < node
                    }
                };
                contexts.retain(|&node| {
                    is_child(node)
                        && farthest
                            .get(&document.parent(node))
                            .is_some_and(|&far| is_beyond(far, node))
                });
            }
        }
        contexts
    }
}

/// The parents of `found` among `contexts`, which are all at one depth.
fn last_before_each(mut contexts: Vec<NodeId>, found: &[NodeId]) -> Vec<NodeId> {
    let mut left = found;
    contexts.reverse();
    contexts.retain(|&context| {
        let own = left
            .iter()
            .rev()
            .take_while(|&&node| node > context)
            .count();
        left = &left[..left.len() - own];
        own > 0
    });
    contexts.reverse();
    contexts
}

/// `unwanted` is a part of `nodes`.
fn without(mut nodes: Vec<NodeId>, unwanted: &[NodeId]) -> Vec<NodeId> {
    let mut unwanted = unwanted.iter().peekable();
    nodes.retain(|node| unwanted.next_if_eq(&node).is_none());
    nodes
}
