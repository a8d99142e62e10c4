//! Intersection: whether the nodes of two patterns can lie on one path from the root.

use crate::condition::Condition;
use crate::contain::condition_implies;
use crate::{Edge, Node, Pattern};

/// How a node of one pattern may stand to a node of another. What is false here holds in no
/// document.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Overlap {
    /// They may be the same node.
    pub same: bool,
    /// The first may be an ancestor of the second.
    pub above: bool,
    /// The second may be an ancestor of the first.
    pub below: bool,
}

impl Overlap {
    /// Whether their subtrees may share a node.
    pub fn any(self) -> bool {
        self.same || self.above || self.below
    }
}

impl Pattern {
    /// How this pattern's nodes may stand to those of `other`.
    pub fn overlap(&self, other: &Self) -> Overlap {
        Node::spine_overlap(&self.nodes, &other.nodes)
    }
}

impl Node {
    /// [`Pattern::overlap`] for runs of nodes. It runs the product of the two spines' automata.
    pub fn spine_overlap(ours: &[Self], theirs: &[Self]) -> Overlap {
        let is_parent = |node: &Self| node.label().meets(&crate::Label::ELEMENT);
        // Bit `j` is set where one path can match our nodes so far and the first `j` of theirs.
        let mut states: u128 = 1;
        let Some(all_theirs) = states.checked_shl(theirs.len() as u32) else {
            return Overlap {
                same: true,
                above: true,
                below: true,
            };
        };
        let mut below = false;
        for node in ours {
            let mut next = 0;
            for (j, other) in theirs.iter().enumerate() {
                if states & 1 << j == 0 {
                    continue;
                }
                if node.edge == Edge::Descendant && is_parent(other) {
                    states |= 2 << j;
                }
                if other.edge == Edge::Descendant && is_parent(node) {
                    next |= 1 << j;
                }
                if node.label().meets(other.label())
                    && !node.condition().excludes(other.condition())
                {
                    next |= 2 << j;
                }
            }
            below |= states & all_theirs != 0;
            states = next;
            if states == 0 {
                break;
            }
        }
        Overlap {
            same: states & all_theirs != 0,
            above: states & !all_theirs != 0 && ours.last().is_none_or(is_parent),
            below: below && theirs.last().is_none_or(is_parent),
        }
    }
}

impl Condition {
    /// Whether no node meets both. Two children can meet opposite tests, but an element has one
    /// attribute of a name.
    pub(crate) fn excludes(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::All(all), other) | (other, Self::All(all)) => {
                all.iter().any(|one| one.excludes(other))
            }
            (Self::Any(any), other) | (other, Self::Any(any)) => {
                any.iter().all(|one| one.excludes(other))
            }
            (Self::Not(_), Self::Not(_)) => false,
            (Self::Not(unwanted), other) | (other, Self::Not(unwanted)) => {
                condition_implies(other, unwanted)
            }
            (Self::Value(ours), Self::Value(theirs)) => ours.excludes(theirs),
            (Self::Computed(subject, ours), Self::Computed(same, theirs)) => {
                subject == same && ours.excludes(theirs)
            }
            (Self::Has(Edge::Child, label, ours), Self::Has(Edge::Child, same, theirs)) => {
                label.is_attribute()
                    && label.name().is_some()
                    && label == same
                    && ours.excludes(theirs)
            }
            _ => false,
        }
    }
}
