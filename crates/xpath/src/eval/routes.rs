//! When to use the path summary and its value indexes in place of walking.

use minview_xml::{Hop, Kind, NodeId, ValueProbe};

use super::compile::{Op, OpKind, StepOp, TestOp};
use super::{Context, Evaluator, Gathered, in_document_order};
use crate::{Axis, Comparison, Type, Value, parse_number};

/// Below this many contexts, walking costs less than searching the summary.
pub(super) const MANY: usize = 16;
/// Walking from a context costs about as much as taking this many nodes from the summary.
const LISTED_PER_CONTEXT: usize = 12;
/// Each condition that is looked up may make a value index, which takes memory.
const MAX_PROBES: usize = 4;

/// What a value index has found for a step.
struct Probed {
    /// They lie `depth` steps below the step's own nodes.
    values: Vec<NodeId>,
    depth: usize,
    /// The conditions up to the last that was looked up.
    used: usize,
}

/// Names that lead from the root to all of some nodes, and perhaps to others.
#[derive(Clone, Default)]
pub(super) struct Route<'o>(Vec<Hop<'o>>);

impl<'o> Route<'o> {
    pub(super) fn then(&self, step: &'o StepOp) -> Option<Self> {
        let (kind, name) = match &step.test {
            TestOp::Kind(kind) => (*kind, None),
            TestOp::Named(kind, name) => (*kind, Some(name)),
            TestOp::Node | TestOp::Prefix(_) => return None,
        };
        let is_known = matches!(step.axis, Axis::Child | Axis::Descendant | Axis::Attribute)
            && matches!(kind, Kind::Element | Kind::Attribute);
        is_known.then(|| {
            Self(
                [
                    &self.0[..],
                    &[Hop {
                        is_deep: step.axis == Axis::Descendant,
                        kind,
                        name,
                    }],
                ]
                .concat(),
            )
        })
    }

    /// Whether all its nodes are at one depth, so that none lies inside another.
    pub(super) fn is_flat(&self) -> bool {
        self.0.iter().all(|hop| !hop.is_deep)
    }

    pub(super) fn along(&self, steps: &'o [StepOp]) -> Option<Self> {
        steps
            .iter()
            .try_fold(self.clone(), |route, step| route.then(step))
    }
}

impl Evaluator<'_> {
    /// Takes as many of the first steps from the root as the summary can at once. It returns the
    /// index of the last, nodes that include all which that step selects, and after how many of its
    /// conditions they are exact.
    pub(super) fn leap(&self, steps: &[StepOp]) -> Option<(usize, Vec<NodeId>, usize)> {
        let mut route = Route::default();
        let mut taken = 0usize;
        for step in steps
            .iter()
            .take_while(|step| step.positional.is_empty())
            .take(MANY)
        {
            let Some(longer) = route.then(step) else {
                break;
            };
            route = longer;
            taken += 1;
            if !step.conditions.is_empty() {
                break;
            }
        }
        let last = taken.checked_sub(1)?;
        let all = || Some((self.document.reach(&route.0)?.nodes(), 0));
        let (nodes, used) = self.by_value(&route, &steps[last]).or_else(all)?;
        Some((last, nodes, used))
    }

    /// The nodes of `route` that `axis` leads to from `contexts`, where the summary has few enough
    /// to be quicker.
    pub(super) fn by_summary(
        &self,
        route: &Route<'_>,
        axis: Axis,
        contexts: &[NodeId],
    ) -> Option<Vec<NodeId>> {
        let document = self.document;
        let reach = (contexts.len() >= MANY)
            .then(|| document.reach(&route.0))
            .flatten()?;
        let mut nodes =
            (reach.size() <= contexts.len() * LISTED_PER_CONTEXT).then(|| reach.nodes())?;
        // At one depth, a node inside a context is its child. That reads the store for each
        // context, not each node.
        let mut passed = 0;
        let mut covered = NodeId::ROOT;
        let by_range = axis == Axis::Descendant || route.is_flat();
        nodes.retain(|&node| {
            while let Some(&context) = contexts.get(passed).filter(|&&context| context < node) {
                passed += 1;
                if by_range {
                    covered = covered.max(document.end(context));
                }
            }
            let is_context = |parent| {
                passed > 0
                    && (contexts[passed - 1] == parent
                        || contexts[passed - 1] > parent && contexts.binary_search(&parent).is_ok())
            };
            if by_range {
                node < covered
            } else {
                document.parent(node).is_some_and(is_context)
            }
        });
        Some(nodes)
    }

    /// The elements with a name that `axis` leads to from `node`, where the axis spans much of the
    /// document.
    pub(super) fn across_by_summary(
        &self,
        node: NodeId,
        axis: Axis,
        test: &TestOp,
    ) -> Option<Vec<NodeId>> {
        let (document, TestOp::Named(Kind::Element, name)) = (self.document, test) else {
            return None;
        };
        let mut all = document
            .reach(&[Hop {
                is_deep: true,
                kind: Kind::Element,
                name: Some(name),
            }])?
            .nodes();
        let end = document.end(node);
        match axis {
            Axis::Following => all.retain(|&other| other >= end),
            Axis::Preceding => {
                let around = self.with_ancestors(node);
                all.retain(|other| *other < node && around.binary_search(other).is_err());
            }
            _ => all.retain(|&other| node < other && other < end),
        }
        Some(all)
    }

    /// Candidates for a step from a value index, and after how many of its conditions they are exact.
    ///
    /// An equality mostly finds the fewest, wherever it stands. A range is tried only in first place.
    fn by_value(&self, route: &Route<'_>, step: &StepOp) -> Option<(Vec<NodeId>, usize)> {
        let range = Some(0).filter(|_| self.equalities(step).next() != Some(0));
        let mut best: Option<Probed> = None;
        for first in self.equalities(step).chain(range) {
            let probed = self.probed(route, step, first);
            best = best
                .into_iter()
                .chain(probed)
                .min_by_key(|each| each.values.len());
            if best.as_ref().is_some_and(|best| best.values.len() < MANY) {
                break;
            }
        }
        let Probed {
            values,
            depth,
            used,
        } = best?;
        let above = |node| {
            [node]
                .into_iter()
                .chain(self.document.ancestors(node))
                .nth(depth)
        };
        let nodes = values.into_iter().filter_map(above).collect();
        Some((in_document_order(nodes), used))
    }

    /// The indexes of the first few conditions that compare a short path with a string, or with a
    /// list of keys.
    pub(super) fn equalities(&self, step: &StepOp) -> impl Iterator<Item = usize> {
        let is_equality = |&index: &usize| {
            let op = &step.conditions[index].op;
            listed_keys(op).is_some() || matches!(self.probe(op), Some((_, ValueProbe::Is(_))))
        };
        (0..step.conditions.len().min(MAX_PROBES)).filter(is_equality)
    }

    /// Looks up the condition at `first`, and those right after it that have the same path.
    fn probed(&self, route: &Route<'_>, step: &StepOp, first: usize) -> Option<Probed> {
        let op = &step.conditions.get(first)?.op;
        if let Some((path, keys)) = listed_keys(op) {
            return Some(Probed {
                values: self.probe_each(&route.along(path)?, path.len(), keys)?,
                depth: path.len(),
                used: first + 1,
            });
        }
        let (path, probe) = self.probe(op)?;
        let on_same_path = step.conditions[first + 1..]
            .iter()
            .map_while(|condition| self.probe(&condition.op));
        let more = on_same_path
            .take_while(|(other, _)| is_same_path(path, other))
            .map(|(_, probe)| probe);
        let probes: Vec<ValueProbe<'_>> = [probe].into_iter().chain(more).collect();
        let reach = self.document.reach(&route.along(path)?.0)?;
        Some(Probed {
            values: reach.probe(&probes, path.len(), parse_number)?,
            depth: path.len(),
            used: first + probes.len(),
        })
    }

    /// The nodes of `route` that may have one of `keys` as their value.
    fn probe_each(&self, route: &Route<'_>, depth: usize, keys: &[Value]) -> Option<Vec<NodeId>> {
        let reach = self.document.reach(&route.0)?;
        let mut found = Gathered::default();
        for key in keys {
            let probe = match key {
                Value::String(text) => ValueProbe::Is(text),
                Value::Number(number) => ValueProbe::Between(*number, *number),
                Value::Nodes(_) | Value::Boolean(_) => return None,
            };
            found.add(&reach.probe(&[probe], depth, parse_number)?);
        }
        Some(found.finish())
    }

    fn probe<'o>(&self, op: &'o Op) -> Option<(&'o [StepOp], ValueProbe<'o>)> {
        let OpKind::Compare(compare) = &op.kind else {
            return None;
        };
        let path = short_path(&compare.left)?;
        let number = || self.number(&compare.right, Context::of(NodeId::ROOT));
        let probe = match (&compare.right.kind, compare.comparison) {
            (OpKind::AnyOf(_), _) => return None,
            (OpKind::Literal(text), Comparison::Equal) => ValueProbe::Is(text),
            _ if compare.kept_right.is_none()
                || matches!(compare.right.value_type, Type::Nodes | Type::Boolean) =>
            {
                return None;
            }
            (_, Comparison::Equal) if compare.right.value_type == Type::Number => {
                ValueProbe::Between(number(), number())
            }
            (_, Comparison::Less | Comparison::LessOrEqual) => {
                ValueProbe::Between(f64::NEG_INFINITY, number())
            }
            (_, Comparison::Greater | Comparison::GreaterOrEqual) => {
                ValueProbe::Between(number(), f64::INFINITY)
            }
            _ => return None,
        };
        Some((path, probe))
    }
}

/// The steps of `op`, if it is a path of names from the context node with no predicates.
fn short_path(op: &Op) -> Option<&[StepOp]> {
    let is_short = |step: &StepOp| {
        matches!(
            (step.axis, &step.test),
            (Axis::Child | Axis::Attribute, TestOp::Named(..))
        ) && step.stages() == 0
    };
    op.steps_from_context()
        .filter(|steps| steps.iter().all(is_short))
}

/// The two sides of `op`, if it compares a short path with a list of keys.
fn listed_keys(op: &Op) -> Option<(&[StepOp], &[Value])> {
    let OpKind::Compare(compare) = &op.kind else {
        return None;
    };
    let OpKind::AnyOf(keys) = &compare.right.kind else {
        return None;
    };
    Some((short_path(&compare.left)?, keys))
}

fn is_same_path(a: &[StepOp], b: &[StepOp]) -> bool {
    a.iter()
        .map(|step| (step.axis, &step.test))
        .eq(b.iter().map(|step| (step.axis, &step.test)))
}
