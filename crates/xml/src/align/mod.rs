//! Aligning two lists of hashes, as a line diff does, in about linear time at any size.
//!
//! No one method is both quick and good on every list, so up to three are tried:
//!
//! | method | is exact when |
//! | --- | --- |
//! | [`subsequence`] | Items were only removed, or only added. |
//! | [`stepwise`] | Changes are few, or scattered. |
//! | [`anchors`] | Whole blocks came or went, and runs of items are unique. |

mod anchors;
mod pairs;
mod stepwise;
#[cfg(test)]
mod tests;

use std::ops::Range;

use ahash::AHashSet;
pub use pairs::Hunk;
use pairs::{Pair, between, common_ends, subsequence};

/// The hunks that turn `old` into `new`, in order. All between them is equal.
///
/// Where the methods disagree, the one whose hunks have the least total `cost` wins.
pub fn align(old: &[u64], new: &[u64], cost: impl Fn(&Hunk) -> usize) -> Vec<Hunk> {
    let (front, back) = common_ends(old, new);
    let middle = Hunk {
        old: front..old.len() - back,
        new: front..new.len() - back,
    };
    // Items that only one side has can never pair, and without them most changes are simple.
    let old_kept = Shared::of(old, middle.old.clone(), &new[middle.new.clone()]);
    let new_kept = Shared::of(new, middle.new.clone(), &old[middle.old.clone()]);
    let hunks_of = |pairs: Vec<Pair>| {
        between(
            &middle,
            pairs
                .into_iter()
                .map(|(a, b)| (old_kept.indexes[a], new_kept.indexes[b])),
        )
    };
    let a = &old_kept.items[..];
    let b = &new_kept.items[..];
    if a == b {
        return hunks_of((0..a.len()).map(|index| (index, index)).collect());
    }
    let candidates = [
        subsequence(a, b),
        stepwise::pairs(a, b),
        Some(anchors::pairs(a, b)),
    ];
    let total_cost = |hunks: &Vec<Hunk>| hunks.iter().map(&cost).sum::<usize>();
    candidates
        .into_iter()
        .flatten()
        .map(hunks_of)
        .min_by_key(total_cost)
        .unwrap_or_default()
}

/// The hunks that are left where it is known which items are the same node. `survivors` rise in
/// both lists.
pub fn align_by_identity(old: &[u64], new: &[u64], survivors: Vec<(usize, usize)>) -> Vec<Hunk> {
    let whole = Hunk {
        old: 0..old.len(),
        new: 0..new.len(),
    };
    between(
        &whole,
        survivors
            .into_iter()
            .filter(|&(a, b)| old.get(a).is_some_and(|item| new.get(b) == Some(item))),
    )
}

/// Those items of one list that the other has too.
struct Shared {
    items: Vec<u64>,
    indexes: Vec<usize>,
}

impl Shared {
    fn of(list: &[u64], range: Range<usize>, other: &[u64]) -> Self {
        let other: AHashSet<u64> = other.iter().copied().collect();
        let indexes: Vec<usize> = range
            .filter(|&index| other.contains(&list[index]))
            .collect();
        Self {
            items: indexes.iter().map(|&index| list[index]).collect(),
            indexes,
        }
    }
}
