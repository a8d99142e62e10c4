//! The task that follows the origin's feed for a site, from its opening to its end.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use minview_protocol::client::Backoff;
use minview_protocol::feed::Happening;
use minview_protocol::{Caller, Problem, Result, Stamp, blocking};
use tokio::time::Instant;

use super::Site;
use crate::origin::News;

/// A site with no views and no users is closed after this long.
const IDLE: Duration = Duration::from_secs(60);
/// The origin is asked no more often than this for the sake of subscribers, whatever `--ttl` is.
const SHORTEST_POLL: Duration = Duration::from_millis(100);

impl Site {
    pub(super) async fn follow(self: Arc<Self>) {
        let ending = tokio::select! {
            problem = self.keep_connected() => problem,
            // Later requests are not those of the client that opened the site.
            problem = Caller::default().scope(self.tend()) => problem,
            () = self.closing.cancelled() => Problem::no_document(&self.name),
        };
        self.unlist();
        self.feed.close();
        self.opening.send_if_modified(|opening| opening.get_or_insert(Err(ending)).is_err());
        let _freed_anyway = tokio::task::spawn_blocking(move || self.clear()).await;
    }

    /// Ends it, as its document is gone.
    pub(crate) fn close(&self) {
        self.unlist();
        self.closing.cancel();
    }

    /// Takes it off the list, so that the next request opens a new site.
    fn unlist(&self) {
        let mut sites = self.shared.sites.write();
        if sites.get(&self.name).is_some_and(|listed| listed.id == self.id) {
            sites.remove(&self.name);
        }
    }

    /// Ends when the document is gone, or if the first connection fails.
    async fn keep_connected(self: &Arc<Self>) -> Problem {
        let (mut backoff, mut was_up) = (Backoff::default(), true);
        loop {
            let mut is_up = false;
            let problem = tokio::select! {
                Err(problem) = self.read_feed(&mut is_up) => problem,
                () = self.reconnect.notified() => continue,
            };
            if problem.status == 404 || self.opening.borrow().is_none() {
                return problem;
            }
            if is_up {
                backoff = Backoff::default();
            }
            if is_up || was_up {
                tracing::warn!(document = %self.name, %problem, "the feed is lost");
            }
            was_up = is_up;
            // Waiting clients can shorten the delay, but never to nothing.
            let (hurried, delay) = (self.hurry.notified(), backoff.next_delay());
            tokio::time::sleep(delay / 16).await;
            let _hurried_or_not = tokio::time::timeout(delay, hurried).await;
        }
    }

    async fn read_feed(self: &Arc<Self>, is_up: &mut bool) -> Result<std::convert::Infallible> {
        let since = Some(self.feed.head()).filter(|head| *head != Stamp::default());
        let mut news = self.shared.origin.clone().changes(self.name.clone(), since);
        loop {
            match news.next().await.ok_or_else(|| Problem::upstream("the origin's feed has ended"))?? {
                News::Current(valid_for) => {
                    *is_up = true;
                    self.trust.confirm(Instant::now(), valid_for);
                    self.opening.send_if_modified(|opening| opening.replace(Ok(())).is_none());
                }
                News::Event(event) => {
                    let (site, is_deleted) = (self.clone(), event.happening == Happening::Deleted);
                    if is_deleted {
                        self.unlist();
                    }
                    blocking(move || {
                        site.apply(*event);
                        Ok(())
                    })
                    .await?;
                    if is_deleted {
                        return Err(Problem::no_document(&self.name));
                    }
                }
            }
        }
    }

    /// Polls an origin with no feed for the subscribers. It ends when nobody has needed the site for a while.
    async fn tend(self: &Arc<Self>) -> Problem {
        let mut needed = Instant::now();
        let _ = self.opening.subscribe().wait_for(Option::is_some).await;
        loop {
            tokio::time::sleep(self.trust.time_left().clamp(SHORTEST_POLL, Duration::from_secs(1))).await;
            if self.is_followed()
                && self.trust.time_left().is_zero()
                && self.check(Instant::now(), false).await.is_err()
            {
                tokio::time::sleep(self.shared.config.max_staleness / 4).await;
            }
            // The list and this task hold it. Under the list's lock, nobody can take it anew.
            let mut sites = self.shared.sites.write();
            if self.view_count() > 0 || self.is_followed() || Arc::strong_count(self) > 2 {
                needed = Instant::now();
            } else if needed.elapsed() > IDLE {
                sites.retain(|_, site| site.id != self.id);
                return Problem::busy("the document was not in use");
            }
        }
    }
}
