//! The one way to follow an origin: a stream of news for all the documents that a proxy holds.
//!
//! A minview sends such a stream itself. For any other origin, [`OneByOne`] makes it from the feeds
//! of single documents.

mod document_feed;
mod one_by_one;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use minview_link::feed::Event;
use minview_link::listing::Listing;
use minview_protocol::{DocumentName, NamePattern, Result, Stamp};
pub(crate) use one_by_one::OneByOne;
use tokio::time::Instant;

/// Opens the stream of news.
#[async_trait]
pub trait GivesNews: Send + Sync {
    /// The first news bring `holdings` up to date. Only one stream is open at a time.
    async fn open(&self, holdings: Holdings) -> Result<NewsStream>;
}

/// Changes what an open stream tells of.
///
/// Each call returns once the reader has taken the news that answer it. It is a conflict if the
/// stream has ended. With `max_age`, the origin may answer from knowledge that is so old.
#[async_trait]
pub trait Coverage: Send + Sync {
    /// Covers a document by its name, from the state `since` or else from nothing.
    async fn add_document(
        &self,
        name: &DocumentName,
        since: Stamp,
        max_age: Duration,
    ) -> Result<()>;

    /// Covers a pattern, or confirms it again. `known` has the states that the reader has of
    /// documents which match and are not covered.
    async fn add_pattern(
        &self,
        pattern: &NamePattern,
        known: Listing,
        fresh: bool,
        max_age: Duration,
    ) -> Result<()>;

    /// Stops covering these.
    async fn remove(&self, names: Vec<DocumentName>, patterns: Vec<NamePattern>) -> Result<()>;

    /// Settles whether a covered document is there, after a request has found it missing.
    async fn report_missing(&self, name: &DocumentName) -> Result<()>;

    /// Confirms all that is covered in one exchange. It does nothing if the stream cannot.
    async fn confirm_all(&self, max_age: Duration) -> Result<()>;

    /// Says that a request waits for news of this document, so a broken feed should be tried now.
    fn hurry(&self, name: &DocumentName);

    /// Whether one connection serves all documents. If not, each that is covered costs a task.
    fn is_shared(&self) -> bool;
}

/// An open stream. It ends with an error.
pub struct NewsStream {
    /// Asking for the next news says that those before have been taken in.
    pub news: BoxStream<'static, Result<Vec<News>>>,
    /// It serves until the stream is dropped.
    pub coverage: Arc<dyn Coverage>,
}

/// What a stream must cover from its start.
#[derive(Clone, Default)]
pub struct Holdings {
    /// The documents that are held by name, each with the last state that the reader was told.
    pub named: Listing,
    /// The patterns that are held.
    pub patterns: Vec<NamePattern>,
    /// The other documents of those patterns, with their states.
    pub members: Listing,
    /// Whether the reader has taken in all of the stream before this one, and believes it.
    pub may_resume: bool,
}

/// One item of the stream.
pub enum News {
    /// A new version. A document that is new to the reader starts with a reset.
    Event(DocumentName, Box<Event>),
    /// The reader has the document's state, and will be told of every later one.
    Covered(DocumentName, CoveredBy),
    /// The document is no longer covered by its name.
    Uncovered(DocumentName),
    /// There is no such document.
    Gone(DocumentName),
    /// The reader has all documents that match, and will be told of them.
    PatternCovered(NamePattern),
    /// That has ended.
    PatternUncovered(NamePattern),
    /// The news so far have every version of this document.
    DocumentCurrent(DocumentName, AsOf),
    /// The same for all that match a pattern.
    PatternCurrent(NamePattern, AsOf),
    /// The same for all that is covered. It replaces the one before, also if that was later.
    AllCurrent(AsOf),
}

/// Why a document is covered. A name outlasts the patterns that match it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CoveredBy {
    /// It matches a pattern that is held.
    Pattern,
    /// It was asked for by name.
    Name,
}

/// When some knowledge was true at whatever makes the versions, on this process's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AsOf {
    /// It has every version that was made before this.
    pub time: Instant,
    /// When `--ttl` runs out, for an origin that does not tell of its writes.
    pub expires: Option<Instant>,
}

impl AsOf {
    /// Knowledge that does not expire.
    pub fn at(time: Instant) -> Self {
        Self {
            time,
            expires: None,
        }
    }

    /// Whether it will do for a request that `arrived` then, and takes knowledge of `max_age`.
    pub fn serves(self, arrived: Instant, max_age: Duration) -> bool {
        let is_live = self.expires.is_none_or(|expires| arrived < expires);
        self.time >= arrived || arrived - self.time <= max_age && is_live
    }

    /// What holds for two things together.
    pub fn and(self, other: Self) -> Self {
        Self {
            time: self.time.min(other.time),
            expires: self.expires.into_iter().chain(other.expires).min(),
        }
    }

    /// The better of two statements about one thing.
    pub fn later(a: Option<Self>, b: Option<Self>) -> Option<Self> {
        a.into_iter().chain(b).max_by_key(|as_of| as_of.time)
    }
}
