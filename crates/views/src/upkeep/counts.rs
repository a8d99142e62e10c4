//! Keeping `count()` and `boolean()` of a path current, from how many nodes an operation selected.
//!
//! Inserting `<item/>` into each `/shop/aisle` adds one to `count(/shop/aisle/item)` for each
//! target. Deleting `/shop/aisle/item[@id = '7']` takes one away for each.
//!
//! **Why it is sound.** No predicate of the path changes on a node that stays, so only nodes that
//! come or go matter. Those that come are the content, in which the path is
//! [evaluated](super::within). Of those that go, the target is on the path by containment or off it
//! by intersection, and nothing below it can be on it.

use minview_pattern::{Edge, Node, Pattern};
use minview_xml::{Edit, Kind};
use minview_xpath::{Answer, Expr, Function};

use super::Operation;
use super::conditions::changed_steps;
use super::touch::{Touch, named};
use super::within::Ways;
use crate::Query;

/// The value of `view` after `operation`, which selected `matched` nodes unless it has a footprint.
pub(crate) fn maintain(
    view: &Query,
    before: &Answer,
    operation: &Operation,
    matched: Option<usize>,
) -> Option<Answer> {
    let Expr::Call(Function::Count | Function::Boolean, arguments) = view.expr() else {
        return None;
    };
    let path = Query::from(arguments.first()?.clone());
    let [Pattern { nodes: spine }] = path.patterns()? else {
        return None;
    };
    spine.last().filter(|last| last.label().is_element())?;
    if matches!(operation.edit, Edit::Rename(_))
        || !changed_steps(&path, spine, operation)?.is_empty()
    {
        return None;
    }

    let touches = operation.touches()?;
    let total = |each: fn(&[Node], &Touch, &Operation) -> Option<usize>| {
        let counts: Vec<usize> = touches
            .iter()
            .map(|touch| each(spine, touch, operation))
            .collect::<Option<_>>()?;
        if operation.footprint.is_some() {
            return Some(
                counts
                    .iter()
                    .zip(touches)
                    .map(|(count, touch)| count * touch.paths.len())
                    .sum(),
            );
        }
        let count = *counts
            .first()
            .filter(|first| counts.iter().all(|count| count == *first))?;
        if count == 0 {
            Some(0)
        } else {
            count.checked_mul(matched?)
        }
    };
    let added = total(added);
    let removed = total(removed);
    match before {
        Answer::Number(count) => Some(count + added? as f64 - removed? as f64)
            .filter(|count| *count >= 0.0)
            .map(Answer::Number),
        Answer::Boolean(_) if added.is_some_and(|added| added > 0) => Some(Answer::Boolean(true)),
        Answer::Boolean(true) if removed == Some(0) => Some(before.clone()),
        Answer::Boolean(false) if added == Some(0) => Some(before.clone()),
        _ => None,
    }
}

/// How many nodes of the path come with each target.
fn added(path: &[Node], touch: &Touch, operation: &Operation) -> Option<usize> {
    let Some(content) = operation.edit.content() else {
        return Some(0);
    };
    let document = content.document();
    let mut count = 0;
    for top in content
        .tops()
        .filter(|&top| document.kind(top) == Kind::Element)
    {
        let own = Node::new(Edge::Child, named(document.name(top), false), Vec::new());
        let mut ways = Ways::default();
        ways.add(&[&touch.ancestors[..], &[own]].concat(), path, true);
        count += ways
            .find(document, top)
            .filter(|found| !found.may_be_more)?
            .sure
            .len();
    }
    // A target inside another is counted by `matched`, and nothing takes its place.
    let lie_apart = || {
        Pattern::of(&operation.target)
            .is_some_and(|all| matches!(&all[..], [only] if !only.overlap(only).above))
    };
    let is_in_doubt =
        matches!(operation.edit, Edit::Replace(_)) && operation.footprint.is_none() && !lie_apart();
    (count == 0 || !is_in_doubt).then_some(count)
}

/// How many go with each.
fn removed(path: &[Node], touch: &Touch, operation: &Operation) -> Option<usize> {
    let may_be_on_path = |spine: &Vec<Node>| Node::spine_overlap(path, spine).same;
    let (target, inside) = match (&operation.edit, touch.gone.split_first()) {
        (Edit::Delete | Edit::Replace(_), Some((target, inside))) => (Some(target), inside),
        _ => (None, &touch.gone[..]),
    };
    if inside.iter().any(may_be_on_path) {
        return None;
    }
    match target.filter(|target| may_be_on_path(target)) {
        Some(target) => Node::spine_contains(path, target).then_some(1),
        None => Some(0),
    }
}
