//! When the excerpt gets the path summary, the value indexes and the memo that an origin has.

use std::sync::{Arc, Weak};

use minview_xml::Document;
use minview_xpath::Memo;

use super::{Cache, View};
use crate::Query;

/// A smaller excerpt is read in about the time that a request takes anyway.
const LEAST_TEXT: usize = 128 << 10;
/// Making the summary costs about as much as this many scans.
const SCANS_BEFORE_INDEX: u8 = 3;
/// A view with fewer nodes is listed in less time than a lookup among all that are held.
const LEAST_NODES: usize = 256;
/// The memo may take this share of what the excerpt's text does.
const TEXT_PER_MEMO_BYTE: usize = 16;

/// A memo, and the one excerpt that it is right for.
#[derive(Debug)]
pub(crate) struct ExcerptMemo {
    /// While this exists, no other excerpt can have the address.
    excerpt: Weak<Document>,
    memo: Memo,
    pub(super) max_bytes: usize,
}

impl ExcerptMemo {
    fn new(excerpt: &Arc<Document>) -> Self {
        let max_bytes = excerpt.text_size().max(LEAST_TEXT) / TEXT_PER_MEMO_BYTE;
        Self {
            excerpt: Arc::downgrade(excerpt),
            memo: Memo::new(max_bytes),
            max_bytes,
        }
    }

    pub(crate) fn of(&self, excerpt: &Arc<Document>) -> Option<&Memo> {
        std::ptr::eq(self.excerpt.as_ptr(), Arc::as_ptr(excerpt)).then_some(&self.memo)
    }
}

impl Cache {
    /// Notes that a query was evaluated on the excerpt.
    pub(super) fn count_scan(&mut self) {
        if !self.excerpt.is_indexed() && self.excerpt.text_size() >= LEAST_TEXT {
            self.scans += 1;
        }
        if self.scans == SCANS_BEFORE_INDEX {
            self.index();
        }
        let has_memo = self
            .memo
            .as_ref()
            .is_some_and(|memo| memo.of(&self.excerpt).is_some());
        if self.excerpt.is_indexed() && !has_memo {
            self.memo = Some(ExcerptMemo::new(&self.excerpt).into());
        }
    }

    /// Indexes the excerpt now. The index follows edits, and goes when the cache is
    /// [compacted](Self::compact).
    #[doc(hidden)]
    pub fn index(&mut self) {
        self.excerpt = Arc::new(Document::clone(&self.excerpt).indexed());
        self.memo = Some(ExcerptMemo::new(&self.excerpt).into());
        self.scans = 0;
    }

    pub(crate) fn is_worth_a_lookup(&self, view: &Query) -> bool {
        // In a small excerpt either way is quick.
        let is_small = self.excerpt.text_size() < LEAST_TEXT;
        let nodes = self.views.get(view).and_then(View::nodes);
        nodes.is_some_and(|nodes| is_small || nodes.len() >= LEAST_NODES)
    }
}
