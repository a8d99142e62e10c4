//! A site: all that the proxy has for one document.
//!
//! Its views are exact at the head of its feed, as the two change under one lock. That lock is held while planning
//! and patching, so only blocking threads take it.

mod answer;
mod flights;
mod follow;
mod rewriter;
mod trust;
mod views;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use ahash::AHashMap;
pub(crate) use answer::outcome_of;
use flights::Flights;
use minview_protocol::feed::Feed;
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use minview_views::Query;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, watch};
use trust::Trust;
use views::Held;
pub(crate) use views::Planned;

use crate::Shared;

pub(crate) struct Site {
    pub(crate) id: u64,
    pub(crate) name: DocumentName,
    pub(crate) feed: Arc<Feed>,
    pub(crate) trust: Trust,
    shared: Arc<Shared>,
    held: RwLock<Held>,
    /// Copies of what `held` would say, for threads that must not wait.
    bytes: AtomicUsize,
    view_count: AtomicUsize,
    /// How many subscriptions have each query.
    pins: Arc<Mutex<AHashMap<Query, usize>>>,
    flights: Flights,
    /// Set once the feed has started, or has failed to.
    opening: watch::Sender<Option<Result<()>>>,
    /// Cuts short the wait before the next try to reach the feed.
    hurry: Notify,
    /// Drops the connection to the feed.
    reconnect: Notify,
    closing: tokio_util::sync::CancellationToken,
}

/// Keeps a view from being evicted.
pub(crate) struct Pin(Arc<Mutex<AHashMap<Query, usize>>>, Query);

impl Shared {
    /// A document's site. It is listed before its feed is opened, so no write through this proxy can slip between.
    pub(crate) async fn site(self: &Arc<Self>, name: &DocumentName) -> Result<Arc<Site>> {
        let site = self.known_site(name).unwrap_or_else(|| {
            let mut sites = self.sites.write();
            let open = || {
                let site = Arc::new(Site::new(name.clone(), self.clone()));
                tokio::spawn(minview_protocol::Caller::current().scope(site.clone().follow()));
                site
            };
            sites.entry(name.clone()).or_insert_with(open).clone()
        });
        let opened = site.opening.subscribe().wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        opened.unwrap_or_else(|| Err(Problem::busy("the proxy is stopping"))).map(|()| site)
    }

    pub(crate) fn known_site(&self, name: &DocumentName) -> Option<Arc<Site>> {
        self.sites.read().get(name).cloned()
    }
}

impl Site {
    fn new(name: DocumentName, shared: Arc<Shared>) -> Self {
        static IDS: AtomicU64 = AtomicU64::new(0);
        let feed = Feed::new(Stamp::default(), None);
        feed.limit(shared.budget.server.limit() / 8);
        Self {
            id: IDS.fetch_add(1, Ordering::Relaxed),
            name,
            feed: feed.into(),
            trust: Trust::default(),
            closing: shared.stopped.child_token(),
            shared,
            held: RwLock::default(),
            bytes: AtomicUsize::new(0),
            view_count: AtomicUsize::new(0),
            pins: Arc::default(),
            flights: Flights::default(),
            opening: watch::Sender::new(None),
            hurry: Notify::new(),
            reconnect: Notify::new(),
        }
    }

    pub(crate) fn memory_size(&self) -> usize {
        self.bytes.load(Ordering::Relaxed) + self.feed.memory_size()
    }

    pub(crate) fn view_count(&self) -> usize {
        self.view_count.load(Ordering::Relaxed)
    }

    pub(crate) fn pin(&self, query: &Query) -> Pin {
        *self.pins.lock().entry(query.clone()).or_default() += 1;
        Pin(self.pins.clone(), query.clone())
    }

    /// Whether a subscriber or another proxy follows the feed.
    fn is_followed(&self) -> bool {
        Arc::strong_count(&self.feed) > 1
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut pins = self.0.lock();
        if *pins.entry(self.1.clone()).and_modify(|count| *count -= 1).or_default() == 0 {
            pins.remove(&self.1);
        }
    }
}
