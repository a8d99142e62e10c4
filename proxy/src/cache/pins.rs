//! The views that subscribers need, which are never evicted.

use std::sync::Arc;

use ahash::AHashMap;
use minview_views::Query;
use parking_lot::Mutex;

/// How many subscriptions have each query.
type Counts = Arc<Mutex<AHashMap<Query, usize>>>;

#[derive(Default)]
pub(crate) struct Pins(Counts);

/// Keeps a view from being evicted.
pub(crate) struct Pin(Counts, Query);

impl Pins {
    pub(crate) fn pin(&self, query: &Query) -> Pin {
        *self.0.lock().entry(query.clone()).or_default() += 1;
        Pin(self.0.clone(), query.clone())
    }

    /// Those of `queries` that are pinned.
    pub(super) fn among(&self, queries: &[Query]) -> Vec<Query> {
        let pins = self.0.lock();
        queries
            .iter()
            .filter(|query| pins.contains_key(query))
            .cloned()
            .collect()
    }

    pub(super) fn queries(&self) -> Vec<Query> {
        self.0.lock().keys().cloned().collect()
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut pins = self.0.lock();
        if *pins
            .entry(self.1.clone())
            .and_modify(|count| *count -= 1)
            .or_default()
            == 0
        {
            pins.remove(&self.1);
        }
    }
}
