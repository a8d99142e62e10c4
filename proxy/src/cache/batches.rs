//! Misses that arrive together.
//!
//! A *batch* is one planned fetch. A query set joins a batch that has all its queries. It gets a
//! batch of its own if it overlaps none. Otherwise it joins the next, which is planned once those
//! before it are in the cache. The sets that wait for a batch drive it, so it is dropped when the
//! last of them leaves.

use std::sync::Arc;
use std::time::Duration;

use ahash::AHashSet;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared, join_all};
use minview_protocol::Result;
use minview_views::Query;
use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::fetch::{AnswerSet, Fetcher};
use super::views::{Demands, Planned};

/// The longest that a batch waits for those before it. One slow query must not hold up all that it
/// overlaps.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
/// With more pairs of queries than this, an overlap is taken for granted.
const MAX_PAIRS: usize = 256;
const MAX_QUERIES: usize = 2000;

type Outcome = BoxFuture<'static, Result<Arc<AnswerSet>>>;

#[derive(Default)]
pub(super) struct Batches(Mutex<Vec<Batch>>);

#[derive(Clone)]
struct Batch {
    contents: Arc<Mutex<Contents>>,
    /// A fetch for many documents has none to share.
    outcome: Option<WeakShared<Outcome>>,
    /// Cancelled when it has ended, failed or been dropped.
    over: CancellationToken,
}

struct Contents {
    queries: Vec<Query>,
    distinct: AHashSet<Query>,
    demands: Demands,
    has_started: bool,
}

/// One fetch for many documents. It is over when this is dropped.
pub(super) struct Claim {
    batch: Batch,
    _over: DropGuard,
}

impl Claim {
    pub(super) fn new(queries: &[Query], demands: Demands) -> Self {
        let over = CancellationToken::new();
        let contents = Arc::new(Mutex::new(Contents::new(queries, demands, true)));
        Self {
            _over: over.clone().drop_guard(),
            batch: Batch {
                contents,
                outcome: None,
                over,
            },
        }
    }
}

impl Batch {
    fn outcome(&self) -> Option<Shared<Outcome>> {
        self.outcome.as_ref()?.upgrade()
    }
}

impl Contents {
    fn new(queries: &[Query], demands: Demands, has_started: bool) -> Self {
        let mut contents = Self {
            queries: Vec::new(),
            distinct: AHashSet::new(),
            demands,
            has_started,
        };
        contents.add(queries, demands);
        contents
    }

    fn add(&mut self, queries: &[Query], demands: Demands) {
        self.queries.extend(
            queries
                .iter()
                .filter(|query| self.distinct.insert((*query).clone()))
                .cloned(),
        );
        self.demands = self.demands.and(demands);
    }

    fn covers(&self, queries: &[Query], demands: Demands) -> bool {
        self.demands.and(demands) == self.demands
            && queries.iter().all(|query| self.distinct.contains(query))
    }

    fn may_overlap(&self, queries: &[Query]) -> bool {
        self.queries.len() * queries.len() > MAX_PAIRS
            || self
                .queries
                .iter()
                .any(|ours| queries.iter().any(|theirs| ours.may_overlap(theirs)))
    }
}

impl Batches {
    /// Makes later misses wait for `claim`. It fails with the end of a batch that overlaps
    /// `queries`.
    pub(super) fn claim(&self, claim: &Claim, queries: &[Query]) -> Result<(), CancellationToken> {
        let mut batches = self.0.lock();
        batches.retain(|batch| !batch.over.is_cancelled());
        if let Some(batch) = batches
            .iter()
            .find(|batch| batch.contents.lock().may_overlap(queries))
        {
            return Err(batch.over.clone());
        }
        batches.push(claim.batch.clone());
        Ok(())
    }

    /// Finds a batch for `queries`, and says whether it may carry others too. `planned` is their
    /// plan alone.
    pub(super) fn join(
        &self,
        fetcher: &Fetcher,
        queries: &[Query],
        demands: Demands,
        planned: Planned,
    ) -> (Shared<Outcome>, bool) {
        let mut batches = self.0.lock();
        batches.retain(|batch| !batch.over.is_cancelled());
        let covering = batches
            .iter()
            .filter(|batch| batch.contents.lock().covers(queries, demands));
        if let Some(outcome) = covering.rev().find_map(Batch::outcome) {
            return (outcome, true);
        }
        let overlapping = batches
            .iter()
            .filter(|batch| batch.contents.lock().may_overlap(queries));
        let before: Vec<CancellationToken> = overlapping
            .clone()
            .map(|batch| batch.over.clone())
            .collect();
        for batch in overlapping.rev() {
            let mut contents = batch.contents.lock();
            if let Some(outcome) = batch
                .outcome()
                .filter(|_| !contents.has_started && contents.queries.len() < MAX_QUERIES)
            {
                contents.add(queries, demands);
                return (outcome, true);
            }
        }
        let waits = !before.is_empty();
        let contents = Contents::new(queries, demands, !waits);
        let planned = Some(planned).filter(|planned| {
            !waits
                && contents.queries.len() == queries.len()
                && !fetcher.views.has_learned_since(planned)
        });
        let contents = Arc::new(Mutex::new(contents));
        let over = CancellationToken::new();
        let outcome = run(
            fetcher.clone(),
            contents.clone(),
            before,
            planned,
            over.clone().drop_guard(),
        )
        .boxed()
        .shared();
        batches.extend(outcome.downgrade().map(|outcome| Batch {
            contents,
            outcome: Some(outcome),
            over,
        }));
        (outcome, waits)
    }
}

/// Waits for the batches `before`, and then fetches all that has joined by then.
async fn run(
    fetcher: Fetcher,
    contents: Arc<Mutex<Contents>>,
    before: Vec<CancellationToken>,
    planned: Option<Planned>,
    _over: DropGuard,
) -> Result<Arc<AnswerSet>> {
    // After this long it goes ahead without them.
    let _ = tokio::time::timeout(
        PATIENCE,
        join_all(before.iter().map(CancellationToken::cancelled)),
    )
    .await;
    let (queries, demands) = {
        let mut contents = contents.lock();
        contents.has_started = true;
        (contents.queries.as_slice().into(), contents.demands)
    };
    fetcher.fetch(queries, demands, planned).await.map(Arc::new)
}
