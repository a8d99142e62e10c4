//! All that the proxy has for one document.

mod batches;
mod earlier;
mod fetch;
mod freshness;
mod many;
mod pins;
mod timing;
mod unsaved;
mod views;

use std::sync::Arc;

use batches::Batches;
use fetch::{Fetcher, Lookup};
pub(crate) use fetch::{outcome_of, unanswered};
use freshness::Freshness;
pub(crate) use many::answer_each;
use minview_link::feed::{Event, EventKind};
use minview_protocol::blocking;
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use minview_server::{Answers, QuerySet};
use minview_views::Query;
use parking_lot::Mutex;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
pub(crate) use views::{Planned, Update, Views};

use crate::context::Context;

/// How a cache hears of new versions.
#[derive(Clone, Default)]
pub(crate) enum Following {
    /// It does not, so it must not be used.
    #[default]
    Not,
    /// The shared feed covers it by a pattern.
    ByPattern,
    /// The shared feed covers it by its name.
    ByName,
    /// A task reads a feed of its own. This tells when that has started, and drops it when
    /// cancelled.
    Alone(watch::Receiver<Option<Result<()>>>, CancellationToken),
    /// That task has ended for lack of use. The next request starts another.
    Paused,
}

/// A larger event would hold up the feed for too long.
const MAX_WHOLE_EVENT: usize = 256 << 10;
const WAIT_FOR_WHOLE_EVENT: Duration = Duration::from_secs(3);

pub(crate) struct DocumentCache {
    pub(crate) views: Arc<Views>,
    pub(crate) freshness: Arc<Freshness>,
    pub(crate) following: Mutex<Following>,
    /// When a request last came for it alone.
    pub(crate) used: Mutex<Instant>,
    /// Held while its file is read.
    pub(crate) loading: tokio::sync::Mutex<()>,
    fetcher: Fetcher,
    batches: Batches,
}

impl DocumentCache {
    pub(crate) fn new(name: &DocumentName, context: &Arc<Context>) -> Self {
        let views = Views::new(name.clone(), context.clone());
        let freshness = Arc::new(Freshness::new(views.clone()));
        Self {
            following: Mutex::default(),
            used: Mutex::new(Instant::now()),
            loading: Default::default(),
            fetcher: Fetcher {
                views: views.clone(),
                freshness: freshness.clone(),
            },
            batches: Batches::default(),
            views,
            freshness,
        }
    }

    /// Whether it has been brought up to date, and is kept so.
    pub(crate) fn is_followed(&self) -> bool {
        let is_followed = match &*self.following.lock() {
            Following::ByPattern | Following::ByName => true,
            Following::Alone(start, _) => matches!(*start.borrow(), Some(Ok(()))),
            Following::Not | Following::Paused => false,
        };
        is_followed && !self.views.feed.is_closed()
    }

    /// Whether a subscriber or another proxy reads the feed here.
    pub(crate) fn has_readers(&self) -> bool {
        Arc::strong_count(&self.views.feed) > 1
    }

    /// Moves on to the next version.
    pub(crate) async fn apply(&self, event: Event) -> Result<()> {
        let event = self.whole_if_better(event).await?;
        let views = self.views.clone();
        blocking(move || {
            views.apply(event, true);
            Ok(())
        })
        .await
    }

    /// An outline drops the views that it touches, where the whole event could patch them.
    async fn whole_if_better(&self, event: Event) -> Result<Event> {
        let EventKind::Revised {
            size: Some(size @ ..=MAX_WHOLE_EVENT),
            ..
        } = event.kind
        else {
            return Ok(event);
        };
        let views = self.views.clone();
        let (is_wanted, event) =
            blocking(move || Ok((views.wants_whole(&event.operations, size), event))).await?;
        if !is_wanted {
            return Ok(event);
        }
        let whole = self
            .views
            .context
            .origin
            .feed
            .whole_event(&self.views.name, self.views.feed.head());
        match tokio::time::timeout(WAIT_FOR_WHOLE_EVENT, whole).await {
            Ok(Ok(whole)) if whole.stamp == event.stamp => whole.with_lean_form(event.kind),
            _ => Ok(event),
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
        self.answer_during(set, outage).await
    }

    /// During an `outage` it gives only what is cached, and marks that as stale.
    pub(crate) async fn answer_during(
        &self,
        set: &QuerySet,
        outage: Option<Problem>,
    ) -> Result<Answers> {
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
