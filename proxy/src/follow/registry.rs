//! The documents and patterns in use, each by its name.

use std::collections::BTreeMap;
use std::sync::Arc;

use minview_adapters::AsOf;
use minview_protocol::{DocumentName, NamePattern};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::ensure::LastQuestion;
use super::tracker::Tracker;
use crate::cache::DocumentCache;
use crate::context::Context;

pub(crate) struct Registry {
    pub(crate) context: Arc<Context>,
    documents: RwLock<BTreeMap<DocumentName, Arc<Followed>>>,
    /// Those with events to apply or writes to wait for. A pattern's reader looks only at these.
    unsettled: Mutex<BTreeMap<DocumentName, Arc<Followed>>>,
    patterns: Mutex<BTreeMap<NamePattern, Arc<Pattern>>>,
    /// Held while files are written.
    pub(super) saving: tokio::sync::Mutex<()>,
}

/// One name that is in use. It outlasts a deletion, after which it has a new and empty cache.
///
/// It is taken off the list only while nobody holds it, so there are never two for one name.
pub(crate) struct Followed {
    pub(crate) name: DocumentName,
    tracker: Mutex<Tracker>,
    cache: RwLock<Arc<DocumentCache>>,
    /// Rung after each change of the tracker.
    pub(super) changed: Notify,
    /// When a request last came for it alone.
    pub(super) used: Mutex<Instant>,
    /// Held while its file is read or the origin is asked about it.
    pub(super) turn: tokio::sync::Mutex<Option<Box<LastQuestion>>>,
}

/// A pattern that is in use.
pub(super) struct Pattern {
    pub(super) names: NamePattern,
    pub(super) state: Mutex<PatternState>,
    /// Held while the origin is asked about it.
    pub(super) turn: tokio::sync::Mutex<Option<Box<LastQuestion>>>,
}

#[derive(Clone, Copy)]
pub(super) struct PatternState {
    /// Set while the stream covers it: the place in the change log at which that began.
    pub(super) since: Option<u64>,
    /// As of when the stream has told of all its documents, apart from what that says of all.
    pub(super) own: Option<AsOf>,
    pub(super) used: Instant,
}

impl Followed {
    pub(crate) fn cache(&self) -> Arc<DocumentCache> {
        self.cache.read().clone()
    }

    pub(super) fn replace_cache(&self, cache: DocumentCache) {
        *self.cache.write() = cache.into();
    }

    /// Its cache, if the document is there and is being kept current.
    pub(crate) fn followed_cache(&self) -> Option<Arc<DocumentCache>> {
        let cache = self.cache();
        let is_followed = self.look(Tracker::is_followed) && cache.is_live();
        is_followed.then_some(cache)
    }

    pub(super) fn look<T>(&self, look: impl FnOnce(&Tracker) -> T) -> T {
        look(&self.tracker.lock())
    }
}

impl Registry {
    pub(super) fn new(context: Context) -> Self {
        Self {
            context: context.into(),
            documents: RwLock::default(),
            unsettled: Mutex::default(),
            patterns: Mutex::default(),
            saving: Default::default(),
        }
    }

    pub(crate) fn get(&self, name: &DocumentName) -> Option<Arc<Followed>> {
        self.documents.read().get(name).cloned()
    }

    pub(super) fn get_or_add(&self, name: &DocumentName) -> Arc<Followed> {
        let new = || {
            Arc::new(Followed {
                name: name.clone(),
                tracker: Mutex::default(),
                cache: RwLock::new(DocumentCache::new(name, &self.context).into()),
                changed: Notify::new(),
                used: Mutex::new(Instant::now()),
                turn: Default::default(),
            })
        };
        self.get(name).unwrap_or_else(|| {
            let mut documents = self.documents.write();
            documents.entry(name.clone()).or_insert_with(new).clone()
        })
    }

    /// Forgets a document that the stream does not cover, unless someone else is using it.
    pub(super) fn release(&self, document: Arc<Followed>) {
        let mut documents = self.documents.write();
        // The list and this function hold it.
        if Arc::strong_count(&document) == 2 && document.look(Tracker::covered).is_none() {
            documents.remove(&document.name);
            document.cache().views.feed.close();
        }
    }

    /// Changes a document's tracker, and wakes those who wait for that.
    pub(super) fn change<T>(
        &self,
        document: &Arc<Followed>,
        change: impl FnOnce(&mut Tracker) -> T,
    ) -> T {
        let mut tracker = document.tracker.lock();
        let was_settled = tracker.is_settled();
        let outcome = change(&mut tracker);
        if was_settled != tracker.is_settled() {
            let mut unsettled = self.unsettled.lock();
            if was_settled {
                unsettled.insert(document.name.clone(), document.clone());
            } else {
                unsettled.remove(&document.name);
            }
        }
        drop(tracker);
        document.changed.notify_waiters();
        outcome
    }

    pub(crate) fn all(&self) -> Vec<Arc<Followed>> {
        self.documents.read().values().cloned().collect()
    }

    /// What `pick` makes of the first `count` documents that match and that it takes, in the order
    /// of their names and after `after`.
    pub(super) fn matching<T>(
        &self,
        pattern: &NamePattern,
        after: &str,
        count: usize,
        pick: impl Fn(&Arc<Followed>) -> Option<T>,
    ) -> Vec<T> {
        let documents = self.documents.read();
        let matching = pattern.search(&documents, after);
        matching
            .filter_map(|(_, document)| pick(document))
            .take(count)
            .collect()
    }

    pub(super) fn unsettled(&self, pattern: &NamePattern) -> Vec<Arc<Followed>> {
        let unsettled = self.unsettled.lock();
        let matching = pattern.search(&unsettled, "");
        matching.map(|(_, document)| document.clone()).collect()
    }

    pub(super) fn pattern(&self, names: &NamePattern) -> Arc<Pattern> {
        let new = || {
            let state = PatternState {
                since: None,
                own: None,
                used: Instant::now(),
            };
            Arc::new(Pattern {
                names: names.clone(),
                state: state.into(),
                turn: Default::default(),
            })
        };
        let mut patterns = self.patterns.lock();
        patterns.entry(names.clone()).or_insert_with(new).clone()
    }

    pub(super) fn patterns(&self) -> Vec<Arc<Pattern>> {
        self.patterns.lock().values().cloned().collect()
    }

    /// Notes that the stream no longer covers a pattern, and forgets it unless it is in use.
    pub(super) fn release_pattern(&self, names: &NamePattern) {
        let mut patterns = self.patterns.lock();
        let Some(pattern) = patterns.get(names) else {
            return;
        };
        pattern.state.lock().since = None;
        if Arc::strong_count(pattern) == 1 {
            patterns.remove(names);
        }
    }

    /// Whether a pattern that the stream covers matches `name`.
    pub(super) fn is_in_pattern(&self, name: &DocumentName) -> bool {
        let covers = |pattern: &Arc<Pattern>| {
            pattern.names.matches(name.as_str()) && pattern.state.lock().since.is_some()
        };
        self.patterns.lock().values().any(covers)
    }

    /// The same, also for a pattern that is only about to be covered.
    pub(super) fn may_be_in_pattern(&self, name: &DocumentName) -> bool {
        let patterns = self.patterns.lock();
        patterns
            .keys()
            .any(|pattern| pattern.matches(name.as_str()))
    }
}
