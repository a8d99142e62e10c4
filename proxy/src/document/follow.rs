//! Following the origin's feed for one document.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use minview_origins::News;
use minview_protocol::client::Backoff;
use minview_protocol::feed::{Event, EventKind};
use minview_protocol::{Caller, Problem, ProblemKind, Result, Stamp, blocking};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::freshness::Freshness;
use super::views::Views;

/// The origin is asked no more often than this for the sake of subscribers, whatever `--ttl` is.
const SHORTEST_POLL: Duration = Duration::from_millis(100);

pub(crate) struct Follower {
    views: Arc<Views>,
    freshness: Arc<Freshness>,
    /// Set once the feed has started, or has failed to.
    start: watch::Sender<Option<Result<()>>>,
    /// Once it is set, the next request opens a new cache.
    is_ending: AtomicBool,
    stop: CancellationToken,
}

impl Follower {
    pub(super) fn new(
        views: Arc<Views>,
        freshness: Arc<Freshness>,
        stop: CancellationToken,
    ) -> Self {
        Self {
            views,
            freshness,
            start: watch::Sender::new(None),
            is_ending: AtomicBool::new(false),
            stop,
        }
    }

    /// Keeps the views current, and returns why it can no longer.
    pub(crate) async fn run(&self) -> Problem {
        tokio::select! {
            problem = self.keep_connected() => problem,
            // Later requests are not those of the client that came first.
            never = Caller::default().scope(self.poll_for_readers()) => match never {},
            () = self.stop.cancelled() => Problem::no_document(&self.views.name),
        }
    }

    /// Waits until the feed has said for the first time that it is current.
    pub(crate) async fn started(&self) -> Result<()> {
        let mut start = self.start.subscribe();
        let outcome = start
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|outcome| outcome.clone());
        outcome.unwrap_or_else(|| Err(Problem::busy("the proxy is stopping")))
    }

    /// Makes [`Self::run`] return.
    pub(crate) fn stop(&self) {
        self.is_ending.store(true, Ordering::Release);
        self.stop.cancel();
    }

    /// Tells all who wait for the feed that nothing more will come.
    pub(crate) fn end(&self, cause: Problem) {
        self.stop();
        self.views.feed.close();
        self.start
            .send_if_modified(|start| start.get_or_insert(Err(cause)).is_err());
    }

    pub(crate) fn is_ending(&self) -> bool {
        self.is_ending.load(Ordering::Acquire)
    }

    /// Whether a subscriber or another proxy reads the feed here.
    pub(crate) fn has_readers(&self) -> bool {
        Arc::strong_count(&self.views.feed) > 1
    }

    /// Ends when the document is gone, or if the first connection fails.
    async fn keep_connected(&self) -> Problem {
        let mut backoff = Backoff::default();
        let mut was_up = true;
        loop {
            let mut is_up = false;
            let problem = tokio::select! {
                Err(problem) = self.read_feed(&mut is_up) => problem,
                () = self.freshness.reconnect.notified() => continue,
            };
            if problem.kind() == ProblemKind::NoDocument || self.start.borrow().is_none() {
                return problem;
            }
            if is_up {
                backoff = Backoff::default();
            }
            if is_up || was_up {
                tracing::warn!(document = %self.views.name, %problem, "the feed is lost");
            }
            was_up = is_up;
            // Waiting clients can shorten the delay, but never to nothing.
            let wanted_now = self.freshness.retry_now.notified();
            let delay = backoff.next_delay();
            tokio::time::sleep(delay / 16).await;
            let _shortened_or_not = tokio::time::timeout(delay, wanted_now).await;
        }
    }

    async fn read_feed(&self, is_up: &mut bool) -> Result<Infallible> {
        let Views {
            name,
            feed,
            context,
            ..
        } = &*self.views;
        let since = Some(feed.head()).filter(|head| *head != Stamp::default());
        let mut news = context.origin.feed.clone().changes(name.clone(), since);
        loop {
            match news
                .next()
                .await
                .ok_or_else(|| Problem::upstream("the origin's feed has ended"))??
            {
                News::Current(valid_for) => {
                    *is_up = true;
                    self.freshness.confirm(Instant::now(), valid_for);
                    self.start
                        .send_if_modified(|start| start.replace(Ok(())).is_none());
                }
                News::Event(event) => self.apply(*event).await?,
            }
        }
    }

    /// It fails once the document is deleted.
    async fn apply(&self, event: Event) -> Result<()> {
        let is_deleted = event.kind == EventKind::Deleted;
        self.is_ending.fetch_or(is_deleted, Ordering::Release);
        let views = self.views.clone();
        blocking(move || {
            views.apply(event);
            if is_deleted {
                Err(Problem::no_document(&views.name))
            } else {
                Ok(())
            }
        })
        .await
    }

    /// An origin with no feed of its own must be asked, and readers of the feed here make no
    /// requests that would.
    async fn poll_for_readers(&self) -> Infallible {
        let _started_or_not = self.started().await;
        let freshness = &self.freshness;
        loop {
            tokio::time::sleep(
                freshness
                    .time_left()
                    .clamp(SHORTEST_POLL, Duration::from_secs(1)),
            )
            .await;
            let is_due = self.has_readers() && freshness.time_left().is_zero();
            if is_due && freshness.check(Instant::now(), false).await.is_err() {
                tokio::time::sleep(self.views.context.config.max_staleness / 4).await;
            }
        }
    }
}
