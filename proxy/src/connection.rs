//! What all documents share of the stream of news from the origin.

use minview_adapters::AsOf;
use minview_link::Limits;
use minview_protocol::{Result, Stamp};
use minview_server::Feed;
use parking_lot::RwLock;
use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct Connection {
    /// Cuts short the wait before the next try to open the stream.
    pub(crate) retry_now: Notify,
    /// Says that the stream has told something false, so another must be opened.
    pub(crate) reconnect: Notify,
    /// As of when the stream has told of every document that it covers.
    as_of: RwLock<Option<AsOf>>,
}

impl Connection {
    pub(crate) fn as_of(&self) -> Option<AsOf> {
        *self.as_of.read()
    }

    pub(crate) fn set_as_of(&self, as_of: AsOf) {
        *self.as_of.write() = Some(as_of);
    }

    /// Stops believing the stream, and opens another.
    pub(crate) fn distrust(&self) {
        *self.as_of.write() = None;
        self.reconnect.notify_waiters();
    }

    /// Waits until a document's `feed` has come to `stamp`. The origin gave that as its latest
    /// state when the feed was at `before`.
    pub(crate) async fn reach(
        &self,
        feed: &Feed,
        before: Stamp,
        stamp: Stamp,
        limits: &Limits,
    ) -> Result<()> {
        if stamp == before {
            return Ok(());
        }
        let goes_on = stamp.epoch == before.epoch && stamp.version > before.version;
        if !goes_on {
            // The origin has lost its history, and the stream has not said so yet.
            self.distrust();
        }
        self.retry_now.notify_waiters();
        let is_in_its_history = |head: Stamp| {
            let has_left_ours = head.epoch != before.epoch || feed.since(before).is_none();
            head.epoch == stamp.epoch && (goes_on || head != before && has_left_ours)
        };
        let mut head = before;
        while !(is_in_its_history(head) && head.version >= stamp.version) {
            let change = feed.wait(move |new| new != head);
            head = limits
                .wait(|| format!("version {}", stamp.version), change)
                .await?;
        }
        Ok(())
    }
}
