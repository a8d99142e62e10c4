//! Telling whether a view lacks the write that a notice announces.
//!
//! A notice comes after its write, so a view that was fetched in between has the change already.
//! Notices of writes that overlap may also come in the wrong order.

use std::time::Duration;

use ahash::AHashMap;
use minview_link::feed::ChangeRecord;
use minview_link::own_clock::Moment;
use minview_views::{Cache, Query, Timing};

#[derive(Default)]
pub(super) struct Times {
    /// When each view was last fetched, derived or patched.
    views: AHashMap<Query, Moment>,
    /// When each was last fetched or derived.
    learned: AHashMap<Query, Moment>,
    /// When the last write was heard of.
    last_write: Option<Moment>,
}

impl Times {
    pub(super) fn note_learned(&mut self, views: &[Query], cache: &Cache) {
        let now = Moment::now();
        self.learned
            .extend(views.iter().map(|view| (view.clone(), now)));
        self.note_views(views.iter(), cache);
    }

    pub(super) fn note_views<'a>(&mut self, views: impl Iterator<Item = &'a Query>, cache: &Cache) {
        let now = Moment::now();
        self.views.extend(views.map(|view| (view.clone(), now)));
        if self.views.len() > 2 * cache.views().len() + 16 {
            self.views.retain(|view, _| cache.contains(view));
            self.learned.retain(|view, _| cache.contains(view));
        }
    }

    pub(super) fn note_write(&mut self) {
        self.last_write = Some(Moment::now());
    }

    /// The views to drop because this notice has been overtaken. Each may have been derived from
    /// one that was patched in the wrong order, whether or not this write touches it.
    pub(super) fn doubted(&self, notice: &ChangeRecord) -> Vec<Query> {
        let began = notice.began.and_then(Moment::read);
        let overtaken = began.filter(|began| self.last_write.is_some_and(|last| last >= *began));
        let learned = self
            .learned
            .iter()
            .filter(|(_, at)| overtaken.is_some_and(|began| **at >= began));
        learned.map(|(view, _)| view.clone()).collect()
    }

    /// A notice that does not say when its write began is taken to come within `ttl` of that.
    pub(super) fn of(&self, view: &Query, notice: &ChangeRecord, ttl: Duration) -> Timing {
        let began = notice.began.and_then(Moment::read);
        let is_alone = self
            .last_write
            .is_none_or(|last| last < began.unwrap_or(Moment::now().minus(ttl)));
        match self.views.get(view).zip(began) {
            Some((known, began)) if *known < began => Timing::Before,
            _ if is_alone && notice.ops.len() == 1 => Timing::Either,
            _ => Timing::Unknown,
        }
    }
}
