//! Making the caches agree with what the shared feed covers.
//!
//! Only the feed's task does this, in the order of the stream. So a cache counts as followed
//! exactly while the origin sends its events.

use std::sync::Arc;

use minview_link::feed::{Event, EventKind, Reason};
use minview_link::listing::{Listed, Listing};
use minview_link::shared_feed::{CoverageReply, CoverageRequest, Opening, Position};
use minview_protocol::{DocumentName, Result, Stamp, blocking};
use minview_server::follows;

use super::caches::Caches;
use crate::cache::{DocumentCache, Following};

impl Caches {
    /// What a new connection must cover.
    pub(super) fn opening(&self, position: Option<Position>) -> Opening {
        let all = self.all();
        let states = |test: fn(&Following) -> bool| -> Listing {
            let chosen = all
                .iter()
                .filter(|document| test(&document.following.lock()));
            chosen
                .map(|document| (document.views.name.clone(), document.views.feed.head()))
                .collect()
        };
        let patterns: Vec<String> = self
            .active_patterns()
            .iter()
            .map(ToString::to_string)
            .collect();
        let position = position.filter(|_| !patterns.is_empty());
        Opening {
            heartbeat: (self.context.config.max_staleness / 3).as_millis() as u64,
            members: if position.is_none() {
                states(|how| matches!(how, Following::ByPattern))
            } else {
                Listing::default()
            },
            wish: CoverageRequest {
                docs: states(|how| matches!(how, Following::ByName)),
                patterns,
                ..CoverageRequest::default()
            },
            position,
        }
    }

    pub(super) async fn take_event(
        self: &Arc<Self>,
        name: &DocumentName,
        event: Event,
    ) -> Result<()> {
        // A cache that is not followed yet may be on its way up from a state that it named.
        let fits = |document: &Arc<DocumentCache>| {
            document.is_followed() || follows(document.views.feed.head(), &event)
        };
        let Some(document) = self.get(name).filter(fits) else {
            if matches!(event.kind, EventKind::Reset { .. }) && self.covers(name) {
                let caches = self.clone();
                let name = name.clone();
                blocking(move || {
                    caches.take_up(&name, event, true);
                    Ok(())
                })
                .await?;
            }
            return Ok(());
        };
        let is_deleted = event.kind == EventKind::Deleted;
        document.apply(event).await?;
        if is_deleted {
            self.close_deleted(&document);
        }
        Ok(())
    }

    /// It blocks.
    pub(super) fn take_granted(
        &self,
        CoverageReply {
            wish, states, gone, ..
        }: CoverageReply,
    ) -> Result<()> {
        self.take_drops(&wish)?;
        for Listed { name, stamp, dtd } in states.0 {
            let is_new = self
                .get(&name)
                .is_none_or(|document| !document.is_followed());
            let reason = if is_new { Reason::Start } else { Reason::Gone };
            let event = Event::new(stamp, EventKind::Reset { reason, dtd })?;
            self.take_up(&name, event, !is_new || self.covers(&name));
        }
        for document in gone.0.iter().filter_map(|listed| self.get(&listed.name)) {
            if document.is_followed() {
                self.close_gone(&document)?;
            }
        }
        for Listed { name, stamp, .. } in &wish.docs.0 {
            let is_there = !gone.0.iter().any(|listed| listed.name == *name);
            let is_current = |document: &Arc<DocumentCache>| {
                document.is_followed()
                    || *stamp != Stamp::default() && document.views.feed.head() != Stamp::default()
            };
            if let Some(document) = self
                .get(name)
                .filter(|document| is_there && is_current(document))
            {
                *document.following.lock() = Following::ByName;
            }
        }
        for pattern in &wish.patterns {
            self.activate(&pattern.parse()?);
        }
        Ok(())
    }

    /// Brings a cache to the state that `reset` names, and counts it as followed.
    fn take_up(&self, name: &DocumentName, reset: Event, is_news: bool) {
        let _no_closing = self.taking_up.lock();
        let document = self.get_or_list(name);
        if document.views.feed.head() != reset.stamp {
            document.views.apply(reset, is_news);
        }
        if !document.is_followed() {
            *document.following.lock() = Following::ByPattern;
        }
    }

    fn take_drops(&self, wish: &CoverageRequest) -> Result<()> {
        let mut uncovered = Vec::new();
        for pattern in &wish.drop_patterns {
            let pattern = pattern.parse()?;
            self.drop_pattern(&pattern);
            let has_no_name = |document: &DocumentCache| {
                matches!(*document.following.lock(), Following::ByPattern)
            };
            uncovered.extend(self.matching(&pattern, "", usize::MAX, has_no_name));
        }
        uncovered.extend(
            wish.drop_docs
                .0
                .iter()
                .filter_map(|listed| self.get(&listed.name)),
        );
        for document in uncovered.iter().filter(|document| document.is_followed()) {
            if self.covers(&document.views.name) {
                *document.following.lock() = Following::ByPattern;
            } else {
                self.close(document);
            }
        }
        Ok(())
    }

    /// For when the origin no longer has a shared feed.
    pub(super) fn close_all(&self) {
        self.active_patterns()
            .iter()
            .for_each(|pattern| self.drop_pattern(pattern));
        let followed = self
            .all()
            .into_iter()
            .filter(|document| document.is_followed());
        followed.for_each(|document| self.close(&document));
    }
}
