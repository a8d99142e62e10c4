//! Which summaries cover one version of a document.

use std::sync::{Arc, OnceLock};

use super::summary::{Record, Summary};
use crate::store::NodeId;

/// The segments of one version, found when first needed.
#[derive(Clone, Default)]
pub(crate) struct Index(pub(super) OnceLock<Arc<[Segment]>>);

pub(super) struct Segment {
    pub(super) summary: Arc<Summary>,
    /// For each chunk that the summary was made of, where it is in this version.
    pub(super) places: Vec<Option<u32>>,
}

impl Segment {
    pub(super) fn node(&self, entry: Record) -> Option<NodeId> {
        Some(NodeId::new(
            self.places[entry.chunk as usize]? as usize,
            entry.index.into(),
        ))
    }
}
