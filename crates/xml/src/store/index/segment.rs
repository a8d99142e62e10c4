//! Which summaries cover one version of a document.
//!
//! A lookup reads every segment, so there must be few. A new one therefore takes in the small ones,
//! as in a log-structured merge tree. A chunk is summarised again only for a segment that is at
//! least half as large again as its own.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::summary::{Record, Summary};
use crate::store::{Document, NodeId};

/// The segments of one version.
#[derive(Clone, Default)]
pub(crate) struct Index {
    /// Those of the version that it was made from, with the places of the chunks that it shares.
    inherited: Arc<[Segment]>,
    /// Those that cover every chunk, largest first. They are found when first needed.
    complete: OnceLock<Arc<[Segment]>>,
}

#[derive(Clone)]
pub(super) struct Segment {
    pub(super) summary: Arc<Summary>,
    /// For each chunk that the summary was made of, where it is in this version.
    places: Arc<[Option<u32>]>,
    /// How many of them it has.
    size: usize,
}

/// Chunks that a new version shares with an old one.
pub(in crate::store) struct SharedChunks {
    pub(in crate::store) old: Range<usize>,
    pub(in crate::store) new_start: usize,
}

impl Index {
    /// The index of a version that is made from this one's. `shared` is in document order.
    pub(in crate::store) fn inherited(&self, shared: &[SharedChunks]) -> Self {
        let moved = |place: &Option<u32>| {
            let old = (*place)? as usize;
            let chunks = shared.get(shared.partition_point(|chunks| chunks.old.end <= old))?;
            Some((old.checked_sub(chunks.old.start)? + chunks.new_start) as u32)
        };
        let segments = self.known().iter().map(|segment| {
            let places = segment.places.iter().map(moved).collect();
            Segment::new(segment.summary.clone(), places)
        });
        Self {
            inherited: segments.filter(|segment| segment.size > 0).collect(),
            complete: OnceLock::new(),
        }
    }

    /// The segments that have been made so far.
    pub(super) fn known(&self) -> &[Segment] {
        self.complete.get().unwrap_or(&self.inherited)
    }

    pub(super) fn segments(&self, document: &Document) -> &[Segment] {
        self.complete.get_or_init(|| {
            let mut segments = self.inherited.to_vec();
            segments.sort_by_key(|segment| Reverse(segment.size));
            let covered: usize = segments.iter().map(|segment| segment.size).sum();
            let mut size = document.pieces.len() - covered;
            while let Some(small) = segments.pop_if(|smallest| smallest.size <= 2 * size) {
                size += small.size;
            }
            let mut is_new = vec![true; document.pieces.len()];
            for &place in segments
                .iter()
                .flat_map(|segment| &*segment.places)
                .flatten()
            {
                is_new[place as usize] = false;
            }
            let new: Vec<usize> = (0..is_new.len()).filter(|&at| is_new[at]).collect();
            let places = new.iter().map(|&at| Some(at as u32)).collect();
            segments.push(Segment::new(Summary::of(document, &new).into(), places));
            segments.into()
        })
    }
}

impl Segment {
    fn new(summary: Arc<Summary>, places: Arc<[Option<u32>]>) -> Self {
        let size = places.iter().flatten().count();
        Self {
            summary,
            places,
            size,
        }
    }

    pub(super) fn memory_size(&self) -> usize {
        self.summary.memory_size() + self.places_size()
    }

    /// The part that each version has for itself.
    pub(super) fn places_size(&self) -> usize {
        size_of_val(&*self.places)
    }

    pub(super) fn node(&self, entry: Record) -> Option<NodeId> {
        let chunk = self.places[entry.chunk as usize]?;
        Some(NodeId::new(chunk as usize, entry.index.into()))
    }
}
