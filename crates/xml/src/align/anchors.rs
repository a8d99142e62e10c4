//! Pairing by what is unique, as a patience diff does.
//!
//! An *anchor* is a run of items that each list has exactly once. The longest chain of anchors in
//! the same order is paired, and each gap between them is aligned alone. Where single items repeat,
//! longer runs are unique.

use std::hash::BuildHasher;

use ahash::{AHashMap, RandomState};

use super::pairs::{Hunk, Pair, between, common_ends, subsequence};
use super::stepwise;

/// The lengths of run that are tried, each in the gaps that the one before has left.
const RUN_LENGTHS: [usize; 3] = [1, 32, 512];

pub(super) fn pairs(old: &[u64], new: &[u64]) -> Vec<Pair> {
    in_gap(old, new, &RUN_LENGTHS)
}

fn in_gap(old: &[u64], new: &[u64], lengths: &[usize]) -> Vec<Pair> {
    if old.is_empty() || new.is_empty() {
        return Vec::new();
    }
    let Some((&length, longer)) = lengths.split_first() else {
        return subsequence(old, new)
            .or_else(|| stepwise::pairs(old, new))
            .unwrap_or_default();
    };
    let anchors = longest_chain(&unique_runs(old, new, length));
    let whole = Hunk {
        old: 0..old.len(),
        new: 0..new.len(),
    };
    let gaps = between(&whole, anchors.iter().copied());
    let mut pairs = anchors;
    for gap in gaps {
        let (front, back) = common_ends(&old[gap.old.clone()], &new[gap.new.clone()]);
        let start = (gap.old.start + front, gap.new.start + front);
        let end = (gap.old.end - back, gap.new.end - back);
        let inside = in_gap(&old[start.0..end.0], &new[start.1..end.1], longer);
        pairs.extend((gap.old.start..start.0).zip(gap.new.start..));
        pairs.extend(inside.into_iter().map(|(a, b)| (start.0 + a, start.1 + b)));
        pairs.extend((end.0..gap.old.end).zip(end.1..));
    }
    // The stable sort merges the two runs that are in order already.
    pairs.sort();
    pairs
}

/// Where each run of `length` items starts that both lists have once, in the order of `old`.
fn unique_runs(old: &[u64], new: &[u64], length: usize) -> Vec<Pair> {
    const NEVER: u32 = u32::MAX;
    const OFTEN: u32 = u32::MAX - 1;
    if old.len().min(new.len()) < length || old.len().max(new.len()) >= OFTEN as usize {
        return Vec::new();
    }
    let mut starts = AHashMap::<u64, [u32; 2]>::new();
    for (side, list) in [old, new].into_iter().enumerate() {
        for (hash, index) in run_hashes(list, length).zip(0..) {
            let start = &mut starts.entry(hash).or_insert([NEVER; 2])[side];
            *start = if *start == NEVER { index } else { OFTEN };
        }
    }
    let unique = starts
        .into_values()
        .filter(|both| both.iter().all(|&start| start < OFTEN));
    // Only the first item of a run is paired here, so a collision of hashes does no harm.
    let mut runs: Vec<Pair> = unique
        .map(|[a, b]| (a as usize, b as usize))
        .filter(|&(a, b)| old[a] == new[b])
        .collect();
    runs.sort_unstable();
    runs
}

/// A rolling hash of each run.
fn run_hashes(list: &[u64], length: usize) -> impl Iterator<Item = u64> {
    const BASE: u64 = 0x9E37_79B9_7F4A_7C15;
    let mixer = RandomState::with_seeds(1, 2, 3, 4);
    let weight_of_oldest = BASE.wrapping_pow(length as u32);
    let mut hash = 0u64;
    let roll = move |(index, item): (usize, &u64)| {
        let oldest = index
            .checked_sub(length)
            .map_or(0, |oldest| BuildHasher::hash_one(&mixer, list[oldest]));
        hash = hash
            .wrapping_mul(BASE)
            .wrapping_add(BuildHasher::hash_one(&mixer, item));
        hash = hash.wrapping_sub(oldest.wrapping_mul(weight_of_oldest));
        (index + 1 >= length).then_some(hash)
    };
    list.iter().enumerate().filter_map(roll)
}

/// The most pairs that rise in `new` too.
fn longest_chain(pairs: &[Pair]) -> Vec<Pair> {
    // For each length, the chain of that length that ends lowest.
    let mut ends: Vec<usize> = Vec::new();
    let mut before = Vec::with_capacity(pairs.len());
    for (index, pair) in pairs.iter().enumerate() {
        let length = ends.partition_point(|&end| pairs[end].1 < pair.1);
        before.push(length.checked_sub(1).map(|shorter| ends[shorter]));
        match ends.get_mut(length) {
            Some(end) => *end = index,
            None => ends.push(index),
        }
    }
    let backwards = std::iter::successors(ends.last().copied(), |&index| before[index]);
    let mut chain: Vec<Pair> = backwards.map(|index| pairs[index]).collect();
    chain.reverse();
    chain
}
