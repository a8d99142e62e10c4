//! Misses that arrive together.
//!
//! A *flight* is one planned fetch. A query set rides on a flight that has all its queries. It gets a flight of its own
//! if it overlaps none. Otherwise it boards the next, which is planned once those before it have landed in the cache.
//! The riders drive a flight, so it is dropped when the last of them leaves.

use std::sync::Arc;
use std::time::Duration;

use ahash::AHashSet;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared, join_all};
use minview_protocol::Result;
use minview_views::{Order, Query};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::answer::Landed;
use super::{Planned, Site};

/// The longest that a flight waits for those before it. One slow query must not hold up all that it overlaps.
const PATIENCE: Duration = Duration::from_secs(5);
/// With more pairs of queries than this, an overlap is taken for granted.
const MAX_PAIRS: usize = 256;
const MAX_BOARDING: usize = 2000;

type Landing = BoxFuture<'static, Result<Arc<Landed>>>;

#[derive(Default)]
pub(super) struct Flights(Mutex<Vec<Flight>>);

struct Flight {
    manifest: Arc<Mutex<Manifest>>,
    landing: WeakShared<Landing>,
    /// Cancelled when it has landed, failed or been dropped.
    over: CancellationToken,
}

struct Manifest {
    queries: Vec<Query>,
    distinct: AHashSet<Query>,
    order: Order,
    has_left: bool,
}

impl Manifest {
    fn add(&mut self, queries: &[Query], order: Order) {
        self.queries.extend(queries.iter().filter(|query| self.distinct.insert((*query).clone())).cloned());
        self.order = self.order.max(order);
    }

    fn covers(&self, queries: &[Query], order: Order) -> bool {
        self.order >= order && queries.iter().all(|query| self.distinct.contains(query))
    }

    fn may_overlap(&self, queries: &[Query]) -> bool {
        self.queries.len() * queries.len() > MAX_PAIRS
            || self.queries.iter().any(|ours| queries.iter().any(|theirs| ours.may_overlap(theirs)))
    }
}

impl Site {
    /// Finds a flight for `queries`, and says whether it may carry others too. `planned` is their plan alone.
    pub(super) fn board(
        self: &Arc<Self>,
        queries: &[Query],
        order: Order,
        planned: Planned,
    ) -> (Shared<Landing>, bool) {
        let mut flights = self.flights.0.lock();
        flights.retain(|flight| !flight.over.is_cancelled());
        let covering = flights.iter().filter(|flight| flight.manifest.lock().covers(queries, order));
        if let Some(landing) = covering.rev().find_map(|flight| flight.landing.upgrade()) {
            return (landing, true);
        }
        let overlapping = flights.iter().filter(|flight| flight.manifest.lock().may_overlap(queries));
        let before: Vec<CancellationToken> = overlapping.clone().map(|flight| flight.over.clone()).collect();
        for flight in overlapping.rev() {
            let mut manifest = flight.manifest.lock();
            if let Some(landing) =
                flight.landing.upgrade().filter(|_| !manifest.has_left && manifest.queries.len() < MAX_BOARDING)
            {
                manifest.add(queries, order);
                return (landing, true);
            }
        }
        let waits = !before.is_empty();
        let mut manifest = Manifest { queries: Vec::new(), distinct: AHashSet::new(), order, has_left: !waits };
        manifest.add(queries, order);
        let planned = Some(planned)
            .filter(|planned| !waits && manifest.queries.len() == queries.len() && !self.has_learned_since(planned));
        let (manifest, over) = (Arc::new(Mutex::new(manifest)), CancellationToken::new());
        let landing = self.clone().fly(manifest.clone(), before, planned, over.clone().drop_guard()).boxed().shared();
        flights.extend(landing.downgrade().map(|landing| Flight { manifest, landing, over }));
        (landing, waits)
    }

    async fn fly(
        self: Arc<Self>,
        manifest: Arc<Mutex<Manifest>>,
        before: Vec<CancellationToken>,
        planned: Option<Planned>,
        _over: tokio_util::sync::DropGuard,
    ) -> Result<Arc<Landed>> {
        let _out_of_patience =
            tokio::time::timeout(PATIENCE, join_all(before.iter().map(CancellationToken::cancelled))).await;
        let (queries, order) = {
            let mut manifest = manifest.lock();
            manifest.has_left = true;
            (manifest.queries.as_slice().into(), manifest.order)
        };
        self.fetch(queries, order, planned).await.map(Arc::new)
    }
}
