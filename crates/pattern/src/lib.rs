//! Tree patterns: the normal form of the part of XPath that proofs are made about.
//!
//! Every test here is one-sided. It may fail to see that something holds, but it never claims what
//! does not.

mod condition;
mod contain;
mod intersect;
mod label;
mod normalise;
mod ranges;
mod tokens;
mod values;

use std::sync::{Arc, OnceLock};

use condition::Condition;
pub use intersect::Overlap;
pub use label::Label;
use minview_xpath::{Axis, Expr, Step, Test};
pub use ranges::Range;
pub use tokens::Token;

/// A path from the root, down child and descendant edges. With no nodes it selects the root.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Pattern {
    /// The spine. The pattern selects what the last node matches.
    pub nodes: Vec<Node>,
}

/// How a node stands to the one before it. An attribute counts as a child of its element.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Edge {
    /// `/`
    Child,
    /// `//`
    Descendant,
}

/// One step of a pattern's spine. Cloning it is cheap.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    /// The way here from the node before.
    pub edge: Edge,
    label: Label,
    predicates: Option<Arc<Predicates>>,
}

/// As written, and in the normal form, which few patterns ever need.
#[derive(Debug)]
struct Predicates {
    written: Vec<Expr>,
    condition: OnceLock<Condition>,
}

impl PartialEq for Predicates {
    fn eq(&self, other: &Self) -> bool {
        self.written == other.written
    }
}

impl Eq for Predicates {}

impl std::hash::Hash for Predicates {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.written.hash(state);
    }
}

impl Node {
    /// Positions in `predicates` count among siblings, as in a child step.
    pub fn new(edge: Edge, label: Label, predicates: Vec<Expr>) -> Self {
        let predicates = (!predicates.is_empty()).then(|| {
            Predicates {
                written: predicates,
                condition: OnceLock::new(),
            }
            .into()
        });
        Self {
            edge,
            label,
            predicates,
        }
    }

    /// The kind and name of the nodes that it matches.
    pub fn label(&self) -> &Label {
        &self.label
    }

    /// The predicates, in order.
    pub fn predicates(&self) -> &[Expr] {
        self.predicates
            .as_ref()
            .map_or(&[], |predicates| &predicates.written)
    }

    /// The predicates up to the last positional one, and the rest. Only the rest can be tested one
    /// by one.
    pub fn split_predicates(&self) -> (&[Expr], &[Expr]) {
        self.predicates().split_at(
            self.predicates()
                .iter()
                .rposition(Expr::is_positional)
                .map_or(0, |last| last + 1),
        )
    }

    /// The same edge and label with other predicates.
    pub fn with_predicates(&self, predicates: Vec<Expr>) -> Self {
        Self::new(self.edge, self.label.clone(), predicates)
    }

    /// The node with one more predicate.
    pub fn filtered(&self, predicate: Expr) -> Self {
        self.with_predicates([self.predicates(), &[predicate]].concat())
    }

    /// The child or attribute step, without the `//` that may come before it.
    pub fn step(&self) -> Step {
        Step {
            predicates: self.predicates().to_vec(),
            ..self.label.step()
        }
    }

    fn condition(&self) -> &Condition {
        static ALWAYS: Condition = Condition::TRUE;
        self.predicates.as_ref().map_or(&ALWAYS, |predicates| {
            predicates
                .condition
                .get_or_init(|| Condition::of_node(self))
        })
    }
}

impl Pattern {
    /// The XPath steps for a run of nodes.
    pub fn steps(nodes: &[Node]) -> Vec<Step> {
        let double_slash = |node: &Node| {
            (node.edge == Edge::Descendant).then(|| Step::new(Axis::DescendantOrSelf, Test::Node))
        };
        nodes
            .iter()
            .flat_map(|node| double_slash(node).into_iter().chain([node.step()]))
            .collect()
    }

    /// The XPath that selects the same nodes.
    pub fn to_expr(&self) -> Expr {
        Expr::absolute(Self::steps(&self.nodes))
    }

    /// The pattern without any predicates.
    pub fn skeleton(&self) -> Self {
        self.nodes
            .iter()
            .map(|node| node.with_predicates(Vec::new()))
            .collect()
    }

    /// The pattern with one more node.
    pub fn then(&self, node: Node) -> Self {
        self.nodes.iter().cloned().chain([node]).collect()
    }

    /// The first `length` nodes, with the rest as a predicate: the nodes there that lead to an
    /// answer.
    pub fn cut(&self, length: usize) -> Self {
        let (head, rest) = self.nodes.split_at(length);
        let mut nodes = head.to_vec();
        if let (Some(last), Some(next)) = (nodes.last_mut(), rest.first()) {
            let dot = (next.edge == Edge::Descendant).then(|| Step::new(Axis::Itself, Test::Node));
            *last = last.filtered(Expr::relative(
                dot.into_iter().chain(Self::steps(rest)).collect(),
            ));
        }
        Self { nodes }
    }
}

impl FromIterator<Node> for Pattern {
    fn from_iter<I: IntoIterator<Item = Node>>(nodes: I) -> Self {
        Self {
            nodes: nodes.into_iter().collect(),
        }
    }
}

impl std::fmt::Display for Pattern {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.to_expr().fmt(f)
    }
}
