//! Telling whether a view lacks the write that a notice announces.
//!
//! A notice comes after its write, so a view that was fetched in between has the change already.
//! Notices of writes that overlap may also come in the wrong order.

use std::time::Duration;

use ahash::AHashMap;
use minview_protocol::feed::ChangeRecord;
use minview_protocol::own_clock::Moment;
use minview_views::{Cache, Query, Timing};

#[derive(Default)]
pub(super) struct Times {
    /// When each view was last fetched, derived or patched.
    views: AHashMap<Query, Moment>,
    /// When the last write was heard of.
    last_write: Option<Moment>,
}

impl Times {
    pub(super) fn note_views<'a>(&mut self, views: impl Iterator<Item = &'a Query>, cache: &Cache) {
        let now = Moment::now();
        self.views.extend(views.map(|view| (view.clone(), now)));
        if self.views.len() > 2 * cache.views().len() + 16 {
            self.views.retain(|view, _| cache.contains(view));
        }
    }

    pub(super) fn note_write(&mut self) {
        self.last_write = Some(Moment::now());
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
