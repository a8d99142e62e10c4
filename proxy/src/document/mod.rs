//! All that the proxy has for one document.

mod batches;
mod earlier;
mod fetch;
mod follow;
mod freshness;
mod pins;
mod rewriter;
mod views;

use std::sync::Arc;

use batches::Batches;
pub(crate) use fetch::outcome_of;
use fetch::{Fetcher, Lookup};
use follow::Follower;
use freshness::Freshness;
use minview_protocol::{DocumentName, Result, Stamp};
use minview_server::{Answers, QuerySet};
use minview_views::Query;
use tokio_util::sync::CancellationToken;
pub(crate) use views::{Planned, Views};

use crate::context::Context;

pub(crate) struct DocumentCache {
    pub(crate) views: Arc<Views>,
    pub(crate) freshness: Arc<Freshness>,
    pub(crate) follower: Follower,
    fetcher: Fetcher,
    batches: Batches,
}

impl DocumentCache {
    pub(crate) fn new(
        name: &DocumentName,
        context: &Arc<Context>,
        stop: CancellationToken,
    ) -> Self {
        let views = Views::new(name.clone(), context.clone());
        let freshness = Arc::new(Freshness::new(views.clone()));
        Self {
            follower: Follower::new(views.clone(), freshness.clone(), stop),
            fetcher: Fetcher {
                views: views.clone(),
                freshness: freshness.clone(),
            },
            batches: Batches::default(),
            views,
            freshness,
        }
    }

    pub(crate) async fn answer(&self, set: &QuerySet) -> Result<Answers> {
        let stale_if_error = self.views.context.config.stale_if_error;
        let outage = match self.freshness.catch_up(set).await {
            Err(problem)
                if problem.is_outage()
                    && stale_if_error
                    && self.freshness.may_be_stale_for(set) =>
            {
                Some(problem)
            }
            outcome => outcome.map(|()| None)?,
        };
        let queries: Arc<[Query]> = set.queries.as_slice().into();
        let order = set.order;
        let mut may_share = true;
        loop {
            let planned = match self.fetcher.look_up(queries.clone(), order).await? {
                Lookup::Answered(answered) => {
                    return Ok(answered.answers_to(&queries, outage.is_some()));
                }
                Lookup::Missed(planned) => outage.clone().map_or(Ok(planned), Err)?,
            };
            if !may_share {
                return Ok(self
                    .fetcher
                    .fetch(queries.clone(), order, Some(planned))
                    .await?
                    .answers_to(&queries, false));
            }
            let needed = planned.stamp;
            let (outcome, is_shared) = self.batches.join(&self.fetcher, &queries, order, planned);
            match outcome.await {
                Ok(answered)
                    if !is_shared
                        || answered.stamp == needed
                        || self.has_in_order(needed, answered.stamp) =>
                {
                    return Ok(answered.answers_to(&queries, false));
                }
                // The batch started before a version that this set must see. Its views are cached
                // now.
                Ok(_) => {}
                // It may be the fault of another set's query.
                Err(problem) if is_shared && (!problem.is_outage() || problem.limit.is_some()) => {
                    may_share = false
                }
                Err(problem) => return Err(problem),
            }
        }
    }

    fn has_in_order(&self, earlier: Stamp, later: Stamp) -> bool {
        self.views
            .feed
            .since(earlier)
            .is_some_and(|events| events.iter().any(|event| event.stamp == later))
    }
}
