//! Steps and predicates: a set at a time where all nodes are wanted, and depth first where one is enough.

use std::borrow::Cow;

use minview_xml::NodeId;

use super::compile::{Op, OpKind, Predicate, StepOp};
use super::{Context, Evaluator, in_document_order};
use crate::Type;

/// Returns true to stop.
type Visit<'v> = &'v mut dyn FnMut(NodeId) -> bool;

impl Evaluator<'_> {
    pub(super) fn follow<'o>(&self, steps: &[StepOp], start: Cow<'o, [NodeId]>) -> Cow<'o, [NodeId]> {
        steps.iter().fold(start, |contexts, step| self.step(step, &contexts).into())
    }

    /// Whether `visit` holds for a node of `op`. It may see nodes in any order, and more than once.
    pub(super) fn any_node(&self, op: &Op, context: Context, visit: Visit<'_>) -> bool {
        match &op.kind {
            OpKind::Context => visit(context.node),
            OpKind::Union(operands) => operands.iter().any(|operand| self.any_node(operand, context, visit)),
            OpKind::Path(path) if path.walkable == path.steps.len() => {
                self.any_node(&path.start, context, &mut |start| self.walk(&path.steps, start, visit))
            }
            OpKind::Path(path) => {
                let (gathered, walked) = path.steps.split_at(path.steps.len() - path.walkable);
                let contexts = self.follow(gathered, self.nodes(&path.start, context));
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
            false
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
            let (size, mut position) = (nodes.len(), 0);
            nodes.retain(|&node| {
                position += 1;
                self.holds(predicate, Context { node, position, size })
            });
        }
    }

    fn step(&self, step: &StepOp, contexts: &[NodeId]) -> Vec<NodeId> {
        if step.positional.is_empty() {
            let mut nodes = self.along_all(contexts, step.axis, &step.test);
            nodes.retain(|&node| self.meets_conditions(step, node));
            return nodes;
        }
        in_document_order(contexts.iter().flat_map(|&node| self.by_position(step, node)).collect())
    }

    fn walk(&self, steps: &[StepOp], node: NodeId, visit: Visit<'_>) -> bool {
        let Some((step, rest)) = steps.split_first() else { return visit(node) };
        if step.positional.is_empty() {
            self.along(node, step.axis, &step.test, |next| {
                self.meets_conditions(step, next) && self.walk(rest, next, visit)
            })
        } else {
            self.by_position(step, node).into_iter().any(|next| self.walk(rest, next, visit))
        }
    }

    /// The nodes that a step with positional predicates selects from one node, nearest first.
    fn by_position(&self, step: &StepOp, node: NodeId) -> Vec<NodeId> {
        // `[3]` needs only the first three.
        let enough = if let OpKind::Number(position) = step.positional[0].op.kind { position } else { f64::INFINITY };
        let mut nodes = Vec::new();
        self.along(node, step.axis, &step.test, |next| {
            if self.meets_conditions(step, next) {
                nodes.push(next);
            }
            nodes.len() as f64 >= enough
        });
        self.filter(&step.positional, &mut nodes);
        nodes
    }

    #[inline]
    fn meets_conditions(&self, step: &StepOp, node: NodeId) -> bool {
        step.conditions.iter().all(|condition| self.holds(condition, Context::of(node)))
    }

    fn holds(&self, Predicate { op, verdicts }: &Predicate, context: Context) -> bool {
        if let Some(verdict) = verdicts.as_ref().and_then(|verdicts| verdicts.borrow().get(&context).copied()) {
            return verdict;
        }
        let verdict = match op.value_type {
            Type::Number => self.number(op, context) == context.position as f64,
            _ => self.boolean(op, context),
        };
        if let Some(verdicts) = verdicts {
            verdicts.borrow_mut().insert(context, verdict);
        }
        verdict
    }
}
