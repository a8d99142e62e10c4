//! Steps and predicates from one node, depth first, so that the first find ends the search.

use minview_xml::NodeId;

use super::compile::{Op, OpKind, Predicate, StepOp};
use super::{Context, Evaluator};
use crate::{Axis, Type};

/// Bounds the memory of one predicate's verdicts.
const MAX_VERDICTS: usize = 1 << 20;
/// A step lists its candidates once it has been walked from this many nodes.
const WALKS_BEFORE_LISTING: usize = 8;

/// Returns true to stop.
type Visit<'v> = &'v mut dyn FnMut(NodeId) -> bool;

impl Evaluator<'_> {
    /// Whether `visit` holds for a node of `op`. It may see nodes in any order, and more than once.
    pub(super) fn any_node(&self, op: &Op, context: Context, visit: Visit<'_>) -> bool {
        match &op.kind {
            OpKind::Context => visit(context.node),
            OpKind::Union(operands) => operands
                .iter()
                .any(|operand| self.any_node(operand, context, visit)),
            OpKind::Path(path) if matches!(path.start.kind, OpKind::Root) => {
                self.nodes(op, context).iter().any(|&node| visit(node))
            }
            OpKind::Path(path) if path.walkable == path.steps.len() => {
                self.any_node(&path.start, context, &mut |start| {
                    self.walk(&path.steps, start, visit)
                })
            }
            OpKind::Path(path) => {
                let (gathered, walked) = path.steps.split_at(path.steps.len() - path.walkable);
                let contexts = self.follow(gathered, self.nodes(&path.start, context), None);
                contexts.iter().any(|&node| self.walk(walked, node, visit))
            }
            _ => self.nodes(op, context).iter().any(|&node| visit(node)),
        }
    }

    /// Like [`Self::any_node`], but in document order and each node once.
    pub(super) fn any_in_order(&self, op: &Op, context: Context, visit: Visit<'_>) -> bool {
        match &op.kind {
            OpKind::Context => visit(context.node),
            OpKind::Path(path) if path.walks_in_order => self.any_node(op, context, visit),
            _ => self.nodes(op, context).iter().any(|&node| visit(node)),
        }
    }

    pub(super) fn for_each_node(&self, op: &Op, context: Context, mut visit: impl FnMut(NodeId)) {
        self.any_in_order(op, context, &mut |node| {
            visit(node);
            !self.budget.allows(1)
        });
    }

    pub(super) fn first_node(&self, op: &Op, context: Context) -> Option<NodeId> {
        let mut first = None;
        self.any_in_order(op, context, &mut |node| first.insert(node) == &node);
        first
    }

    /// Keeps the nodes that pass each predicate in turn. Their order gives their positions.
    pub(super) fn filter(&self, predicates: &[Predicate], nodes: &mut Vec<NodeId>) {
        for predicate in predicates {
            let size = nodes.len();
            let mut position = 0;
            nodes.retain(|&node| {
                position += 1;
                self.holds(
                    predicate,
                    Context {
                        node,
                        position,
                        size,
                    },
                )
            });
        }
    }

    fn walk(&self, steps: &[StepOp], node: NodeId, visit: Visit<'_>) -> bool {
        let Some((step, rest)) = steps.split_first() else {
            return visit(node);
        };
        if step.positional.is_empty() {
            self.along(node, step.axis, &step.test, |next| {
                !self.budget.allows(1)
                    || self.meets_conditions(step, next) && self.walk(rest, next, visit)
            })
        } else {
            self.by_position(step, node)
                .into_iter()
                .any(|next| self.walk(rest, next, visit))
        }
    }

    /// The nodes that a step with positional predicates selects from one node, nearest first.
    pub(super) fn by_position(&self, step: &StepOp, node: NodeId) -> Vec<NodeId> {
        // `[3]` needs only the first three.
        let wanted = if let OpKind::Number(position) = step.positional[0].op.kind {
            Some(position)
        } else {
            None
        };
        if let Some(mut nodes) = wanted.and_then(|position| self.nth_listed(step, node, position)) {
            self.filter(&step.positional[1..], &mut nodes);
            return nodes;
        }
        let mut nodes = Vec::new();
        self.along(node, step.axis, &step.test, |next| {
            if self.meets_conditions(step, next) {
                nodes.push(next);
            }
            !self.budget.allows(1) || wanted.is_some_and(|position| nodes.len() as f64 >= position)
        });
        self.filter(&step.positional, &mut nodes);
        nodes
    }

    /// `following::a[n]` or `preceding::a[n]`, by a search in the list of all such nodes.
    fn nth_listed(&self, step: &StepOp, node: NodeId, position: f64) -> Option<Vec<NodeId>> {
        let document = self.document;
        let walks = step.walks.replace(step.walks.get() + 1);
        if !matches!(step.axis, Axis::Following | Axis::Preceding) || walks < WALKS_BEFORE_LISTING {
            return None;
        }
        let skipped = (position.fract() == 0.0)
            .then_some(position as usize)?
            .checked_sub(1)?;
        let all = step.listed.get_or_init(|| {
            let all = self.along_all(&[NodeId::ROOT], Axis::Descendant, &step.test);
            step.conditions
                .iter()
                .fold(all, |nodes, condition| self.keep(condition, nodes, None))
        });
        let found = if step.axis == Axis::Following {
            all[all.partition_point(|&other| other < document.end(node))..].get(skipped)
        } else {
            let before = &all[..all.partition_point(|&other| other < node)];
            // Each ancestor on the way is in the list but not on the axis.
            let ancestors = document
                .ancestors(node)
                .filter_map(|up| before.binary_search(&up).ok());
            let skipped = ancestors.fold(skipped, |skipped, at| {
                skipped.saturating_add(usize::from(before.len() - 1 - at <= skipped))
            });
            before.iter().nth_back(skipped)
        };
        Some(found.copied().into_iter().collect())
    }

    #[inline]
    fn meets_conditions(&self, step: &StepOp, node: NodeId) -> bool {
        step.conditions
            .iter()
            .all(|condition| self.holds(condition, Context::of(node)))
    }

    pub(super) fn holds(&self, Predicate { op, verdicts }: &Predicate, context: Context) -> bool {
        if !self.budget.allows(1) {
            return false;
        }
        if let Some(verdict) = verdicts
            .as_ref()
            .and_then(|verdicts| verdicts.borrow().get(&context).copied())
        {
            return verdict;
        }
        let verdict = match op.value_type {
            Type::Number => self.number(op, context) == context.position as f64,
            _ => self.boolean(op, context),
        };
        if let Some(verdicts) = verdicts
            .as_ref()
            .filter(|verdicts| verdicts.borrow().len() < MAX_VERDICTS)
        {
            verdicts.borrow_mut().insert(context, verdict);
        }
        verdict
    }
}
