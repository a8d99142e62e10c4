//! Keeping the memory within `--cache-size`.
//!
//! moka orders the views of all documents by use, each weighed at the bytes that it added. Views share subtrees, so
//! dropping one may free less than its weight. Eviction therefore goes in rounds, and measures after each.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use ahash::AHashMap;
use minview_protocol::server::Memory;
use minview_views::Query;
use moka::notification::RemovalCause;
use parking_lot::Mutex;

use crate::Shared;
use crate::site::Site;

/// Weights are in these, as moka's have 32 bits.
const UNIT: usize = 256;
/// Subscribers need this much, however small the cache.
const LEAST_SERVER_MEMORY: usize = 1 << 20;
const MAX_ROUNDS: usize = 64;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Entry {
    /// With the id of its site.
    View(u64, Query),
    /// Put in for a moment, to push out views of as much weight.
    Ballast,
}

type Evicted = Vec<(u64, Query, u32)>;

pub(crate) struct Budget {
    pub(crate) size: usize,
    pub(crate) server: Arc<Memory>,
    by_use: moka::sync::Cache<Entry, u32, ahash::RandomState>,
    /// What moka has let go, and the sites still have.
    evicted: Arc<Mutex<Evicted>>,
    /// Making room starts past this. It is above `size` while subscribed views alone fill the cache.
    threshold: AtomicUsize,
    making_room: Mutex<()>,
}

impl Budget {
    pub(crate) fn new(size: usize) -> Self {
        let evicted = Arc::<Mutex<Evicted>>::default();
        let sink = evicted.clone();
        let by_use = moka::sync::Cache::builder()
            .max_capacity(units(size).into())
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .weigher(|_, weight| *weight)
            .eviction_listener(move |entry: Arc<Entry>, weight, cause| {
                if let (Entry::View(site, query), RemovalCause::Size) = (&*entry, cause) {
                    sink.lock().push((*site, query.clone(), weight));
                }
            })
            .build_with_hasher(Default::default());
        let server = Memory::new((size / 2).max(LEAST_SERVER_MEMORY));
        Self { size, server, by_use, evicted, threshold: size.into(), making_room: Mutex::default() }
    }

    /// The bytes of all views, feeds, deltas, queues and ready replies.
    pub(crate) fn used(&self, sites: &[Arc<Site>]) -> usize {
        self.server.used() + sites.iter().map(|site| site.memory_size()).sum::<usize>()
    }

    pub(crate) fn add(&self, site: u64, query: Query, bytes: usize) {
        self.by_use.insert(Entry::View(site, query), units(bytes));
    }

    pub(crate) fn touch(&self, site: u64, query: &Query) {
        self.by_use.get(&Entry::View(site, query.clone()));
    }

    pub(crate) fn remove(&self, site: u64, query: &Query) {
        self.by_use.invalidate(&Entry::View(site, query.clone()));
    }

    /// Lets go of the views that were used least lately, up to about this weight.
    fn push_out(&self, bytes: usize) -> Evicted {
        self.by_use.run_pending_tasks();
        let (capacity, held) = (units(self.size), self.by_use.weighted_size() as u32);
        self.by_use.insert(Entry::Ballast, capacity.saturating_sub(held).saturating_add(units(bytes)).min(capacity));
        self.by_use.run_pending_tasks();
        self.by_use.invalidate(&Entry::Ballast);
        std::mem::take(&mut self.evicted.lock())
    }
}

impl Shared {
    /// If too much is held, frees a little more than the excess, as each round copies what stays. It blocks.
    pub(crate) fn make_room(&self) {
        let (budget, sites) = (&self.budget, self.all_sites());
        let is_over = || budget.used(&sites) > budget.threshold.load(Ordering::Relaxed);
        let Some(_turn) = is_over().then(|| budget.making_room.lock()).filter(|_| is_over()) else { return };
        let (goal, mut spared) = (budget.size - budget.size / 8, Vec::new());
        for round in 0..MAX_ROUNDS {
            let Some(excess) = budget.used(&sites).checked_sub(goal).filter(|&excess| excess > 0) else { break };
            // The first round only frees what updates have left behind.
            let mut evicted = AHashMap::<u64, Vec<_>>::new();
            for (site, query, weight) in
                if round > 0 { budget.push_out(excess.max(budget.size / 32)) } else { Vec::new() }
            {
                evicted.entry(site).or_default().push((query, weight));
            }
            if round > 0 && evicted.is_empty() {
                break;
            }
            for site in &sites {
                let pinned = site.evict(evicted.remove(&site.id).unwrap_or_default());
                spared.extend(pinned.into_iter().map(|(query, weight)| (Entry::View(site.id, query), weight)));
            }
        }
        spared.into_iter().for_each(|(entry, weight)| budget.by_use.insert(entry, weight));
        let left = budget.used(&sites);
        budget.threshold.store(if left > goal { left + left / 8 } else { 0 }.max(budget.size), Ordering::Relaxed);
    }
}

fn units(bytes: usize) -> u32 {
    bytes.div_ceil(UNIT).try_into().unwrap_or(u32::MAX)
}
