//! The caches that are open and the patterns that are held, each by name.

use std::collections::BTreeMap;
use std::sync::Arc;

use minview_link::feed::{Event, EventKind};
use minview_protocol::{DocumentName, NamePattern, Result};
use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use crate::cache::{DocumentCache, Following};
use crate::connection::Confirmed;
use crate::context::Context;

pub(crate) struct Caches {
    pub(crate) context: Arc<Context>,
    listed: RwLock<BTreeMap<DocumentName, Arc<DocumentCache>>>,
    patterns: Mutex<BTreeMap<NamePattern, Arc<Pattern>>>,
    /// Held while the shared feed makes a cache followed, so that it is not closed meanwhile.
    pub(super) taking_up: Mutex<()>,
    /// Held while files are written.
    pub(super) saving: tokio::sync::Mutex<()>,
}

/// A pattern in use. Once it is active, every document that matches has a cache.
pub(super) struct Pattern {
    pub(super) names: NamePattern,
    pub(super) state: Mutex<PatternState>,
    /// Listings take turns.
    pub(super) listing: tokio::sync::Mutex<()>,
}

#[derive(Clone, Copy)]
pub(super) struct PatternState {
    /// The place in the change log at which it became active.
    pub(super) since: Option<u64>,
    /// Of its last listing, where no shared feed keeps it current.
    pub(super) listed: Confirmed,
    pub(super) used: Instant,
}

impl Caches {
    pub(super) fn new(context: Context) -> Self {
        Self {
            context: context.into(),
            listed: RwLock::default(),
            patterns: Mutex::default(),
            taking_up: Mutex::default(),
            saving: Default::default(),
        }
    }

    pub(crate) fn get(&self, name: &DocumentName) -> Option<Arc<DocumentCache>> {
        self.listed
            .read()
            .get(name)
            .filter(|document| !document.views.feed.is_closed())
            .cloned()
    }

    /// A new cache is not followed yet. It is listed first, so no write through this proxy can slip
    /// between.
    pub(super) fn get_or_list(&self, name: &DocumentName) -> Arc<DocumentCache> {
        if let Some(document) = self.get(name) {
            return document;
        }
        let mut listed = self.listed.write();
        let old = listed.get(name);
        if let Some(document) = old.filter(|document| !document.views.feed.is_closed()) {
            return document.clone();
        }
        let document = Arc::new(DocumentCache::new(name, &self.context));
        old.inspect(|old| document.freshness.inherit(&old.freshness));
        listed.insert(name.clone(), document.clone());
        document
    }

    pub(crate) fn all(&self) -> Vec<Arc<DocumentCache>> {
        self.listed.read().values().cloned().collect()
    }

    /// Up to `count` of those that match and pass `test`, in the order of their names.
    pub(super) fn matching(
        &self,
        pattern: &NamePattern,
        after: &str,
        count: usize,
        test: impl Fn(&DocumentCache) -> bool,
    ) -> Vec<Arc<DocumentCache>> {
        let listed = self.listed.read();
        let all = pattern.search(&listed, after).map(|(_, document)| document);
        all.filter(|document| test(document))
            .take(count)
            .cloned()
            .collect()
    }

    /// Ends a cache, and tells all who wait for its feed that nothing more will come.
    pub(super) fn close(&self, document: &Arc<DocumentCache>) {
        document.views.feed.close();
        if let Following::Alone(_, stop) = std::mem::take(&mut *document.following.lock()) {
            stop.cancel();
        }
        let mut listed = self.listed.write();
        if listed
            .get(&document.views.name)
            .is_some_and(|own| Arc::ptr_eq(own, document))
        {
            listed.remove(&document.views.name);
        }
        if document.views.count() > 0 {
            let views = document.views.clone();
            tokio::task::spawn_blocking(move || views.clear());
        }
    }

    /// Ends a cache unless the shared feed has taken it up.
    pub(super) fn close_unfollowed(&self, document: &Arc<DocumentCache>) {
        let _no_taking_up = self.taking_up.lock();
        if !document.is_followed() {
            self.close(document);
        }
    }

    /// Ends the cache of a deleted document. If a later write has made it anew, it stays listed.
    pub(super) fn close_deleted(&self, document: &Arc<DocumentCache>) {
        document.views.feed.close();
        self.save_later(&document.views.name);
        if document.freshness.awaits_write() {
            self.get_or_list(&document.views.name);
        }
        self.close(document);
    }

    /// The same where no event has said so. Subscribers and other proxies get one all the same.
    pub(super) fn close_gone(&self, document: &Arc<DocumentCache>) -> Result<()> {
        if !document.views.feed.is_closed() {
            let stamp = document.views.feed.head().next();
            document
                .views
                .apply(Event::new(stamp, EventKind::Deleted)?, true);
        }
        self.close_deleted(document);
        Ok(())
    }

    pub(super) fn pattern(&self, names: &NamePattern) -> Arc<Pattern> {
        let new = || {
            let state = PatternState {
                since: None,
                listed: Confirmed::default(),
                used: Instant::now(),
            };
            Arc::new(Pattern {
                names: names.clone(),
                state: state.into(),
                listing: Default::default(),
            })
        };
        self.patterns
            .lock()
            .entry(names.clone())
            .or_insert_with(new)
            .clone()
    }

    pub(super) fn patterns(&self) -> Vec<Arc<Pattern>> {
        self.patterns.lock().values().cloned().collect()
    }

    pub(super) fn active_patterns(&self) -> Vec<NamePattern> {
        let patterns = self.patterns.lock();
        let active = patterns
            .values()
            .filter(|pattern| pattern.state.lock().since.is_some());
        active.map(|pattern| pattern.names.clone()).collect()
    }

    pub(super) fn activate(&self, names: &NamePattern) {
        self.pattern(names)
            .state
            .lock()
            .since
            .get_or_insert(self.context.changes.end().sequence);
    }

    pub(super) fn drop_pattern(&self, names: &NamePattern) {
        if let Some(pattern) = self.patterns.lock().remove(names) {
            pattern.state.lock().since = None;
        }
    }

    /// Whether an active pattern matches `name`.
    pub(super) fn covers(&self, name: &DocumentName) -> bool {
        let covers = |pattern: &Arc<Pattern>| {
            pattern.names.matches(name.as_str()) && pattern.state.lock().since.is_some()
        };
        self.patterns.lock().values().any(covers)
    }

    /// Whether a pattern matches `name`, though it may not be active yet.
    pub(super) fn may_cover(&self, name: &DocumentName) -> bool {
        self.patterns
            .lock()
            .keys()
            .any(|pattern| pattern.matches(name.as_str()))
    }
}
