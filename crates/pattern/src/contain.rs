//! Containment, by mapping one pattern's tree into another's.
//!
//! This is the matching of Balmin, Özcan, Beyer, Cochrane and Pirahesh, "A Framework for Using
//! Materialized XPath Views in XML Query Processing". Each pair of nodes is matched once, which
//! covers all mappings in polynomial time.

use ahash::AHashMap;

use crate::condition::Condition;
use crate::values::join_implies;
use crate::{Edge, Node, Pattern};

impl Pattern {
    /// Whether this pattern selects, in every document, all that `other` does.
    pub fn contains(&self, other: &Self) -> bool {
        Node::spine_contains(&self.nodes, &other.nodes)
    }

    /// For each length from 0 to that of `other`, whether this pattern contains
    /// [`other.cut(length)`](Self::cut). Where it does, every answer of `other` is an answer of
    /// this pattern or lies inside one.
    pub fn contains_cuts(&self, other: &Self) -> Vec<bool> {
        Matrix::new(&other.nodes).map_spine(&self.nodes)
    }
}

impl Node {
    /// [`Pattern::contains`] for runs of nodes, such as the first few of a pattern.
    pub fn spine_contains(wide: &[Self], narrow: &[Self]) -> bool {
        let ends_fit = wide
            .last()
            .zip(narrow.last())
            .is_none_or(|(wide, narrow)| wide.label().covers(narrow.label()));
        ends_fit && wide.len() <= narrow.len() && Matrix::new(narrow).map_spine(wide)[narrow.len()]
    }

    /// Whether all nodes that match this one's label and predicates also match those of `other`.
    pub fn implies(&self, other: &Self) -> bool {
        let spine = std::slice::from_ref(self);
        other.label().covers(self.label())
            && Matrix::new(spine).implies(Known::Spine(0), other.condition())
    }
}

/// Whether a node that meets `known` must meet `wanted`.
pub(crate) fn condition_implies(known: &Condition, wanted: &Condition) -> bool {
    Matrix::new(&[]).implies(Known::Condition(known), wanted)
}

/// What is known of a node of the narrower pattern.
#[derive(Clone, Copy)]
enum Known<'a> {
    /// It matches this node of the spine, and so has the rest of the spine below it.
    Spine(usize),
    Condition(&'a Condition),
}

/// The match matrix. Conditions are borrowed for its lifetime, so their addresses identify them.
struct Matrix<'a> {
    spine: &'a [Node],
    cells: AHashMap<(usize, bool, *const Condition), bool>,
}

impl<'a> Matrix<'a> {
    fn new(spine: &'a [Node]) -> Self {
        Self {
            spine,
            cells: AHashMap::default(),
        }
    }

    /// For the root and each node of the narrower spine, whether the last of `wide` can map to it.
    fn map_spine(&mut self, wide: &'a [Node]) -> Vec<bool> {
        let mut mapped = vec![false; self.spine.len() + 1];
        mapped[0] = true;
        for node in wide {
            let mut on_parent = std::mem::take(&mut mapped[0]);
            let mut on_ancestor = false;
            for (at, narrow) in self.spine.iter().enumerate() {
                on_ancestor |= on_parent;
                let edge_fits = match node.edge {
                    Edge::Child => on_parent && narrow.edge == Edge::Child,
                    Edge::Descendant => on_ancestor,
                };
                let fits = edge_fits
                    && node.label().covers(narrow.label())
                    && self.implies(Known::Spine(at), node.condition());
                on_parent = std::mem::replace(&mut mapped[at + 1], fits);
            }
        }
        mapped
    }

    fn implies(&mut self, known: Known<'a>, wanted: &'a Condition) -> bool {
        if let Condition::All(all) = wanted {
            return all.iter().all(|wanted| self.implies(known, wanted));
        }
        let cell = match known {
            Known::Spine(at) => (at, true, std::ptr::from_ref(wanted)),
            Known::Condition(known) => (
                std::ptr::from_ref(known).addr(),
                false,
                std::ptr::from_ref(wanted),
            ),
        };
        if let Some(&verdict) = self.cells.get(&cell) {
            return verdict;
        }
        let verdict = self.by_known(known, wanted)
            || matches!(wanted, Condition::Any(any) if any.iter().any(|wanted| self.implies(known, wanted)));
        self.cells.insert(cell, verdict);
        verdict
    }

    /// Takes `known` apart.
    fn by_known(&mut self, known: Known<'a>, wanted: &'a Condition) -> bool {
        use Condition::*;
        let known = match known {
            Known::Condition(known) => known,
            Known::Spine(at) => {
                let below = self.spine.get(at + 1);
                return self.implies(Known::Condition(self.spine[at].condition()), wanted)
                    || below.is_some_and(|node| {
                        self.by_edge(node.edge, node.label(), Known::Spine(at + 1), wanted)
                    });
            }
        };
        match (known, wanted) {
            (All(all), _) => all
                .iter()
                .any(|known| self.implies(Known::Condition(known), wanted)),
            (Any(any), _) => any
                .iter()
                .all(|known| self.implies(Known::Condition(known), wanted)),
            (Has(edge, label, below), Has(..)) => {
                self.by_edge(*edge, label, Known::Condition(below), wanted)
            }
            (Not(known), Not(wanted)) => self.implies(Known::Condition(wanted), known),
            (Has(..) | Value(_) | Computed(..), Not(unwanted)) => known.excludes(unwanted),
            (Value(known), Value(wanted)) => known.implies(wanted),
            (Computed(subject, known), Computed(same, wanted)) => {
                subject == same && known.implies(wanted)
            }
            (Join(left, ours, right), Join(first, theirs, second)) => {
                [(first, *theirs, second), (second, theirs.flipped(), first)]
                    .into_iter()
                    .any(|(first, theirs, second)| {
                        join_implies(*ours, theirs)
                            && self.implies(Known::Condition(left), first)
                            && self.implies(Known::Condition(right), second)
                    })
            }
            _ => known == wanted,
        }
    }

    /// The node is known to have, at the end of `edge`, a node with `label` of which `below` is
    /// known.
    fn by_edge(
        &mut self,
        edge: Edge,
        label: &crate::Label,
        below: Known<'a>,
        wanted: &'a Condition,
    ) -> bool {
        let Condition::Has(wanted_edge, wanted_label, wanted_below) = wanted else {
            return false;
        };
        let is_deep = *wanted_edge == Edge::Descendant;
        (is_deep || edge == Edge::Child)
            && wanted_label.covers(label)
            && self.implies(below, wanted_below)
            || is_deep && self.implies(below, wanted)
    }
}
