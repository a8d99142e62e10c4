//! Myers' greedy search for the fewest edits, in steps of bounded depth.
//!
//! The whole search is quadratic in the number of edits. Here each step allows [`DEPTH`] edits,
//! keeps the path that got furthest, and goes on from its end. So it is linear, and exact for up to
//! that many edits.

use super::pairs::{Pair, common_front};

const DEPTH: usize = 256;
/// The work allowed for each item. That is enough where about one item in four is an edit.
const WORK_PER_ITEM: usize = 32;
const LEAST_WORK: usize = 1 << 16;

/// `None` if the lists have so little in common that it gave up.
pub(super) fn pairs(old: &[u64], new: &[u64]) -> Option<Vec<Pair>> {
    let mut search = Search {
        old,
        new,
        reached: Vec::new(),
        work: 0,
    };
    let mut pairs = Vec::new();
    let mut start = (0, 0);
    while start.0 < old.len() && start.1 < new.len() {
        // Work is earned by progress, so a hopeless search ends early.
        if search.work > LEAST_WORK + WORK_PER_ITEM * (start.0 + start.1) {
            return None;
        }
        start = search.step(start, &mut pairs);
    }
    Some(pairs)
}

struct Search<'a> {
    old: &'a [u64],
    new: &'a [u64],
    /// Row by row: after so many edits, of which so many were removals, how far into `old` a path
    /// got.
    reached: Vec<usize>,
    work: usize,
}

/// A path of the search, by its numbers of edits and of removals.
#[derive(Clone, Copy)]
struct Path {
    edits: usize,
    removals: usize,
}

impl Search<'_> {
    /// Adds the pairs of the best path from `start`, and gives its end.
    fn step(&mut self, start: Pair, pairs: &mut Vec<Pair>) -> Pair {
        let mut path = self.best_path(start);
        let in_new = |path: Path, in_old: usize| {
            start.1 + (in_old - start.0) + path.edits - 2 * path.removals
        };
        let end = (self.end(path), in_new(path, self.end(path)));
        let first = pairs.len();
        loop {
            let (from, before) = self
                .last_edit(path)
                .map_or((start.0, None), |(at, before)| (at, Some(before)));
            pairs.extend(
                (from..self.end(path))
                    .rev()
                    .map(|in_old| (in_old, in_new(path, in_old))),
            );
            let Some(before) = before else { break };
            path = before;
        }
        pairs[first..].reverse();
        end
    }

    fn best_path(&mut self, start: Pair) -> Path {
        self.reached.clear();
        let mut best = (
            0,
            Path {
                edits: 0,
                removals: 0,
            },
        );
        for edits in 0..=DEPTH {
            for removals in 0..=edits {
                let path = Path { edits, removals };
                let in_old = self.last_edit(path).map_or(start.0, |(at, _)| at);
                let in_new = start.1 + (in_old - start.0) + edits - 2 * removals;
                let rest = self.old.get(in_old..).zip(self.new.get(in_new..));
                let equal = rest.map_or(0, |(old, new)| common_front(old, new));
                self.reached.push(in_old + equal);
                self.work += 1 + equal / 8;
                let progress = in_old + in_new + 2 * equal;
                if rest.is_some() && progress > best.0 {
                    best = (progress, path);
                }
            }
            if best.0 == self.old.len() + self.new.len() {
                break;
            }
        }
        best.1
    }

    fn end(&self, path: Path) -> usize {
        self.reached[path.edits * (path.edits + 1) / 2 + path.removals]
    }

    /// Where in `old` the path is just after its last edit, and the path before that edit.
    fn last_edit(&self, Path { edits, removals }: Path) -> Option<(usize, Path)> {
        let edits = edits.checked_sub(1)?;
        let by_removal = removals
            .checked_sub(1)
            .map(|removals| Path { edits, removals });
        let by_removal = by_removal.map(|before| (self.end(before) + 1, before));
        let by_insertion = (removals <= edits).then_some(Path { edits, removals });
        let by_insertion = by_insertion.map(|before| (self.end(before), before));
        by_removal
            .into_iter()
            .chain(by_insertion)
            .max_by_key(|(at, _)| *at)
    }
}
