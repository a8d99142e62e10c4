//! Views of past versions. They never change, so they need no upkeep.

use std::sync::Arc;
use std::time::Duration;

use minview_adapters::KeepsHistory;
use minview_link::Limits;
use minview_protocol::wire::{Outcome, When};
use minview_protocol::{Caller, DocumentName, Result, Stamp, blocking};
use minview_server::{Answers, Report};
use minview_views::{Cache, Lacks, Order, Query, Rebuilt, Supply};
use tokio::time::Instant;

use crate::cache::{Views, unanswered};

/// It is locked while views are fetched, so that none is fetched twice. With its size when last
/// stored.
type Entry = (Arc<tokio::sync::Mutex<Cache>>, usize);

/// How many versions' stamps are remembered.
const MAX_STAMPS: u64 = 10_000;

/// Its clones share their views.
#[derive(Clone)]
pub(crate) struct PastViews {
    views: moka::sync::Cache<(DocumentName, Stamp), Entry>,
    stamps: moka::sync::Cache<(DocumentName, u64), Found>,
}

/// What the origin said that a version stands for.
#[derive(Clone)]
struct Found {
    stamp: Stamp,
    asked: Instant,
    /// The stream of news that was open then.
    stream: u64,
}

impl PastViews {
    pub(crate) fn new(max_bytes: u64) -> Self {
        let builder = moka::sync::Cache::builder()
            .max_capacity(max_bytes)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        let weigh = |_: &_, (_, size): &Entry| u32::try_from(size + 1024).unwrap_or(u32::MAX);
        Self {
            views: builder.weigher(weigh).build(),
            stamps: moka::sync::Cache::new(MAX_STAMPS),
        }
    }

    /// The state that `when` stands for.
    ///
    /// A version can only come to stand for another state, or for none, if the origin restarts or
    /// its time to keep it runs out. So the answer is reused while the same `stream` of news is
    /// open, for up to `max_age`.
    pub(crate) async fn stamp(
        &self,
        origin: &dyn KeepsHistory,
        name: &DocumentName,
        when: When,
        stream: Option<u64>,
        max_age: Duration,
    ) -> Result<Stamp> {
        let (When::Version(version), Some(stream)) = (when, stream) else {
            return origin.stamp(name, when).await;
        };
        let key = (name.clone(), version);
        let holds = |found: &Found| found.stream == stream && found.asked.elapsed() < max_age;
        if let Some(found) = self.stamps.get(&key).filter(holds) {
            return Ok(found.stamp);
        }
        let asked = Instant::now();
        let stamp = origin.stamp(name, when).await?;
        self.stamps.insert(
            key,
            Found {
                stamp,
                asked,
                stream,
            },
        );
        Ok(stamp)
    }

    /// What is fetched is compressed against the views of the `present`, if there are any.
    pub(crate) async fn answer(
        &self,
        origin: &dyn KeepsHistory,
        (name, stamp): (&DocumentName, Stamp),
        (queries, lacks): (Vec<Query>, Option<Lacks>),
        present: Option<Arc<Views>>,
        limits: &Limits,
    ) -> Result<Answers> {
        let key = (name.clone(), stamp);
        let (shared, _) = self.views.get_with(key.clone(), Entry::default);
        let cache = shared.clone().lock_owned().await;
        let (plan, mut cache) = blocking(move || {
            let mut plan = match lacks {
                Some(lacks) => cache.plan_lacking(&queries, Order::Document, lacks),
                None => cache.plan_with_paths(&queries),
            };
            present.inspect(|present| present.offer_as_base(&mut plan));
            Ok((Arc::new(plan), cache))
        })
        .await?;
        let is_miss = plan.wanted().next().is_some();
        let fetch = async {
            if is_miss {
                origin.fetch_past(name, &plan, stamp).await
            } else {
                Ok(Supply::default())
            }
        };
        let (supply, origin_bytes) = Caller::current().metered(fetch).await;
        let supply = supply?;
        let rebuild = move |stop: &_| {
            let Rebuilt {
                answers,
                excerpt,
                learned,
                ..
            } = Arc::unwrap_or_clone(plan)
                .rebuild(supply, Some(stop))
                .map_err(unanswered)?;
            cache.learn(learned, []);
            Ok((answers, excerpt, cache.memory_size()))
        };
        let (answers, document, size) = limits.evaluate(rebuild).await?;
        self.views.insert(key, (shared, size));
        self.views.run_pending_tasks();
        let outcome = if is_miss { Outcome::Miss } else { Outcome::Hit };
        let report = Report {
            family: None,
            outcome,
            reason: is_miss.then_some("past"),
            origin_bytes,
            is_stale: false,
        };
        Ok(Answers {
            stamp,
            answers,
            document,
            report: Some(report),
        })
    }
}
