//! Which nodes of a path lie in the copy of a node, where only a pattern is known of that node's
//! place.
//!
//! The path `/shop/aisle/item[@id = 'a']/name` can enter a copy in two ways at each of its steps.
//! The copy's own node may match the path up to there. Or the next step is a `//`, and an ancestor
//! may match the path so far. Either way the rest of the path is evaluated inside the copy.
//!
//! For copies of `/shop/aisle/item`, only the third step is a way in. The pattern tells that each
//! copy is at `/shop/aisle/*`, and the copy itself tells `self::item[@id = 'a']`. Had the path been
//! `/shop/aisle[sign]/item/name`, the copies would tell only that their names *may* be selected.
//!
//! **Why it is sound.** A match of the path that ends in the copy has a last step at or above the
//! copy's node, which is one of these ways. A way counts as sure only by containment, and is left
//! out only if the patterns cannot intersect. These are conditions 3 to 6 of Sawires and others,
//! section 3.1.1.

use minview_pattern::{Edge, Label, Node, Pattern};
use minview_xml::{Document, NodeId};
use minview_xpath::{Axis, Evaluation, Expr, Step, Test};

/// The ways in which a path can enter copies of one pattern.
#[derive(Default)]
pub(super) struct Ways {
    /// From the copy's node, these select nodes of the path.
    sure: Vec<Expr>,
    /// These select all others that it may have.
    unsure: Vec<Expr>,
}

/// What a path selects in one copy.
pub(super) struct Found {
    pub(super) sure: Vec<NodeId>,
    /// Whether it may select more.
    pub(super) may_be_more: bool,
}

/// Whether something holds for every copy, for none, or cannot be told.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Holds {
    Never,
    Unknown,
    Always,
}

impl Ways {
    /// Adds those of `path` for copies at `place`. Unless it `is_exact`, it only holds the real
    /// path.
    pub(super) fn add(&mut self, place: &[Node], path: &[Node], is_exact: bool) {
        for length in 0..=path.len() {
            let (start, rest) = path.split_at(length);
            if let Some(last) = start
                .last()
                .filter(|_| Node::spine_overlap(place, start).same)
            {
                let (test, above) = split_last_step(last);
                let is_sure =
                    Node::spine_contains(&[&start[..length - 1], &[above]].concat(), place);
                self.push(
                    test,
                    rest,
                    is_exact && (is_sure || Node::spine_contains(start, place)),
                );
            }
            if rest
                .first()
                .is_some_and(|next| next.edge == Edge::Descendant)
            {
                let holds = has_ancestor(place, start);
                if holds != Holds::Never {
                    self.push(
                        Step::new(Axis::Itself, Test::Node),
                        rest,
                        is_exact && holds == Holds::Always,
                    );
                }
            }
        }
    }

    /// `None` if evaluating fails.
    pub(super) fn find(&self, document: &Document, copy: NodeId) -> Option<Found> {
        let all = |ways: &[Expr]| {
            let mut nodes = Vec::new();
            for way in ways {
                nodes.extend(Evaluation::on(document).value(way, copy).ok()?.into_nodes());
            }
            nodes.sort();
            nodes.dedup();
            Some(nodes)
        };
        let sure = all(&self.sure)?;
        let may_be_more = all(&self.unsure)?
            .iter()
            .any(|node| sure.binary_search(node).is_err());
        Some(Found { sure, may_be_more })
    }

    fn push(&mut self, first: Step, rest: &[Node], is_sure: bool) {
        let way =
            |rest: &[Node]| Expr::relative([vec![first.clone()], Pattern::steps(rest)].concat());
        if !rest.iter().flat_map(Node::predicates).all(stays_inside) {
            return self.unsure.push(way(&without_predicates(rest)));
        }
        if is_sure {
            self.sure.push(way(rest))
        } else {
            self.unsure.push(way(rest))
        }
    }
}

/// Whether the nodes at `place` have an ancestor that `path` selects. The root is one.
pub(super) fn has_ancestor(place: &[Node], path: &[Node]) -> Holds {
    let below = [
        path,
        &[Node::new(Edge::Descendant, Label::ELEMENT, Vec::new())],
    ]
    .concat();
    if path.is_empty() || Node::spine_contains(&below, place) {
        Holds::Always
    } else if Node::spine_overlap(path, place).above {
        Holds::Unknown
    } else {
        Holds::Never
    }
}

/// What a node itself tells of whether it matches a step, and what is left for its place to tell.
pub(super) fn split_last_step(step: &Node) -> (Step, Node) {
    let (positional, others) = step.split_predicates();
    let (local, distant): (Vec<Expr>, Vec<Expr>) = others.iter().cloned().partition(Expr::is_local);
    let test = Step {
        predicates: local,
        ..Step::new(Axis::Itself, step.label().test().clone())
    };
    // A position counts among the siblings that have the label.
    let label = if positional.is_empty() && !step.label().is_attribute() {
        Label::CHILD
    } else {
        step.label().clone()
    };
    (
        test,
        Node::new(step.edge, label, [positional, &distant].concat()),
    )
}

pub(super) fn without_predicates(nodes: &[Node]) -> Vec<Node> {
    nodes
        .iter()
        .map(|node| node.with_predicates(Vec::new()))
        .collect()
}

/// Below the copy's own node, a position counts siblings that the copy has.
fn stays_inside(predicate: &Expr) -> bool {
    Expr::relative(vec![
        Step::new(Axis::Child, Test::Node).filtered(predicate.clone()),
    ])
    .is_local()
}
