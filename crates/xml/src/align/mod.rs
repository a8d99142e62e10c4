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
mod stepwise;
#[cfg(test)]
mod tests;

use std::ops::Range;

use ahash::AHashSet;

/// Items of the old list, and those of the new list that take their place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hunk {
    /// Indexes in the old list.
    pub old: Range<usize>,
    /// Indexes in the new list.
    pub new: Range<usize>,
}

/// The index of an item in the old list, and of an equal one in the new. Lists of these rise in both.
type Pair = (usize, usize);

/// The hunks that turn `old` into `new`, in order. All between them is equal.
///
/// Where the methods disagree, the one whose hunks have the least total `cost` wins.
pub fn align(old: &[u64], new: &[u64], cost: impl Fn(&Hunk) -> usize) -> Vec<Hunk> {
    let (front, back) = common_ends(old, new);
    let middle = Hunk { old: front..old.len() - back, new: front..new.len() - back };
    // Items that only one side has can never pair, and without them most changes are simple.
    let old_kept = Shared::of(old, middle.old.clone(), &new[middle.new.clone()]);
    let new_kept = Shared::of(new, middle.new.clone(), &old[middle.old.clone()]);
    let hunks_of = |pairs: Vec<Pair>| {
        between(&middle, pairs.into_iter().map(|(a, b)| (old_kept.indexes[a], new_kept.indexes[b])))
    };
    let (a, b) = (&old_kept.items[..], &new_kept.items[..]);
    if a == b {
        return hunks_of((0..a.len()).map(|index| (index, index)).collect());
    }
    let candidates = [subsequence(a, b), stepwise::pairs(a, b), Some(anchors::pairs(a, b))];
    let total_cost = |hunks: &Vec<Hunk>| hunks.iter().map(&cost).sum::<usize>();
    candidates.into_iter().flatten().map(hunks_of).min_by_key(total_cost).unwrap_or_default()
}

/// The hunks that are left where it is known which items are the same node. `survivors` rise in both lists.
pub fn align_by_identity(old: &[u64], new: &[u64], survivors: Vec<(usize, usize)>) -> Vec<Hunk> {
    let whole = Hunk { old: 0..old.len(), new: 0..new.len() };
    between(&whole, survivors.into_iter().filter(|&(a, b)| old.get(a).is_some_and(|item| new.get(b) == Some(item))))
}

/// Those items of one list that the other has too.
struct Shared {
    items: Vec<u64>,
    indexes: Vec<usize>,
}

impl Shared {
    fn of(list: &[u64], range: Range<usize>, other: &[u64]) -> Self {
        let other: AHashSet<u64> = other.iter().copied().collect();
        let indexes: Vec<usize> = range.filter(|&index| other.contains(&list[index])).collect();
        Self { items: indexes.iter().map(|&index| list[index]).collect(), indexes }
    }
}

/// How many items the lists share at the front, and how many more at the back.
fn common_ends(old: &[u64], new: &[u64]) -> (usize, usize) {
    let front = common_front(old, new);
    let from_back = old[front..].iter().rev().zip(new[front..].iter().rev());
    (front, from_back.take_while(|(a, b)| a == b).count())
}

fn common_front(old: &[u64], new: &[u64]) -> usize {
    old.iter().zip(new).take_while(|(a, b)| a == b).count()
}

/// What `pairs` leave over of `whole`.
fn between(whole: &Hunk, pairs: impl Iterator<Item = Pair>) -> Vec<Hunk> {
    let mut hunks = Vec::new();
    let mut next = (whole.old.start, whole.new.start);
    for pair in pairs.chain([(whole.old.end, whole.new.end)]) {
        if pair != next {
            hunks.push(Hunk { old: next.0..pair.0, new: next.1..pair.1 });
        }
        next = (pair.0 + 1, pair.1 + 1);
    }
    hunks
}

/// Pairs every item of the shorter list, if the longer one has them all in that order.
fn subsequence(old: &[u64], new: &[u64]) -> Option<Vec<Pair>> {
    let places = |short: &[u64], long: &[u64]| {
        let mut indexes = 0..long.len();
        short.iter().map(|item| indexes.find(|&index| long[index] == *item)).collect::<Option<Vec<usize>>>()
    };
    Some(if old.len() <= new.len() {
        places(old, new)?.into_iter().enumerate().collect()
    } else {
        places(new, old)?.into_iter().zip(0..).collect()
    })
}
