//! Whether the head of a document's feed counts as current, and making sure where it does not.

use std::sync::Arc;
use std::time::Duration;

use crate::connection::{Confirmed, Connection};
use minview_adapters::Head;
use minview_protocol::wire::Written;
use minview_protocol::{Result, Stamp};
use minview_server::{Feed, QuerySet};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::views::Views;

/// How long the feed gets to bring a write that was made through this proxy, before the origin is
/// asked.
const FEED_DELAY: Duration = Duration::from_millis(250);

pub(crate) struct Freshness {
    views: Arc<Views>,
    state: Mutex<State>,
    /// Checks take turns. This is when the last one started, whether it was `fresh`, and how it
    /// ended.
    last_check: tokio::sync::Mutex<Option<(Instant, bool, Result<()>)>>,
}

#[derive(Default)]
struct State {
    /// Of this document alone.
    confirmed: Confirmed,
    /// The latest write through this proxy, and when it ended.
    floor: Option<(Floor, Instant)>,
}

#[derive(Clone, Copy)]
enum Floor {
    Version {
        epoch: u64,
        version: u64,
    },
    /// The write may or may not have been made.
    Unknown,
}

impl Floor {
    fn is_reached(self, head: Stamp) -> bool {
        matches!(self, Self::Version { epoch, version } if epoch == head.epoch && version <= head.version)
    }
}

impl Freshness {
    pub(super) fn new(views: Arc<Views>) -> Self {
        Self {
            views,

            state: Mutex::default(),
            last_check: Default::default(),
        }
    }

    fn feed(&self) -> &Feed {
        &self.views.feed
    }

    /// Whether `stamp` is the head of the feed, and that needs no check.
    pub(crate) fn is_current(&self, stamp: Stamp) -> bool {
        let head = self.feed().head();
        let state = self.state.lock();
        stamp == head
            && (self.connection().is_current() || !state.confirmed.time_left().is_zero())
            && state.floor.is_none_or(|(floor, _)| floor.is_reached(head))
    }

    /// The time since the feed was last known to be current.
    pub(crate) fn lag(&self) -> Duration {
        let ages = [
            self.state.lock().confirmed.age(),
            self.connection().confirmed().age(),
        ];
        ages.into_iter().flatten().min().unwrap_or_default()
    }

    /// The time until it no longer counts as current.
    pub(crate) fn time_left(&self) -> Duration {
        self.state
            .lock()
            .confirmed
            .time_left()
            .max(self.connection().confirmed().time_left())
    }

    pub(crate) fn confirm(&self, at: Instant, valid_for: Duration) {
        self.state.lock().confirmed = Confirmed::new(at, valid_for);
    }

    /// Makes later reads wait for a write. Without `written`, its outcome is not known.
    pub(crate) fn expect(&self, written: Option<&Written>) {
        let head = self.feed().head();
        let new = written.and_then(|written| {
            Some((
                u64::from_str_radix(&written.epoch, 16).ok()?,
                written.version,
            ))
        });
        let mut state = self.state.lock();
        let floor = match (
            new,
            state
                .floor
                .map(|(floor, _)| floor)
                .filter(|floor| !floor.is_reached(head)),
        ) {
            (Some((epoch, version)), None) => Floor::Version { epoch, version },
            (
                Some((epoch, new)),
                Some(Floor::Version {
                    epoch: own,
                    version,
                }),
            ) if epoch == own => Floor::Version {
                epoch,
                version: version.max(new),
            },
            _ => Floor::Unknown,
        };
        state.floor = Some((floor, Instant::now()));
    }

    /// Whether a write through this proxy has ended after `since`.
    pub(crate) fn was_written_since(&self, since: Instant) -> bool {
        self.state.lock().floor.is_some_and(|(_, at)| at >= since)
    }

    /// Whether the feed may still lack a write through this proxy.
    pub(crate) fn awaits_write(&self) -> bool {
        self.floor()
            .is_some_and(|floor| !floor.is_reached(self.feed().head()))
    }

    /// Waits for the writes that the cache of a deleted document of this name was waiting for.
    pub(crate) fn inherit(&self, deleted: &Self) {
        if deleted.awaits_write() {
            self.state.lock().floor = deleted.state.lock().floor;
        }
    }

    /// Waits until the feed has come to a state that the origin gave as its latest after `asked`.
    pub(crate) async fn take_head(&self, asked: Instant, before: Stamp, head: Head) -> Result<()> {
        self.reach(head.stamp, before).await?;
        self.confirm(asked, head.valid_for);
        self.state
            .lock()
            .floor
            .take_if(|(_, written)| *written < asked);
        Ok(())
    }

    fn connection(&self) -> &Connection {
        &self.views.context.connection
    }

    fn floor(&self) -> Option<Floor> {
        self.state.lock().floor.map(|(floor, _)| floor)
    }

    /// Waits until the head of the feed is as new as `set` asks, and as all writes through this
    /// proxy.
    pub(crate) async fn catch_up(&self, set: &QuerySet) -> Result<()> {
        let arrived = Instant::now();
        let floor = self
            .floor()
            .filter(|floor| !floor.is_reached(self.feed().head()));
        let mut is_current = !set.fresh;
        if let Some(floor) = floor.filter(|_| is_current) {
            self.connection().retry_now.notify_waiters();
            let arrival =
                tokio::time::timeout(FEED_DELAY, self.feed().wait(|head| floor.is_reached(head)));
            is_current = matches!(floor, Floor::Version { .. })
                && arrival.await.is_ok_and(|head| head.is_ok());
        }
        if !is_current || self.time_left().is_zero() {
            self.check(arrived, set.fresh).await?;
        }
        match set
            .min_version
            .filter(|&version| version > self.feed().head().version)
        {
            Some(version) => self.wait_for(version, |head| head.version >= version).await,
            None => Ok(()),
        }
    }

    /// Whether the head of the feed is old at worst, and lacks nothing that `set` or a write here
    /// has asked for.
    pub(crate) fn may_be_stale_for(&self, set: &QuerySet) -> bool {
        let head = self.feed().head();
        !set.fresh
            && set
                .min_version
                .is_none_or(|version| version <= head.version)
            && self
                .floor()
                .is_none_or(|floor| matches!(floor, Floor::Unknown) || floor.is_reached(head))
    }

    /// Asks the origin for its version, and waits for that. A check that started after `since` is
    /// as good.
    pub(crate) async fn check(&self, since: Instant, fresh: bool) -> Result<()> {
        let mut last = self.last_check.lock().await;
        // A `fresh` check also fails on a bad source, which is no concern of other requests.
        let serves = |(started, was_fresh, outcome): &&(Instant, bool, Result<()>)| {
            *started > since && (*was_fresh == fresh || *was_fresh && outcome.is_ok())
        };
        if let Some((_, _, outcome)) = last.as_ref().filter(serves) {
            return outcome.clone();
        }
        let started = Instant::now();
        let before = self.feed().head();
        let check = async {
            let head = self.views.context.origin.feed.head(&self.views.name, fresh);
            let head = self
                .views
                .context
                .config
                .limits
                .wait(|| "the origin's version".into(), head)
                .await?;
            self.take_head(started, before, head).await
        };
        last.insert((started, fresh, check.await)).2.clone()
    }

    /// Waits until the feed has come to `stamp`, which the origin gave as its latest when the feed
    /// was at `before`.
    pub(super) async fn reach(&self, stamp: Stamp, before: Stamp) -> Result<()> {
        if stamp == before {
            return Ok(());
        }
        let goes_on = stamp.epoch == before.epoch && stamp.version > before.version;
        if !goes_on {
            // The origin has lost its history, and the feed has not said so yet.
            self.confirm(Instant::now(), Duration::ZERO);
            self.connection().confirm(Duration::ZERO);
            self.connection().reconnect.notify_waiters();
        }
        let has_left = |head: Stamp| {
            goes_on || head.epoch != before.epoch || self.feed().since(before).is_none()
        };
        let mut head = before;
        while !(has_left(head) && head.epoch == stamp.epoch && head.version >= stamp.version) {
            self.wait_for(stamp.version, move |new| new != head).await?;
            head = self.feed().head();
        }
        Ok(())
    }

    async fn wait_for(&self, version: u64, test: impl Fn(Stamp) -> bool) -> Result<()> {
        self.connection().retry_now.notify_waiters();
        self.views
            .context
            .config
            .limits
            .wait(|| format!("version {version}"), self.feed().wait(test))
            .await
            .map(drop)
    }
}
