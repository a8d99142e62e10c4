//! A path summary with value indexes, which follows a document through edits.
//!
//! It is made of *segments*, each the summary of some chunks. A new version has the segments of the
//! old one, and adds one for the chunks that the edit wrote.

mod segment;
mod summarise;
mod summary;
mod values;

use std::sync::Arc;

use segment::Segment;
pub(super) use segment::{Index, SharedChunks};
pub use summary::Hop;
use summary::PathId;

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
            index: Some(self.index.unwrap_or_default()),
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

    /// About how many bytes of memory its summary and value indexes take.
    pub fn index_size(&self) -> usize {
        self.known_segments().map(Segment::memory_size).sum()
    }

    /// The same without the summaries that `other` has too.
    pub(super) fn index_size_beside(&self, other: &Self) -> usize {
        let size = |own: &Segment| {
            let is_shared = other
                .known_segments()
                .any(|other| Arc::ptr_eq(&own.summary, &other.summary));
            if is_shared {
                own.places_size()
            } else {
                own.memory_size()
            }
        };
        self.known_segments().map(size).sum()
    }

    /// The same nodes, with the same identifiers, and no path summary.
    pub fn without_index(self) -> Self {
        Self {
            index: None,
            ..self
        }
    }

    fn known_segments(&self) -> impl Iterator<Item = &Segment> {
        self.index.iter().flat_map(Index::known)
    }

    fn segments(&self) -> Option<&[Segment]> {
        Some(self.index.as_ref()?.segments(self))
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
