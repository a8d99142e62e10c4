//! Sets of nodes named by their way down from the root: the `path` extraction.
//!
//! A path means the same node in a document and in every excerpt of it, so it gives identity, order
//! and ancestry where the nodes themselves are not at hand.

mod bookmarks;
mod coding;
mod position;
mod resolve;
mod several;
mod steps;

use std::cmp::Ordering;

pub use bookmarks::{Bookmarks, Marks};
pub(crate) use position::Position;
pub(crate) use resolve::Members;
pub use steps::PathStep;

/// A set of nodes, kept as the tree of their paths in document order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PathSet {
    /// Every leaf is selected.
    entries: Vec<PathNode>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PathNode {
    /// 0 for the root.
    pub(crate) depth: u32,
    pub(crate) position: Position,
    /// Whether the node is in the set, rather than only on the way to one that is.
    pub(crate) selected: bool,
}

/// How a node stands to one of two sets being combined.
#[derive(Clone, Copy, Default)]
struct Standing {
    selected: bool,
    /// An ancestor is selected.
    below: bool,
}

impl Standing {
    fn covered(self) -> bool {
        self.selected || self.below
    }
}

impl PathSet {
    /// The set of the root node.
    pub fn root() -> Self {
        Self {
            entries: vec![PathNode {
                depth: 0,
                position: Position::ROOT,
                selected: true,
            }],
        }
    }

    /// How many nodes are in the set.
    pub fn len(&self) -> usize {
        self.entries.iter().filter(|entry| entry.selected).count()
    }

    /// Whether no node is.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// About how many bytes of memory the set takes.
    pub fn memory_size(&self) -> usize {
        size_of_val(&self.entries[..])
    }

    /// The nodes of either set.
    pub fn union(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours.selected || theirs.selected)
    }

    /// The nodes of any of the sets.
    pub fn union_of<'a>(sets: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut round: Vec<Self> = sets.into_iter().cloned().collect();
        while round.len() > 1 {
            round = round
                .chunks(2)
                .map(|pair| pair[0].union(pair.get(1).unwrap_or(&Self::default())))
                .collect();
        }
        round.pop().unwrap_or_default()
    }

    /// The nodes that lie inside no other of the set.
    pub fn topmost(&self) -> Self {
        self.combine(&Self::default(), |ours, _| ours.selected && !ours.below)
    }

    /// The nodes that are in `regions` or inside one of them.
    pub fn within(&self, regions: &Self) -> Self {
        self.combine(regions, |ours, theirs| ours.selected && theirs.covered())
    }

    /// The nodes that are not [`within`](Self::within) `regions`.
    pub fn outside(&self, regions: &Self) -> Self {
        self.combine(regions, |ours, theirs| ours.selected && !theirs.covered())
    }

    /// The largest subtrees that lie in a subtree of both sets.
    pub fn overlap(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| {
            ours.covered() && theirs.covered() && !(ours.below && theirs.below)
        })
    }

    /// The nodes of both sets.
    pub fn intersection(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours.selected && theirs.selected)
    }

    /// The ancestors, or the nodes themselves, that are `depth` steps from the root.
    pub fn at_depth(&self, depth: usize) -> Self {
        let mut out = PathWriter::default();
        self.entries().for_each(|entry| {
            out.push(PathNode {
                selected: entry.depth as usize == depth,
                ..entry
            })
        });
        out.finish()
    }

    /// The nodes for which `keep` says true, in turn.
    pub fn those(&self, mut keep: impl Iterator<Item = bool>) -> Self {
        let mut out = PathWriter::default();
        self.entries().for_each(|entry| {
            out.push(PathNode {
                selected: entry.selected && keep.next() == Some(true),
                ..entry
            })
        });
        out.finish()
    }

    /// The set, with text, attributes and namespace nodes giving way to their elements.
    pub(crate) fn owners(&self) -> Self {
        let is_leaf = |entry: &PathNode| entry.depth > 0 && !entry.position.is_child();
        let mut entries = self.entries.clone();
        let mut open = Vec::new();
        for (index, entry) in self.entries.iter().enumerate() {
            open.truncate(entry.depth as usize);
            if let Some(&owner) = open.last().filter(|_| is_leaf(entry)) {
                entries[owner] = PathNode {
                    selected: true,
                    ..entries[owner]
                };
            }
            open.push(index);
        }
        entries.retain(|entry| !is_leaf(entry));
        Self { entries }
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = PathNode> {
        self.entries.iter().copied()
    }

    fn combine(&self, other: &Self, keep: impl Fn(Standing, Standing) -> bool) -> Self {
        let mut out = PathWriter::default();
        // The depth of the selected ancestor, in each set.
        let mut tops = [None; 2];
        for (entry, selected) in self.zip(other) {
            let mut standing = |side: usize| {
                let top: &mut Option<u32> = &mut tops[side];
                let below = top.is_some_and(|top| top < entry.depth);
                let selected = selected[side] == Some(true);
                if !below {
                    *top = selected.then_some(entry.depth);
                }
                Standing { selected, below }
            };
            let ours = standing(0);
            let theirs = standing(1);
            out.push(PathNode {
                selected: keep(ours, theirs),
                ..entry
            });
        }
        out.finish()
    }

    /// Each entry of either tree once, with whether each set has it and selects it.
    pub(crate) fn zip<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = (PathNode, [Option<bool>; 2])> {
        let mut ours = self.entries.iter().peekable();
        let mut theirs = other.entries.iter().peekable();
        std::iter::from_fn(move || {
            // The walks have a common past, so the deeper entry is still in an earlier subtree.
            let order = match (ours.peek(), theirs.peek()) {
                (Some(a), Some(b)) => b.depth.cmp(&a.depth).then(a.position.cmp(&b.position)),
                (Some(_), None) => Ordering::Less,
                (None, _) => Ordering::Greater,
            };
            let pair = [
                ours.next_if(|_| order.is_le()),
                theirs.next_if(|_| order.is_ge()),
            ];
            Some((
                *pair[0].or(pair[1])?,
                pair.map(|entry| entry.map(|entry| entry.selected)),
            ))
        })
    }
}

/// Collects entries in document order, and drops those that lead to no selected node.
#[derive(Default)]
pub(crate) struct PathWriter(Vec<PathNode>);

impl PathWriter {
    pub(crate) fn push(&mut self, entry: PathNode) {
        self.prune(entry.depth);
        self.0.push(entry);
    }

    pub(crate) fn finish(mut self) -> PathSet {
        self.prune(0);
        self.0.shrink_to_fit();
        PathSet { entries: self.0 }
    }

    fn prune(&mut self, depth: u32) {
        while self
            .0
            .pop_if(|last| !last.selected && last.depth >= depth)
            .is_some()
        {}
    }
}
