//! When the excerpt, or a forest of copies, gets the path summary and the value indexes that an
//! origin has.

use std::sync::{Arc, Weak};

use ahash::AHashMap;
use minview_xml::Document;
use minview_xpath::{Answer, Memo, Nodes};

use super::{Cache, View};
use crate::Query;

/// A smaller excerpt is read in about the time that a request takes anyway.
const LEAST_TEXT: usize = 32 << 10;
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
    /// Notes that a query was evaluated on the views `read`, or else on the excerpt.
    pub(super) fn count_scan(&mut self, read: &[Query]) {
        let scans_forest = |view| {
            let copies = self.views.get(view).and_then(View::copies);
            copies.is_some_and(|(forest, _)| is_worth_an_index(forest))
        };
        if is_worth_an_index(&self.excerpt) || read.iter().any(scans_forest) {
            self.scans += 1;
        }
        if self.scans == SCANS_BEFORE_INDEX {
            self.index_where(is_worth_an_index);
        }
        let has_memo = self
            .memo
            .as_ref()
            .is_some_and(|memo| memo.of(&self.excerpt).is_some());
        if self.excerpt.is_indexed() && !has_memo {
            self.memo = Some(ExcerptMemo::new(&self.excerpt).into());
        }
    }

    /// Indexes all nodes now, however few. The excerpt's index follows edits, and goes when the
    /// cache is [compacted](Self::compact).
    #[doc(hidden)]
    pub fn index(&mut self) {
        self.index_where(|_| true);
    }

    fn index_where(&mut self, is_due: fn(&Document) -> bool) {
        let indexed = |nodes: &Document| Arc::new(nodes.clone().indexed());
        self.scans = 0;
        if is_due(&self.excerpt) {
            self.excerpt = indexed(&self.excerpt);
            self.memo = Some(ExcerptMemo::new(&self.excerpt).into());
        }
        // Views that share a forest go on sharing it. The old one is kept meanwhile, so that no
        // other can take its address.
        let mut forests = AHashMap::new();
        for (query, view) in &mut self.views {
            let Some((old, _)) = view.copies().filter(|(forest, _)| is_due(forest)) else {
                continue;
            };
            let (_, new) = forests
                .entry(Arc::as_ptr(old))
                .or_insert_with(|| (old.clone(), indexed(old)));
            self.beside.remove(query, view);
            if let View::Detached {
                answer: Answer::Nodes(Nodes::Stored(forest, _)),
                ..
            } = view
            {
                *forest = new.clone();
            }
            self.beside.add(query, view);
        }
    }

    pub(crate) fn is_worth_a_lookup(&self, view: &Query) -> bool {
        let view = self.views.get(view);
        let (nodes, count) = match (view.and_then(View::nodes), view.and_then(View::copies)) {
            (Some(marks), _) => (&self.excerpt, marks.len()),
            (_, Some((forest, nodes))) => (forest, nodes.len()),
            (None, None) => return false,
        };
        // Among few nodes either way is quick.
        nodes.is_indexed() && (count >= LEAST_NODES || nodes.text_size() < LEAST_TEXT)
    }
}

fn is_worth_an_index(nodes: &Document) -> bool {
    !nodes.is_indexed() && nodes.text_size() >= LEAST_TEXT
}
