//! Pairs of equal items, and the hunks that they leave over.

use std::ops::Range;

/// Items of the old list, and those of the new list that take their place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hunk {
    /// Indexes in the old list.
    pub old: Range<usize>,
    /// Indexes in the new list.
    pub new: Range<usize>,
}

/// The index of an item in the old list, and of an equal one in the new. Lists of these rise in
/// both.
pub(super) type Pair = (usize, usize);

/// How many items the lists share at the front, and how many more at the back.
pub(super) fn common_ends(old: &[u64], new: &[u64]) -> (usize, usize) {
    let front = common_front(old, new);
    let from_back = old[front..].iter().rev().zip(new[front..].iter().rev());
    (front, from_back.take_while(|(a, b)| a == b).count())
}

pub(super) fn common_front(old: &[u64], new: &[u64]) -> usize {
    old.iter().zip(new).take_while(|(a, b)| a == b).count()
}

/// What `pairs` leave over of `whole`.
pub(super) fn between(whole: &Hunk, pairs: impl Iterator<Item = Pair>) -> Vec<Hunk> {
    let mut hunks = Vec::new();
    let mut next = (whole.old.start, whole.new.start);
    for pair in pairs.chain([(whole.old.end, whole.new.end)]) {
        if pair != next {
            hunks.push(Hunk {
                old: next.0..pair.0,
                new: next.1..pair.1,
            });
        }
        next = (pair.0 + 1, pair.1 + 1);
    }
    hunks
}

/// Pairs every item of the shorter list, if the longer one has them all in that order.
pub(super) fn subsequence(old: &[u64], new: &[u64]) -> Option<Vec<Pair>> {
    let places = |short: &[u64], long: &[u64]| {
        let mut indexes = 0..long.len();
        short
            .iter()
            .map(|item| indexes.find(|&index| long[index] == *item))
            .collect::<Option<Vec<usize>>>()
    };
    Some(if old.len() <= new.len() {
        places(old, new)?.into_iter().enumerate().collect()
    } else {
        places(new, old)?.into_iter().zip(0..).collect()
    })
}
