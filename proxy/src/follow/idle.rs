//! Letting go of the caches and patterns that nobody needs.

use std::sync::Arc;
use std::time::Duration;

use minview_link::shared_feed::CoverageRequest;
use minview_protocol::{NamePattern, Stamp};

use super::caches::{Caches, Pattern};
use crate::cache::{DocumentCache, Following};

/// What has no views and no users is let go after this long.
pub(super) const IDLE: Duration = Duration::from_secs(60);
/// Past this many, the ones used least lately go even if their documents have views.
const MAX_PATTERNS: usize = 256;
/// With more feeds of their own than this, idle documents give theirs up until they are next asked.
const MAX_OWN_FEEDS: usize = 256;

impl Caches {
    /// It returns what the shared feed must drop, if there is one.
    pub(super) fn sweep(&self, is_shared: bool) -> CoverageRequest {
        let mut wish = CoverageRequest::default();
        for pattern in self.idle_patterns() {
            if is_shared && self.active_patterns().contains(&pattern) {
                wish.drop_patterns.push(pattern.to_string());
            } else {
                self.drop_pattern(&pattern);
            }
        }

        let all = self.all();
        let mut own_feeds = all
            .iter()
            .filter(|document| matches!(*document.following.lock(), Following::Alone(..)))
            .count();
        let mut names = Vec::new();
        for document in all
            .iter()
            .filter(|document| document.used.lock().elapsed() > IDLE && !document.has_readers())
        {
            let is_empty = document.views.count() == 0;
            let following = document.following.lock().clone();
            match following {
                Following::ByName if is_empty => {
                    names.push((document.views.name.clone(), Stamp::default()))
                }
                Following::ByName | Following::ByPattern => {}
                Following::Not
                    if !document.freshness.awaits_write() || !self.covers(&document.views.name) =>
                {
                    self.close_unfollowed(document)
                }
                Following::Alone(..) | Following::Paused
                    if is_empty && !self.covers(&document.views.name) =>
                {
                    self.close(document)
                }
                Following::Alone(_, stop) if own_feeds > MAX_OWN_FEEDS => {
                    *document.following.lock() = Following::Paused;
                    stop.cancel();
                    own_feeds -= 1;
                }
                _ => {}
            }
        }
        CoverageRequest {
            drop_docs: names.into_iter().collect(),
            ..wish
        }
    }

    fn idle_patterns(&self) -> Vec<NamePattern> {
        let mut patterns = self.patterns();
        let excess = patterns.len().saturating_sub(MAX_PATTERNS);
        // The list and this function hold each.
        patterns.retain(|pattern| Arc::strong_count(pattern) == 2);
        patterns.sort_by_cached_key(|pattern| pattern.state.lock().used);
        let is_needed =
            |document: &DocumentCache| document.views.count() > 0 || document.has_readers();
        let is_idle = |(index, pattern): &(usize, &Arc<Pattern>)| {
            let state = *pattern.state.lock();
            let has_use = || {
                state.since.is_some() && !self.matching(&pattern.names, "", 1, is_needed).is_empty()
            };
            *index < excess || state.used.elapsed() > IDLE && !has_use()
        };
        patterns
            .iter()
            .enumerate()
            .filter(is_idle)
            .map(|(_, pattern)| pattern.names.clone())
            .collect()
    }
}
