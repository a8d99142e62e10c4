//! What all documents know of the proxy's connection to the origin's feed.

use std::time::Duration;

use minview_protocol::client::Backoff;
use parking_lot::RwLock;
use tokio::sync::Notify;
use tokio::time::Instant;

/// When a feed was last known to be current, and for how long that counts.
#[derive(Clone, Copy, Default)]
pub(crate) struct Confirmed(Option<(Instant, Duration)>);

#[derive(Default)]
pub(crate) struct Connection {
    /// Cuts short the wait before the next try to reach a feed.
    pub(crate) retry_now: Notify,
    /// Drops the connections to all feeds.
    pub(crate) reconnect: Notify,
    /// Of the shared feed, and so of every document that it covers.
    confirmed: RwLock<Confirmed>,
}

impl Confirmed {
    pub(crate) fn new(at: Instant, valid_for: Duration) -> Self {
        Self(Some((at, valid_for)))
    }

    pub(crate) fn time_left(self) -> Duration {
        self.0.map_or(Duration::ZERO, |(at, valid_for)| {
            valid_for.saturating_sub(at.elapsed())
        })
    }

    pub(crate) fn age(self) -> Option<Duration> {
        self.0.map(|(at, _)| at.elapsed())
    }
}

impl Connection {
    pub(crate) fn confirmed(&self) -> Confirmed {
        *self.confirmed.read()
    }

    pub(crate) fn confirm(&self, valid_for: Duration) {
        *self.confirmed.write() = Confirmed::new(Instant::now(), valid_for);
    }

    /// Waiting clients can shorten the delay, but never to nothing.
    pub(crate) async fn wait_to_retry(&self, backoff: &mut Backoff) {
        let wanted_now = self.retry_now.notified();
        let delay = backoff.next_delay();
        tokio::time::sleep(delay / 16).await;
        let _shortened_or_not = tokio::time::timeout(delay, wanted_now).await;
    }

    /// Whether the shared feed counts as current.
    pub(crate) fn is_current(&self) -> bool {
        !self.confirmed().time_left().is_zero()
    }
}
