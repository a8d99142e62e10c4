//! Following one document by a feed of its own, where the origin has no shared feed.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use minview_adapters::News;
use minview_link::feed::EventKind;
use minview_protocol::client::Backoff;
use minview_protocol::{Caller, Problem, ProblemKind, Result, Stamp};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::caches::Caches;
use crate::cache::{DocumentCache, Following};

/// The origin is asked no more often than this for the sake of subscribers, whatever `--ttl` is.
const SHORTEST_POLL: Duration = Duration::from_millis(100);

struct Follower {
    document: Arc<DocumentCache>,
    /// Set once the feed has started, or has failed to.
    start: watch::Sender<Option<Result<()>>>,
    /// Whether it goes on where a paused one left off, so that the views outlast a failure.
    resumes: bool,
}

/// Starts the task unless it runs, and waits until the feed has said that it is current.
pub(super) async fn follow(
    caches: &Arc<Caches>,
    document: &Arc<DocumentCache>,
    stopped: &CancellationToken,
) -> Result<()> {
    let mut start = {
        let mut following = document.following.lock();
        if let Following::Alone(start, _) = &*following {
            start.clone()
        } else {
            let (sender, start) = watch::channel(None);
            let stop = stopped.child_token();
            let resumes = document.views.feed.head() != Stamp::default();
            *following = Following::Alone(start.clone(), stop.clone());
            let follower = Follower {
                document: document.clone(),
                start: sender,
                resumes,
            };
            let run = stop.run_until_cancelled_owned(follower.run(caches.clone()));
            tokio::spawn(Caller::current().scope(run));
            start
        }
    };
    let outcome = start
        .wait_for(Option::is_some)
        .await
        .ok()
        .and_then(|outcome| outcome.clone());
    outcome.unwrap_or_else(|| Err(Problem::busy("the document's cache has just been closed")))
}

impl Follower {
    /// Keeps the views current, until the document is gone.
    async fn run(self, caches: Arc<Caches>) {
        let cause = tokio::select! {
            problem = self.keep_connected() => problem,
            // Later requests are not those of the client that came first.
            never = Caller::default().scope(self.poll_for_readers()) => match never {},
        };
        let was_there = self.document.views.feed.head() != Stamp::default()
            && cause.kind() == ProblemKind::NoDocument;
        if !was_there || caches.close_gone(&self.document).is_err() {
            caches.close(&self.document);
        }
        self.start
            .send_if_modified(|start| start.get_or_insert(Err(cause)).is_err());
    }

    /// Ends when the document is gone, or if the first connection fails.
    async fn keep_connected(&self) -> Problem {
        let views = &self.document.views;
        let connection = &views.context.connection;
        let mut backoff = Backoff::default();
        let mut was_up = true;
        loop {
            let mut is_up = false;
            let problem = tokio::select! {
                Err(problem) = self.read_feed(&mut is_up) => problem,
                () = connection.reconnect.notified() => continue,
            };
            if problem.kind() == ProblemKind::NoDocument
                || self.start.borrow().is_none() && !self.resumes
            {
                return problem;
            }
            // The views are old, and requests find that out for themselves.
            self.start
                .send_if_modified(|start| start.replace(Ok(())).is_none());
            if is_up {
                backoff = Backoff::default();
            }
            if is_up || was_up {
                tracing::warn!(document = %views.name, %problem, "the feed is lost");
            }
            was_up = is_up;
            connection.wait_to_retry(&mut backoff).await;
        }
    }

    async fn read_feed(&self, is_up: &mut bool) -> Result<Infallible> {
        let views = &self.document.views;
        let since = Some(views.feed.head()).filter(|head| *head != Stamp::default());
        let mut news = views
            .context
            .origin
            .feed
            .clone()
            .changes(views.name.clone(), since);
        loop {
            match news
                .next()
                .await
                .ok_or_else(|| Problem::upstream("the origin's feed has ended"))??
            {
                News::Current(valid_for) => {
                    *is_up = true;
                    self.document.freshness.confirm(Instant::now(), valid_for);
                    self.start
                        .send_if_modified(|start| start.replace(Ok(())).is_none());
                }
                News::Event(event) => {
                    let is_deleted = event.kind == EventKind::Deleted;
                    self.document.apply(*event).await?;
                    if is_deleted {
                        return Err(Problem::no_document(&views.name));
                    }
                }
            }
        }
    }

    /// An origin with no feed of its own must be asked, and readers of the feed here make no
    /// requests that would.
    async fn poll_for_readers(&self) -> Infallible {
        let _started_or_not = self
            .start
            .subscribe()
            .wait_for(Option::is_some)
            .await
            .is_ok();
        let freshness = &self.document.freshness;
        loop {
            tokio::time::sleep(
                freshness
                    .time_left()
                    .clamp(SHORTEST_POLL, Duration::from_secs(1)),
            )
            .await;
            let is_due = self.document.has_readers() && freshness.time_left().is_zero();
            if is_due && freshness.check(Instant::now(), false).await.is_err() {
                tokio::time::sleep(self.document.views.context.config.max_staleness / 4).await;
            }
        }
    }
}
