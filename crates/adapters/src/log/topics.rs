//! What the journal needs of a log.

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use minview_protocol::Result;

/// Topics that start so hold receipts. A log that loses one must bring it back if it can.
pub(crate) const RECEIPTS: &str = "key.";

/// An entry's number in its topic. They rise, and 0 is before the first.
pub(crate) type Sequence = u64;

#[async_trait]
pub(crate) trait Log: Send + Sync {
    /// The last entry, as of some moment during this call.
    async fn last(&self, topic: &str) -> Result<Option<(Sequence, Bytes)>>;

    /// An entry, if it is still kept.
    async fn get(&self, topic: &str, sequence: Sequence) -> Result<Option<Bytes>>;

    /// Adds an entry, unless the last one is not at `after`.
    async fn append(&self, topic: &str, after: Sequence, entry: Bytes) -> Result<Option<Sequence>>;

    /// Hints that entries have been added. Some may be lost.
    async fn wakeups(&self, topic: &str) -> Result<BoxStream<'static, ()>>;

    /// The largest entry.
    fn max_entry_size(&self) -> usize;

    /// Changes whenever the log may have lost its latest entries.
    fn run(&self) -> String;
}
