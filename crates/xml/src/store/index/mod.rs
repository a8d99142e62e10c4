//! A path summary with value indexes, which follows a document through edits.
//!
//! The chunks that no index covers yet are indexed together as one *segment*, and each keeps a link
//! to it. So a new version has the segments of the old one, and indexes only the chunks that the
//! edit wrote.

mod segment;
mod summarise;
mod summary;
mod values;

use std::sync::Arc;

use ahash::AHashMap;
pub(super) use segment::Index;
use segment::Segment;
pub use summary::Hop;
use summary::PathId;
pub(super) use summary::Summary;
pub use values::ValueProbe;

use super::{Document, NodeId};

/// The nodes at the end of some hops, found but not yet listed.
pub struct Reach<'a> {
    document: &'a Document,
    /// Largest segment first.
    parts: Vec<(&'a Segment, Vec<PathId>)>,
}

impl Document {
    /// The document with a path summary. Every version that edits make of it has one too.
    pub fn indexed(self) -> Self {
        let document = Self {
            index: Some(Index::default()),
            ..self
        };
        document.segments();
        document
    }

    /// Whether it has a path summary.
    pub fn is_indexed(&self) -> bool {
        self.index.is_some()
    }

    /// The nodes at the end of `hops`, if the document is [indexed](Self::indexed).
    pub fn reach(&self, hops: &[Hop<'_>]) -> Option<Reach<'_>> {
        let parts = self
            .segments()?
            .iter()
            .map(|segment| Some((segment, segment.summary.matching(hops)?)));
        Some(Reach {
            document: self,
            parts: parts.collect::<Option<_>>()?,
        })
    }

    fn segments(&self) -> Option<&[Segment]> {
        Some(self.index.as_ref()?.0.get_or_init(|| {
            let new: Vec<usize> = (0..self.pieces.len())
                .filter(|&at| self.pieces[at].chunk.summary.get().is_none())
                .collect();
            let summary = Arc::new(Summary::of(self, &new));
            for (ordinal, &at) in new.iter().enumerate() {
                self.pieces[at]
                    .chunk
                    .summary
                    .get_or_init(|| (summary.clone(), ordinal as u32));
            }
            let mut segments = Vec::new();
            let mut known = AHashMap::new();
            let mut last = (std::ptr::null(), 0);
            for (at, (summary, ordinal)) in self
                .pieces
                .iter()
                .filter_map(|piece| piece.chunk.summary.get())
                .enumerate()
            {
                if last.0 != Arc::as_ptr(summary) {
                    last = (
                        Arc::as_ptr(summary),
                        *known.entry(Arc::as_ptr(summary)).or_insert(segments.len()),
                    );
                }
                if last.1 == segments.len() {
                    segments.push(Segment {
                        summary: summary.clone(),
                        places: vec![None; summary.chunks],
                    });
                }
                segments[last.1].places[*ordinal as usize] = Some(at as u32);
            }
            segments.sort_by_key(|segment| std::cmp::Reverse(segment.places.len()));
            segments.into()
        }))
    }
}

impl Reach<'_> {
    /// At least the number of nodes. It counts some that edits have removed.
    pub fn size(&self) -> usize {
        self.parts
            .iter()
            .flat_map(|(segment, paths)| {
                paths
                    .iter()
                    .map(|&path| segment.summary.entries(path).len())
            })
            .sum()
    }

    /// The nodes, in document order.
    pub fn nodes(&self) -> Vec<NodeId> {
        let mut nodes = Vec::with_capacity(self.size());
        for (segment, paths) in &self.parts {
            for &path in paths {
                nodes.extend(
                    segment
                        .summary
                        .entries(path)
                        .iter()
                        .filter_map(|&entry| segment.node(entry)),
                );
            }
        }
        // The stable sort merges the runs.
        nodes.sort();
        nodes
    }
}
