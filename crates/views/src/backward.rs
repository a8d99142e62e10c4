//! Patterns read backwards: tests on an element for whether a pattern selects it.
//!
//! Each function takes what is `known`: a spine that the element is sure to match. What that
//! decides is left out of the test, which is the part that the product automaton plays in the
//! paper.

use minview_pattern::{Edge, Label, Node};
use minview_xpath::{Axis, Comparison, Expr, Function, Number, Step, Test};

use crate::logic::{and, constant, is, not, on_axis, or};

pub(crate) type Known<'a> = Option<&'a [Node]>;

/// The element matches the last node of `spine`.
pub(crate) fn matches(spine: &[Node], known: Known<'_>) -> Expr {
    let Some((last, before)) = spine.split_last() else {
        return Expr::boolean(false);
    };
    if let Some(known) = known {
        if !may_match(spine, known) {
            return Expr::boolean(false);
        } else if Node::spine_contains(spine, known) {
            return Expr::boolean(true);
        }
    }
    and([
        own_tests(last, known.and_then(<[Node]>::last)),
        is_reached(before, last.edge, known),
    ])
}

pub(crate) fn may_match(spine: &[Node], known: &[Node]) -> bool {
    let ends_meet = spine
        .last()
        .zip(known.last())
        .is_some_and(|(ours, theirs)| ours.label().meets(theirs.label()));
    ends_meet && Node::spine_overlap(spine, known).same
}

/// The element is at the end of `edge` from a match of `spine`.
pub(crate) fn is_reached(spine: &[Node], edge: Edge, known: Known<'_>) -> Expr {
    match (edge, spine, known) {
        (Edge::Descendant, _, _) => ancestor_matches(spine, known),
        (Edge::Child, [], Some([only])) if only.edge == Edge::Child => Expr::boolean(true),
        (Edge::Child, [], Some([_, _, ..])) => Expr::boolean(false),
        (Edge::Child, [], _) => not(on_axis(Axis::Parent, Expr::boolean(true))),
        (Edge::Child, _, _) => at_parent(known, |parent| matches(spine, parent)),
    }
}

/// An ancestor of the element matches the last node of `spine`.
pub(crate) fn ancestor_matches(spine: &[Node], known: Known<'_>) -> Expr {
    if spine.is_empty() {
        return Expr::boolean(true);
    }
    if let Some(known) = known {
        let is_direct = |nodes: &[Node]| nodes.iter().all(|node| node.edge == Edge::Child);
        if !Node::spine_overlap(spine, known).above {
            return Expr::boolean(false);
        } else if (1..known.len()).any(|length| Node::spine_contains(spine, &known[..length])) {
            return Expr::boolean(true);
        } else if is_direct(known) && is_direct(&spine[1..]) {
            // With a second `//`, trying each ancestor in turn would list every combination.
            return at_parent(Some(known), |parent| {
                or([matches(spine, parent), ancestor_matches(spine, parent)])
            });
        }
    }
    on_axis(Axis::Ancestor, matches(spine, None))
}

fn at_parent(known: Known<'_>, test: impl FnOnce(Known<'_>) -> Expr) -> Expr {
    let parent = known
        .and_then(<[Node]>::split_last)
        .filter(|(last, _)| last.edge == Edge::Child)
        .map(|(_, rest)| rest);
    if parent.is_some_and(<[Node]>::is_empty) {
        return Expr::boolean(false);
    }
    let test = test(parent);
    if parent.is_some() && constant(&test).is_some() {
        test
    } else {
        on_axis(Axis::Parent, test)
    }
}

/// The label and predicates of `node`, without those that `known` has.
fn own_tests(node: &Node, known: Option<&Node>) -> Expr {
    let known_label = known
        .map(Node::label)
        .filter(|label| label.is_element())
        .unwrap_or(const { &Label::ELEMENT });
    if !node.label().meets(known_label) {
        return Expr::boolean(false);
    }
    let label = (!node.label().covers(known_label)).then(|| is(node.label().test().clone()));
    let (ranking, plain) = node.split_predicates();
    let is_ranked = known.is_some_and(|known| {
        known.label() == node.label() && known.predicates().starts_with(ranking)
    });
    let rank = (!ranking.is_empty() && !is_ranked).then(|| has_rank(node.label(), ranking));
    let is_known = |predicate: &Expr, known: &Node| {
        known.predicates().contains(predicate)
            || !known.predicates().is_empty()
                && known.implies(&known.with_predicates(vec![predicate.clone()]))
    };
    let unknown = plain
        .iter()
        .flat_map(Expr::conjuncts)
        .filter(|predicate| known.is_none_or(|known| !is_known(predicate, known)));
    and(label.into_iter().chain(rank).chain(unknown.cloned()))
}

/// The element is among those that `label[ranking]…` selects from its parent.
fn has_rank(label: &Label, ranking: &[Expr]) -> Expr {
    let step = |axis, predicates: &[Expr]| Step {
        axis,
        test: label.test().clone(),
        predicates: predicates.to_vec(),
    };
    if let Some((position, conditions)) = ranking.split_last()
        && !conditions.iter().any(Expr::is_positional)
    {
        let has_sibling =
            |axis, nth| Expr::relative(vec![step(axis, conditions).filtered(Expr::number(nth))]);
        let place = match position {
            Expr::Call(Function::Last, _) => vec![not(has_sibling(Axis::FollowingSibling, 1.0))],
            Expr::Number(Number(1.0)) => vec![not(has_sibling(Axis::PrecedingSibling, 1.0))],
            Expr::Number(Number(nth)) => {
                vec![
                    has_sibling(Axis::PrecedingSibling, nth - 1.0),
                    not(has_sibling(Axis::PrecedingSibling, *nth)),
                ]
            }
            _ => Vec::new(),
        };
        if !place.is_empty() {
            return and(conditions.iter().cloned().chain(place));
        }
    }
    let selected = Expr::relative(vec![
        Step::new(Axis::Parent, Test::Node),
        step(Axis::Child, ranking),
    ]);
    let with_self = Expr::Union(vec![Expr::relative(Vec::new()), selected.clone()]);
    with_self
        .pass_to(Function::Count)
        .compare(Comparison::Equal, selected.pass_to(Function::Count))
}
