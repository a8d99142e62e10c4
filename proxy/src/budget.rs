//! Keeping the memory within `--cache-size`.
//!
//! moka orders the views of all documents by use, each weighed at the bytes that it added. Views
//! share subtrees, so dropping one may free less than its weight. Eviction therefore goes in
//! rounds, and measures after each.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use ahash::AHashMap;
use minview_server::Memory;
use minview_views::Query;
use moka::notification::RemovalCause;
use parking_lot::{Mutex, RwLock};

/// Weights are in these, as moka's have 32 bits.
const UNIT: usize = 256;
/// Subscribers need this much, however small the cache.
const LEAST_SERVER_MEMORY: usize = 1 << 20;
const MAX_ROUNDS: usize = 64;

pub(crate) type HolderId = u64;

/// The views of one document.
pub(crate) trait Holder: Send + Sync {
    /// Drops views and frees their nodes. It gives back those that subscribers need, each with its
    /// weight.
    fn evict(&self, views: Vec<(Query, u32)>) -> Vec<(Query, u32)>;
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    View(HolderId, Query),
    /// Put in for a moment, to push out views of as much weight.
    Ballast,
}

type Evicted = Vec<(HolderId, Query, u32)>;

pub(crate) struct Budget {
    pub(crate) size: usize,
    pub(crate) server: Arc<Memory>,
    by_use: moka::sync::Cache<Key, u32, ahash::RandomState>,
    /// What moka has let go, and the holders still have.
    evicted: Arc<Mutex<Evicted>>,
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
        let evicted = Arc::<Mutex<Evicted>>::default();
        let sink = evicted.clone();
        let by_use = moka::sync::Cache::builder()
            .max_capacity(units(size).into())
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .weigher(|_, weight| *weight)
            .eviction_listener(move |key: Arc<Key>, weight, cause| {
                if let (Key::View(holder, query), RemovalCause::Size) = (&*key, cause) {
                    sink.lock().push((*holder, query.clone(), weight));
                }
            })
            .build_with_hasher(Default::default());
        let server = Memory::new((size / 2).max(LEAST_SERVER_MEMORY));
        Self {
            size,
            server,
            by_use,
            evicted,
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
        self.by_use.insert(Key::View(holder, query), units(bytes));
    }

    pub(crate) fn touch(&self, holder: HolderId, query: &Query) {
        self.by_use.get(&Key::View(holder, query.clone()));
    }

    pub(crate) fn remove(&self, holder: HolderId, query: &Query) {
        self.by_use.invalidate(&Key::View(holder, query.clone()));
    }

    /// Lets go of the views that were used least lately, up to about this weight.
    fn push_out(&self, bytes: usize) -> Evicted {
        self.by_use.run_pending_tasks();
        let capacity = units(self.size);
        let held = self.by_use.weighted_size() as u32;
        self.by_use.insert(
            Key::Ballast,
            capacity
                .saturating_sub(held)
                .saturating_add(units(bytes))
                .min(capacity),
        );
        self.by_use.run_pending_tasks();
        self.by_use.invalidate(&Key::Ballast);
        std::mem::take(&mut self.evicted.lock())
    }

    /// If too much is held, frees a little more than the excess, as each round copies what stays.
    /// It blocks.
    pub(crate) fn make_room(&self) {
        let is_over = || self.used() > self.threshold.load(Ordering::Relaxed);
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
        let mut spared = self.evict(all.into_iter().map(|holder| (holder, Vec::new())).collect());
        for _ in 0..MAX_ROUNDS {
            let excess = self.used().saturating_sub(goal);
            if excess == 0 {
                break;
            }
            let mut by_holder = AHashMap::<HolderId, Vec<_>>::new();
            for (holder, query, weight) in self.push_out(excess.max(self.size / 32)) {
                by_holder.entry(holder).or_default().push((query, weight));
            }
            if by_holder.is_empty() {
                break;
            }
            spared.extend(self.evict(by_holder));
        }
        for (holder, query, weight) in spared {
            self.by_use.insert(Key::View(holder, query), weight);
        }
        let left = self.used();
        let threshold = if left > goal { left + left / 8 } else { 0 };
        self.threshold
            .store(threshold.max(self.size), Ordering::Relaxed);
    }

    /// It gives back the views that were spared.
    fn evict(&self, by_holder: AHashMap<HolderId, Vec<(Query, u32)>>) -> Evicted {
        let mut spared = Vec::new();
        for (id, views) in by_holder {
            let holder = self.holders.read().get(&id).and_then(Weak::upgrade);
            let kept = holder.map(|holder| holder.evict(views)).unwrap_or_default();
            spared.extend(kept.into_iter().map(|(query, weight)| (id, query, weight)));
        }
        spared
    }
}

fn units(bytes: usize) -> u32 {
    bytes.div_ceil(UNIT).try_into().unwrap_or(u32::MAX)
}
