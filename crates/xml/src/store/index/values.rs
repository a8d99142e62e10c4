//! The nodes of one path, sorted by value. It is made the second time that it is asked for: one
//! scan is cheaper.

use std::iter::successors;
use std::sync::LazyLock;
use std::sync::atomic::Ordering;

use super::summary::{PathId, Record, Sorted};
use super::{Reach, Segment};
use crate::store::chunk::FAR;
use crate::store::{Document, NodeId};

/// A test on the string value of a node.
#[derive(Clone, Copy, Debug)]
pub enum ValueProbe<'a> {
    /// It is this string.
    Is(&'a str),
    /// As a number, it is from the first to the second, both included.
    Between(f64, f64),
}

static HASHER: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);

impl Reach<'_> {
    /// Among them is one of the nodes under each ancestor, `height` levels up, whose nodes pass all
    /// `probes` between them. They are in no order. `None` means that a scan is the better way.
    pub fn probe(
        &self,
        probes: &[ValueProbe<'_>],
        height: usize,
        to_number: fn(&str) -> f64,
    ) -> Option<Vec<NodeId>> {
        let (largest, paths) = self.parts.first()?;
        let values = |path: &PathId| &largest.summary.paths[*path as usize].values;
        if paths
            .iter()
            .filter(|path| !values(path).was_asked.swap(true, Ordering::Relaxed))
            .count()
            > 0
        {
            return None;
        }
        let repeats = |&path: &PathId| {
            let way = successors(Some(path), |&path| {
                Some(largest.summary.paths[path as usize].parent)
            });
            way.take(height)
                .any(|path| largest.summary.paths[path as usize].repeats)
        };
        // One node must pass every probe, unless the ancestor has another. That one is in a smaller
        // segment.
        let is_single = !paths.iter().any(repeats);
        let narrowed = [if is_single {
            probes.iter().copied().reduce(narrower)?
        } else {
            *probes.first()?
        }];
        let mut found = Vec::new();
        for (nth, (segment, paths)) in self.parts.iter().enumerate() {
            for &path in paths {
                let values = &segment.summary.paths[path as usize].values;
                let sorted = values
                    .sorted
                    .get_or_init(|| Sorted::of(self.document, segment, path, to_number).into());
                for probe in if nth == 0 { &narrowed[..] } else { probes } {
                    sorted.find(probe, |entry| found.extend(segment.node(entry)));
                }
            }
        }
        Some(found)
    }
}

fn narrower<'a>(a: ValueProbe<'a>, b: ValueProbe<'a>) -> ValueProbe<'a> {
    match (a, b) {
        (ValueProbe::Between(a, b), ValueProbe::Between(c, d)) => {
            ValueProbe::Between(a.max(c), b.min(d))
        }
        (is @ ValueProbe::Is(_), _) | (_, is) => is,
    }
}

impl Sorted {
    fn of(
        document: &Document,
        segment: &Segment,
        path: PathId,
        to_number: fn(&str) -> f64,
    ) -> Self {
        let mut sorted = Self::default();
        let ends_in_chunk =
            |node: &NodeId| document.pieces[node.chunk()].chunk.links[node.index()].end & FAR == 0;
        for &entry in segment.summary.entries(path) {
            let Some(node) = segment.node(entry).filter(ends_in_chunk) else {
                sorted.unknown.push(entry);
                continue;
            };
            let value = document.string_value(node);
            sorted.hashes.push((HASHER.hash_one(&*value), entry));
            sorted
                .numbers
                .extend(Some((to_number(&value), entry)).filter(|(number, _)| !number.is_nan()));
        }
        sorted.hashes.sort_unstable_by_key(|(hash, _)| *hash);
        sorted.numbers.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        sorted.hashes.shrink_to_fit();
        sorted.numbers.shrink_to_fit();
        let bytes = size_of_val(&sorted.hashes[..]) + size_of_val(&sorted.numbers[..]);
        segment.summary.bytes.fetch_add(bytes, Ordering::Relaxed);
        sorted
    }

    fn find(&self, probe: &ValueProbe<'_>, mut found: impl FnMut(Record)) {
        match *probe {
            ValueProbe::Is(text) => {
                between(&self.hashes, HASHER.hash_one(text), HASHER.hash_one(text))
                    .for_each(&mut found)
            }
            ValueProbe::Between(low, high) => {
                between(&self.numbers, low, high).for_each(&mut found)
            }
        }
        self.unknown.iter().copied().for_each(found);
    }
}

fn between<K: PartialOrd>(sorted: &[(K, Record)], low: K, high: K) -> impl Iterator<Item = Record> {
    let from = sorted.partition_point(|(key, _)| *key < low);
    sorted[from..]
        .iter()
        .take_while(move |(key, _)| *key <= high)
        .map(|(_, entry)| *entry)
}
