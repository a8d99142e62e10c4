//! Letting go of the documents and patterns that nobody needs.

use std::sync::Arc;
use std::time::Duration;

use minview_adapters::CoveredBy;
use minview_protocol::{DocumentName, NamePattern};

use super::registry::{Followed, Pattern, Registry};
use super::tracker::Tracker;

/// What has no views and no users is let go after this long.
pub(super) const IDLE: Duration = Duration::from_secs(60);
/// Past this many, the ones used least lately go even if their documents have views.
const MAX_PATTERNS: usize = 256;
/// Where each covered document costs a task, idle ones are no longer covered once there are more
/// than this. They keep their views, and catch up when they are next asked for.
const MAX_TASKS: usize = 256;

impl Registry {
    /// Forgets idle documents that are not covered, and gives what the stream should stop covering.
    /// It goes through all documents, so call it on a blocking thread.
    pub(super) fn sweep(&self, is_shared: bool) -> (Vec<DocumentName>, Vec<NamePattern>) {
        let all = self.all();
        let is_covered = |document: &&Arc<Followed>| document.look(Tracker::covered).is_some();
        let is_crowded = !is_shared && all.iter().filter(is_covered).count() > MAX_TASKS;
        let mut names = Vec::new();
        for document in all {
            let cache = document.cache();
            if document.used.lock().elapsed() <= IDLE || cache.has_readers() {
                continue;
            }
            let is_empty = cache.views.count() == 0;
            let name = document.name.clone();
            match document.look(Tracker::covered) {
                Some(CoveredBy::Pattern) if self.may_be_in_pattern(&name) => {}
                Some(_) if is_empty || is_crowded => names.push(name),
                None if is_empty && !self.may_be_in_pattern(&name) => {
                    // Whoever asks next starts from nothing, and so sees any write.
                    self.change(&document, |tracker| {
                        tracker.note_check(tracker.awaited_write(), None)
                    });
                    self.release(document);
                }
                None if is_empty => self.release(document),
                _ => {}
            }
        }
        let patterns = self.idle_patterns(is_crowded);
        // No stream may be open to say that these are let go.
        for names in &patterns {
            if self.pattern(names).state.lock().since.is_none() {
                self.release_pattern(names);
            }
        }
        (names, patterns)
    }

    fn idle_patterns(&self, is_crowded: bool) -> Vec<NamePattern> {
        let mut patterns = self.patterns();
        let excess = patterns.len().saturating_sub(MAX_PATTERNS);
        // The list and this function hold each.
        patterns.retain(|pattern| Arc::strong_count(pattern) == 2);
        patterns.sort_by_cached_key(|pattern| pattern.state.lock().used);
        let needs_it = |document: &Arc<Followed>| {
            let cache = document.cache();
            (cache.has_readers() || cache.views.count() > 0 && !is_crowded).then_some(())
        };
        let is_idle = |(index, pattern): &(usize, &Arc<Pattern>)| {
            let state = *pattern.state.lock();
            let has_use = || {
                state.since.is_some() && !self.matching(&pattern.names, "", 1, needs_it).is_empty()
            };
            *index < excess || state.used.elapsed() > IDLE && !has_use()
        };
        let idle = patterns.iter().enumerate().filter(is_idle);
        idle.map(|(_, pattern)| pattern.names.clone()).collect()
    }
}
