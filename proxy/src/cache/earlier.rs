//! The views of earlier versions, kept so that fetching them anew costs only their difference.

use std::sync::Arc;

use minview_protocol::Stamp;
use minview_views::Cache;

const MAX_VERSIONS: usize = 4;

/// Latest first. They are the first to go when memory is short.
#[derive(Clone, Default)]
pub(super) struct Earlier(Vec<(Stamp, Arc<Cache>)>);

impl Earlier {
    /// An older version stays only for the sake of views that this one lacks.
    pub(super) fn keep(&mut self, stamp: Stamp, cache: Cache) {
        self.0
            .retain(|(_, older)| older.views().any(|(view, _)| !cache.contains(view)));
        self.0.insert(0, (stamp, cache.into()));
        self.0.truncate(MAX_VERSIONS);
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Stamp, &Cache)> {
        self.0.iter().map(|(stamp, cache)| (*stamp, &**cache))
    }

    pub(super) fn memory_size(&self) -> usize {
        self.iter().map(|(_, cache)| cache.memory_size()).sum()
    }
}
