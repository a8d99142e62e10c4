//! Whether an operation leaves a pattern's predicates as they were, on the nodes that survive it.

use minview_pattern::Node;
use minview_xml::Edit;
use minview_xpath::{Axis, Expr, Start};

use super::Operation;
use super::touch::Touch;
use super::within::without_predicates;
use crate::Query;

/// The steps, counted from 1, whose predicates may change on a surviving node. `None` is any.
///
/// `query` is that of `spine`. Deleting an `item` removes what `item[note]` reads, but the node
/// that was tested goes with it. Only a change inside a node that stays can flip a local predicate.
pub(super) fn changed_steps(
    query: &Query,
    spine: &[Node],
    operation: &Operation,
) -> Option<Vec<usize>> {
    let touches = operation.touches().filter(|_| !query.reads().is_total)?;
    let are_local = spine.iter().flat_map(Node::predicates).all(Expr::is_local);
    let mut steps = Vec::new();
    for (touch, read) in touches
        .iter()
        .flat_map(|touch| query.reads().list.iter().map(move |read| (touch, read)))
    {
        let Some(step) = read.anchor.filter(|_| touch.hit(read).0.any()) else {
            continue;
        };
        let tested = spine.get(..step).filter(|_| are_local && step > 0)?;
        if matches!(operation.edit, Edit::Rename(_)) || may_be_inside(touch, tested) {
            steps.push(step);
        }
    }
    Some(steps)
}

/// Whether removing nodes can only make `predicate` false, and never true.
pub(super) fn is_monotone(predicate: &Expr) -> bool {
    match predicate {
        Expr::And(parts) | Expr::Or(parts) | Expr::Union(parts) => parts.iter().all(is_monotone),
        Expr::Path(path) => {
            let is_plain = |step: &minview_xpath::Step| {
                step.axis.is_downward()
                    && !step.is_positional()
                    && step.predicates.iter().all(is_monotone)
            };
            path.start == Start::Context && path.steps.iter().all(is_plain)
        }
        // The value of an element or a text changes when something in it or beside it goes.
        Expr::Compare(left, _, right) => {
            let is_attribute = |side: &Expr| {
                matches!(side, Expr::Path(path) if path.steps.last().is_some_and(|step| step.axis == Axis::Attribute))
                    && is_monotone(side)
            };
            let is_fixed = |side: &Expr| matches!(side, Expr::Literal(_) | Expr::Number(_));
            [left, right]
                .iter()
                .all(|side| is_attribute(side) || is_fixed(side))
        }
        _ => false,
    }
}

/// Whether making `operation` a second time changes nothing.
pub(crate) fn is_idempotent(operation: &Operation) -> bool {
    let target = Query::from(operation.target.clone());
    let Some(patterns) = target.patterns() else {
        return false;
    };
    match operation.edit {
        Edit::Delete => patterns
            .iter()
            .flat_map(|pattern| &pattern.nodes)
            .flat_map(Node::predicates)
            .all(is_monotone),
        // Its targets are the same afterwards, or fewer.
        Edit::Set(_) | Edit::SetAttribute(..) => operation
            .touches()
            .filter(|_| !target.reads().is_total)
            .is_some_and(|touches| {
                touches.iter().all(|touch| {
                    target.reads().list.iter().all(|read| {
                        let (hit, _) = touch.hit(read);
                        if read.anchor.is_some() {
                            !hit.any()
                        } else {
                            !hit.new
                        }
                    })
                })
            }),
        _ => false,
    }
}

fn may_be_inside(touch: &Touch, tested: &[Node]) -> bool {
    let overlap = Node::spine_overlap(&without_predicates(tested), &touch.ancestors);
    overlap.same || overlap.above
}
