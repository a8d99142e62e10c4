//! Keeping the memory within `--cache-size`.
//!
//! The views of all documents are [ordered by use](Usage), each weighed at the bytes that it added.
//! Views share subtrees, so dropping one may free less than its weight. Eviction therefore goes in
//! rounds, and measures after each.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use ahash::AHashMap;
use minview_server::Memory;
use minview_views::Query;
use parking_lot::{Mutex, RwLock};

use crate::usage::Usage;

/// Subscribers need this much, however small the cache.
const LEAST_SERVER_MEMORY: usize = 1 << 20;
/// In a cache that is full of views, the last seconds of feed history may take one part in this
/// many, for the fetches in flight and the subscribers that need them.
const SHARE_OF_FRESH_HISTORY: usize = 32;
const MAX_ROUNDS: usize = 64;

pub(crate) type HolderId = u64;

/// The views of one document.
pub(crate) trait Holder: Send + Sync {
    /// Drops these views, which come with their sizes, but for those that subscribers need, and frees the nodes that no view
    /// holds.
    fn evict(&self, views: Vec<(Query, usize)>);
}

pub(crate) struct Budget {
    pub(crate) size: usize,
    pub(crate) server: Arc<Memory>,
    usage: Mutex<Usage<(HolderId, Query)>>,
    /// Making room starts past this. It is above `size` while subscribed views alone fill the
    /// cache.
    threshold: AtomicUsize,
    making_room: Mutex<()>,
    holders: RwLock<AHashMap<HolderId, Weak<dyn Holder>>>,
    next_id: AtomicU64,
    /// The bytes that all holders have said they hold.
    held: AtomicUsize,
}

impl Budget {
    pub(crate) fn new(size: usize) -> Self {
        let server = Memory::new((size / 2).max(LEAST_SERVER_MEMORY));
        Self {
            size,
            server,
            usage: Mutex::default(),
            threshold: size.into(),
            making_room: Mutex::default(),
            holders: RwLock::default(),
            next_id: AtomicU64::new(0),
            held: AtomicUsize::new(0),
        }
    }

    /// The bytes of all views, feeds, deltas, queues and ready replies.
    pub(crate) fn used(&self) -> usize {
        self.server.used() + self.held.load(Ordering::Relaxed)
    }

    /// The same without the feed history that must give way to views.
    fn needed(&self) -> usize {
        let spare = self.server.claimed().saturating_sub(self.history_reserve());
        self.used().saturating_sub(spare)
    }

    fn history_reserve(&self) -> usize {
        self.size / SHARE_OF_FRESH_HISTORY
    }

    pub(crate) fn register(&self, holder: Weak<dyn Holder>) -> HolderId {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        self.holders.write().insert(id, holder);
        id
    }

    pub(crate) fn unregister(&self, holder: HolderId) {
        self.holders.write().remove(&holder);
    }

    /// Notes that a holder has `after` bytes in place of `before`.
    pub(crate) fn resize(&self, before: usize, after: usize) {
        self.held
            .fetch_add(after.wrapping_sub(before), Ordering::Relaxed);
    }

    pub(crate) fn add(&self, holder: HolderId, query: Query, bytes: usize) {
        self.usage.lock().add((holder, query), bytes);
    }

    /// Notes a use of a view, held or not, and returns how often it has been used of late.
    pub(crate) fn touch(&self, holder: HolderId, query: &Query) -> u8 {
        self.usage.lock().touch(&(holder, query.clone()))
    }

    pub(crate) fn note_packed(&self, holder: HolderId, query: &Query, bytes: usize) {
        self.usage
            .lock()
            .note_packed(&(holder, query.clone()), bytes);
    }

    /// Makes a view one of the last to be evicted, until it has gone unused for a while.
    pub(crate) fn favour(&self, holder: HolderId, query: &Query) {
        self.usage.lock().favour(&(holder, query.clone()));
    }

    pub(crate) fn remove(&self, holder: HolderId, query: &Query) {
        self.usage.lock().remove(&(holder, query.clone()));
    }

    /// If too much is held, frees a little more than the excess, as each round copies what stays.
    /// Feed history goes before any view. It takes the locks of feeds and caches, so call it on a
    /// blocking thread that holds none.
    pub(crate) fn make_room(&self) {
        let beside_views = self.size.saturating_sub(self.held.load(Ordering::Relaxed));
        self.server.confine(beside_views, self.history_reserve());
        self.server.make_room();
        let is_over = || self.needed() > self.threshold.load(Ordering::Relaxed);
        if !is_over() {
            return;
        }
        let _turn = self.making_room.lock();
        if !is_over() {
            return;
        }
        let goal = self.size - self.size / 8;
        // What updates have left behind goes first, as that costs no view.
        let all: Vec<HolderId> = self.holders.read().keys().copied().collect();
        self.evict(all.into_iter().map(|holder| (holder, Vec::new())).collect());
        let room = goal.saturating_sub(self.server.used());
        let mut views = self.usage.lock().order_of_eviction(room).into_iter();
        for _ in 0..MAX_ROUNDS {
            let excess = self.needed().saturating_sub(goal);
            if excess == 0 || views.len() == 0 {
                break;
            }
            let mut by_holder = AHashMap::<HolderId, Vec<(Query, usize)>>::new();
            let mut to_free = excess.max(self.size / 32);
            while to_free > 0
                && let Some(((holder, query), bytes)) = views.next()
            {
                by_holder.entry(holder).or_default().push((query, bytes));
                to_free = to_free.saturating_sub(bytes);
            }
            self.evict(by_holder);
        }
        let left = self.needed();
        let threshold = if left > goal { left + left / 8 } else { 0 };
        self.threshold
            .store(threshold.max(self.size), Ordering::Relaxed);
    }

    fn evict(&self, by_holder: AHashMap<HolderId, Vec<(Query, usize)>>) {
        for (id, views) in by_holder {
            let holder = self.holders.read().get(&id).and_then(Weak::upgrade);
            if let Some(holder) = holder {
                holder.evict(views);
            }
        }
    }
}
