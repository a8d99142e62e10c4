//! All that the proxy has for one document.

mod batches;
mod earlier;
mod fetch;
mod file;
mod many;
mod pins;
mod timing;
mod unsaved;
mod views;
mod widening;

use std::sync::Arc;

use batches::Batches;
use fetch::{Fetcher, Lookup};
pub(crate) use fetch::{outcome_of, unanswered};
use file::FileState;
pub(crate) use many::answer_each;
use minview_link::feed::{Event, EventKind};
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use minview_server::{Answers, QuerySet};
use minview_views::Query;
pub(crate) use views::{Demands, Planned, Update, Views};
pub(crate) use widening::{FamilyMetrics, Widening};

use crate::context::Context;

/// The whole form of a larger event is not fetched. The views that it touches are, when asked for.
const MAX_WHOLE_EVENT: usize = 256 << 10;

/// The views of one document and its fetches, from its first state until it is deleted.
///
/// It answers at the head of its feed. Whether that is recent enough is for the
/// [`Follower`](crate::follow::Follower) to say, which also applies each event to it.
pub(crate) struct DocumentCache {
    pub(crate) views: Arc<Views>,
    fetcher: Fetcher,
    batches: Batches,
    file_state: FileState,
}

impl DocumentCache {
    pub(crate) fn new(name: &DocumentName, context: &Arc<Context>) -> Self {
        let views = Views::new(name.clone(), context.clone());
        Self {
            fetcher: Fetcher {
                views: views.clone(),
            },
            batches: Batches::default(),
            file_state: FileState::default(),
            views,
        }
    }

    /// Whether it has been given a state.
    pub(crate) fn has_had_document(&self) -> bool {
        self.views.feed.head() != Stamp::default()
    }

    /// Whether it has a state, and that is no deletion.
    pub(crate) fn is_live(&self) -> bool {
        self.has_had_document() && !self.views.feed.is_closed()
    }

    /// Whether a subscriber or another proxy reads the feed here.
    pub(crate) fn has_readers(&self) -> bool {
        Arc::strong_count(&self.views.feed) > 1
    }

    /// Whether an outline would drop views that the whole event could patch. It takes the lock of
    /// the views, so call it on a blocking thread.
    pub(crate) fn wants_whole(&self, event: &Event) -> bool {
        match event.kind {
            EventKind::Revised {
                size: Some(size @ ..=MAX_WHOLE_EVENT),
                ..
            } => self.views.wants_whole(&event.operations, size),
            _ => false,
        }
    }

    /// During an `outage` it gives only what is cached, and marks that as stale.
    pub(crate) async fn answer(&self, set: &QuerySet, outage: Option<Problem>) -> Result<Answers> {
        let queries: Arc<[Query]> = set.queries.as_slice().into();
        let demands = Demands::of(set);
        let mut may_share = true;
        // They keep the views that came back from the disk until the set is answered.
        let mut pins = None;
        loop {
            let planned = match self.fetcher.look_up(queries.clone(), demands).await? {
                Lookup::Answered(answered) => {
                    return Ok(answered.answers_to(&queries, outage.is_some()));
                }
                Lookup::Missed(planned) if pins.is_none() && self.views.has_shelves() => {
                    pins = Some(
                        self.views
                            .recall(planned.plan.wanted().cloned().collect())
                            .await?,
                    );
                    continue;
                }
                Lookup::Missed(planned) => outage.clone().map_or(Ok(planned), Err)?,
            };
            if !may_share {
                return Ok(self
                    .fetcher
                    .fetch(queries.clone(), demands, Some(planned))
                    .await?
                    .answers_to(&queries, false));
            }
            let needed = planned.stamp;
            let (outcome, is_shared) = self.batches.join(&self.fetcher, &queries, demands, planned);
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
