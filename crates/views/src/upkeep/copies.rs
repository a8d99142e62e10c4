//! Running a statement on copies, where that is sure to give the view's new answer.
//!
//! The view `/shop/aisle/item[note]` has copies of two items. The statement deletes
//! `/shop/aisle/item/note`. Containment shows [where](super::within) it acts in each copy, so it is
//! made there, and both copies then fail `[note]` and are dropped. No other item can have come to
//! match, as a delete never makes `[note]` true.
//!
//! **Why it is sound.** Three things are shown, or else the view is given up.
//! 1. No node that has no copy becomes an answer.
//! 2. The predicates of the steps above the copies stay as they were. Those of the last are tested
//!    anew.
//! 3. Every target in or above a copy is known.
//!
//! This is the test for self-maintenance of Sawires and others, sections 3.1 to 3.3.

use std::sync::Arc;

use minview_pattern::{Node, Pattern};
use minview_xml::{Document, Edit, Kind, NodeId, Placement};
use minview_xpath::{Evaluation, Expr, Nodes};

use super::Operation;
use super::conditions::{changed_steps, is_monotone};
use super::touch::named;
use super::within::{Holds, Ways, has_ancestor, split_last_step, without_predicates};
use crate::Query;

/// The answer of `view` after `operation`, from its `copies` before. `matched` is how many nodes
/// the operation selected in the state that the copies are of.
pub(crate) fn maintain(
    view: &Query,
    copies: &Nodes,
    operation: &Operation,
    matched: Option<usize>,
) -> Option<Nodes> {
    let [Pattern { nodes: spine }] = view.patterns()? else {
        return None;
    };
    let last = spine.last().filter(|last| last.label().is_element())?;
    let Nodes::Stored(document, nodes) = copies else {
        return None;
    };
    let (targets, is_exact) = targets_of(operation)?;
    let edit = &operation.edit;
    if declares(edit, document) {
        return None;
    }

    let above = targets
        .iter()
        .map(|target| has_ancestor(spine, &target.nodes))
        .max()?;
    let above = if is_exact {
        above
    } else {
        above.min(Holds::Unknown)
    };
    let mut ways = Ways::default();
    targets
        .iter()
        .for_each(|target| ways.add(spine, &target.nodes, is_exact));
    let found = nodes
        .iter()
        .map(|&copy| ways.find(document, copy))
        .collect::<Option<Vec<_>>>()?;
    // If the copies have as many targets as there were, there is no other anywhere.
    let has_all = matched == Some(found.iter().map(|found| found.sure.len()).sum())
        && lie_apart(document, nodes, last);
    let above = if has_all || !reaches_below(edit, spine, &targets) {
        Holds::Never
    } else {
        above
    };

    let changed = changed_steps(view, spine, operation)?;
    let only_shrinks = |step: &usize| {
        matches!(edit, Edit::Delete) && spine[step - 1].predicates().iter().all(is_monotone)
    };
    if may_add(view, spine, operation) {
        return None;
    }
    if above == Holds::Always
        && !matches!(edit, Edit::Rename(_))
        && changed.iter().all(only_shrinks)
    {
        return Some(Nodes::Stored(Document::empty_excerpt().into(), [].into()));
    }
    let acts_only_on_members = || {
        let candidates = without_predicates(spine);
        let is_inside = |target: &Pattern| {
            Pattern {
                nodes: spine.clone(),
            }
            .contains_cuts(target)
            .contains(&true)
        };
        !Node::spine_overlap(&candidates, &candidates).above
            && (has_all || targets.iter().all(is_inside))
    };
    let is_settled =
        |step: &usize| *step == spine.len() && (only_shrinks(step) || acts_only_on_members());
    let has_doubt =
        above != Holds::Never || !has_all && found.iter().any(|found| found.may_be_more);
    if !changed.iter().all(is_settled) || has_doubt && !nodes.is_empty() {
        return None;
    }
    if found.iter().all(|found| found.sure.is_empty()) {
        return Some(copies.clone());
    }
    run(copies, &ways, edit, last)
}

/// The same nodes as copies of their own, under one element.
pub(crate) fn detached(copies: &Nodes) -> Option<(Document, Vec<NodeId>)> {
    if let Nodes::Stored(document, nodes) = copies
        && nodes
            .iter()
            .any(|&node| document.kind(node) != Kind::Element)
    {
        return None;
    }
    // A copy may have control characters, and in XML 1.0 none would be read or set.
    let mut xml = String::from("<?xml version='1.1'?><copies>");
    (0..copies.len()).for_each(|index| copies.write_xml(index, |part| xml.push_str(part)));
    let document = Document::parse(xml + "</copies>").ok()?;
    let nodes = document.children(document.root_element()?).collect();
    Some((document, nodes))
}

fn run(copies: &Nodes, ways: &Ways, edit: &Edit, last: &Node) -> Option<Nodes> {
    let (document, nodes) = detached(copies)?;
    let removes = matches!(edit, Edit::Delete | Edit::Replace(_));
    let is_beside =
        removes || matches!(edit, Edit::Insert(Placement::Before | Placement::After, _));
    let mut targets = Vec::new();
    let mut survives = Vec::new();
    for &copy in &nodes {
        let mut found = ways.find(&document, copy)?.sure;
        let is_target = found.first() == Some(&copy);
        survives.push(!(is_target && removes));
        found.retain(|&node| node != copy || !is_beside);
        targets.extend(found);
    }
    let document = Arc::new(document.edited(&document.aim(&targets, edit).ok()?, edit));
    let test = Expr::relative(vec![split_last_step(last).0]);
    let mut kept = Vec::new();
    for (copy, survives) in document.children(document.root_element()?).zip(survives) {
        if survives {
            kept.extend(
                Evaluation::on(&document)
                    .value(&test, copy)
                    .ok()?
                    .into_nodes(),
            );
        }
    }
    Some(Nodes::Stored(document, kept.into()))
}

/// Patterns that hold the targets, and whether they hold nothing else.
fn targets_of(operation: &Operation) -> Option<(Vec<Pattern>, bool)> {
    match (Pattern::of(&operation.target), &operation.target) {
        (Some(patterns), _) => Some((patterns, true)),
        (None, Expr::Filter(all, _)) => Some((Pattern::of(all)?, false)),
        _ => None,
    }
}

/// Whether it may change the namespaces in scope, which show in the copies below.
fn declares(edit: &Edit, copies: &Document) -> bool {
    match edit {
        Edit::Rename(name) => !name.uri().is_empty() || copies.may_have_namespaces(),
        Edit::SetAttribute(name, _) => name.needs_declaration(),
        _ => false,
    }
}

/// Whether doing this to an ancestor of a copy bears on that copy.
fn reaches_below(edit: &Edit, spine: &[Node], targets: &[Pattern]) -> bool {
    let is_named_on_the_way = |target: &Pattern| {
        let mut names = spine[..spine.len() - 1]
            .iter()
            .filter(|step| step.label().name().is_some());
        target
            .nodes
            .last()
            .is_none_or(|renamed| names.any(|step| step.label().meets(renamed.label())))
    };
    match edit {
        Edit::Insert(..) | Edit::SetAttribute(..) => false,
        Edit::Rename(_) => targets.iter().any(is_named_on_the_way),
        Edit::Delete | Edit::Replace(_) | Edit::Set(_) => true,
    }
}

/// Whether a node may come to be on the view's path, by being new or by a new name.
fn may_add(view: &Query, spine: &[Node], operation: &Operation) -> bool {
    if let Edit::Rename(name) = &operation.edit {
        let label = named(name, false);
        // In no namespace, the new name passes no test that the old one failed but its own.
        return spine
            .iter()
            .any(|step| step.label().name().is_some() && step.label().meets(&label));
    }
    let answers = view
        .reads()
        .list
        .iter()
        .filter(|read| read.anchor.is_none());
    answers
        .flat_map(|read| {
            operation
                .touches()
                .unwrap_or_default()
                .iter()
                .map(move |touch| touch.hit(read).0)
        })
        .any(|hit| hit.new)
}

/// Whether no copy can be of a node inside another.
fn lie_apart(document: &Document, copies: &[NodeId], last: &Node) -> bool {
    let is_alike = |node| {
        document.kind(node) == Kind::Element
            && last.label().covers(&named(document.name(node), false))
    };
    copies.iter().all(|&copy| {
        !document
            .range(copy, document.end(copy))
            .skip(1)
            .any(is_alike)
    })
}
