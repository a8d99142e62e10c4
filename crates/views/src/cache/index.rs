//! When the excerpt gets the path summary and the value indexes that an origin has.

use std::sync::Arc;

use minview_xml::Document;

use super::{Cache, View};
use crate::Query;

/// A smaller excerpt is read in about the time that a request takes anyway.
const LEAST_TEXT: usize = 128 << 10;
/// Making the summary costs about as much as this many scans.
const SCANS_BEFORE_INDEX: u8 = 3;
/// A view with fewer nodes is listed in less time than a lookup among all that are held.
const LEAST_NODES: usize = 256;

impl Cache {
    /// Notes that a query was evaluated on the excerpt.
    pub(super) fn count_scan(&mut self) {
        if !self.excerpt.is_indexed() && self.excerpt.text_size() >= LEAST_TEXT {
            self.scans += 1;
        }
        if self.scans == SCANS_BEFORE_INDEX {
            self.index();
        }
    }

    /// Indexes the excerpt now. The index follows edits, and goes when the cache is
    /// [compacted](Self::compact).
    #[doc(hidden)]
    pub fn index(&mut self) {
        self.excerpt = Arc::new(Document::clone(&self.excerpt).indexed());
        self.scans = 0;
    }

    pub(crate) fn is_worth_a_lookup(&self, view: &Query) -> bool {
        // In a small excerpt either way is quick.
        let is_small = self.excerpt.text_size() < LEAST_TEXT;
        let nodes = self.views.get(view).and_then(View::nodes);
        nodes.is_some_and(|nodes| is_small || nodes.len() >= LEAST_NODES)
    }
}
