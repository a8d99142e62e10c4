//! From nodes to paths and back for several sets at once.
//!
//! Finding a position means passing the siblings before it. The views of a query set often pick
//! from the same long list, so it is passed once, for their union.

use super::PathSet;
use crate::{Document, NodeId};

/// Each set is then picked from the union, which for more sets than this can cost more than it saves.
const MAX_SETS: usize = 32;

impl Document {
    /// The [paths](Self::paths) of each list.
    pub fn paths_of_each(&self, lists: &[&[NodeId]]) -> Vec<PathSet> {
        let together = |lists: &[&[NodeId]]| {
            if let [only] = lists {
                return vec![self.paths(only)];
            }
            let mut all = lists.concat();
            all.sort();
            all.dedup();
            let union = self.paths(&all);
            let pick = |list: &&[NodeId]| {
                let mut own = list.iter().peekable();
                union.those(all.iter().map(|node| own.next_if_eq(&node).is_some()))
            };
            lists.iter().map(pick).collect()
        };
        lists.chunks(MAX_SETS).flat_map(together).collect()
    }

    /// The [nodes](Self::resolve) of each set, or `None` if this document lacks one.
    pub fn resolve_each(&self, sets: &[&PathSet]) -> Option<Vec<Vec<NodeId>>> {
        let mut lists = Vec::with_capacity(sets.len());
        for sets in sets.chunks(MAX_SETS) {
            if let [only] = sets {
                lists.push(self.resolve(only)?);
                continue;
            }
            let union = PathSet::union_of(sets.iter().copied());
            let all = self.resolve(&union)?;
            for set in sets {
                let selected = union.zip(set).filter(|(_, [any, _])| *any == Some(true));
                let own = selected
                    .zip(&all)
                    .filter(|((_, [_, own]), _)| *own == Some(true));
                lists.push(own.map(|(_, &node)| node).collect());
            }
        }
        Some(lists)
    }
}
