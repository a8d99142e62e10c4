//! What the routes ask of an origin or a proxy.

use std::any::Any;
use std::sync::Arc;

use crate::{ChangeLog, File};
use async_trait::async_trait;
use minview_protocol::client::LinkBytes;
use minview_protocol::client::Upload;
use minview_protocol::feed::Event;
use minview_protocol::wire::{
    DocumentList, Explanation, FullStatus, Outcome, SourceList, UpdateBody, Updated, VersionList,
    Written,
};
use minview_protocol::{Conditions, DocumentName, Limits, NamePattern, Result, Stamp, Update};
use minview_views::Query;
use minview_xml::Document;
use minview_xpath::Answer;

use crate::{Feed, Memory, QuerySet};

/// A store of documents, or a cache in front of one.
#[async_trait]
pub trait Service: Send + Sync + 'static {
    /// The limits that it was started with.
    fn limits(&self) -> &Limits;

    /// The documents whose names match, or all.
    async fn list(&self, pattern: Option<&NamePattern>) -> Result<DocumentList>;

    /// Makes the documents that match a pattern current, and keeps them so while the result lives.
    async fn hold(&self, pattern: &NamePattern, fresh: bool) -> Result<Held>;

    /// Up to `count` of the documents of a held pattern, in the order of their names and after
    /// `after`.
    fn members(
        &self,
        held: &Held,
        after: &str,
        count: usize,
    ) -> Result<Vec<(DocumentName, Arc<Feed>)>>;

    /// Answers one query set for each of some documents, at the state given or else as it is now.
    /// The caller has seen to it that they are current, so only the set's queries and order count.
    async fn query_each(
        &self,
        documents: Vec<(DocumentName, Option<Stamp>)>,
        set: QuerySet,
    ) -> Result<Vec<Result<Answers>>>;

    /// The changes to all documents, unless each must be followed alone.
    fn changes(&self) -> Option<&Arc<ChangeLog>>;

    /// The feed of a document that is being kept current, without asking anyone.
    fn feed_at_hand(&self, name: &DocumentName) -> Option<Arc<Feed>>;

    /// Whether all such documents are known to be current, so that none need be checked alone.
    fn is_all_current(&self) -> bool;

    /// The event after the state `since`, of which the feed here has only an outline.
    async fn whole_event(&self, name: &DocumentName, since: Stamp) -> Result<Arc<Event>>;

    /// A whole document as a UTF-8 file.
    async fn get(&self, name: &DocumentName) -> Result<(Stamp, File)>;

    /// Stores a document, with `dtd` in the place of any that it has, and says whether it is new.
    async fn put(
        &self,
        name: &DocumentName,
        upload: Upload,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<(Written, bool)>;

    /// Removes a document and its DTD.
    async fn delete(&self, name: &DocumentName, conditions: Conditions) -> Result<Written>;

    /// The text of a document's DTD.
    async fn dtd(&self, name: &DocumentName) -> Result<Option<Arc<str>>>;

    /// Attaches a DTD, or takes it off.
    async fn set_dtd(
        &self,
        name: &DocumentName,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<Written>;

    /// Answers a query set at one version. An empty set just finds that version.
    async fn query(&self, name: &DocumentName, set: QuerySet) -> Result<Answers>;

    /// The answers that `queries` had at an earlier state, if that is still at hand.
    async fn earlier(
        &self,
        name: &DocumentName,
        stamp: Stamp,
        queries: Vec<Query>,
    ) -> Option<Answers>;

    /// The versions of a document that are kept.
    async fn versions(&self, name: &DocumentName) -> Result<VersionList>;

    /// An update that turns one of them into another.
    async fn diff(&self, name: &DocumentName, from: u64, to: u64) -> Result<UpdateBody>;

    /// The sources that the origin follows.
    async fn sources(&self) -> Result<SourceList>;

    /// Whether answers at `stamp` are what [`Self::query`] would give now. If so, it counts them as
    /// given again.
    fn confirm_reply(&self, name: &DocumentName, stamp: Stamp) -> bool;

    /// What [`Self::query`] would do.
    async fn explain(&self, name: &DocumentName, set: QuerySet) -> Result<Explanation>;

    /// Makes an update. One with the `key` of an earlier one gets that one's reply instead.
    async fn update(
        &self,
        name: &DocumentName,
        update: Update,
        key: Option<String>,
    ) -> Result<Updated>;

    /// What [`Self::update`] would do.
    async fn rehearse(&self, name: &DocumentName, update: Update) -> Result<Explanation>;

    /// Takes note of a write that was made elsewhere. Without `update`, anything may have changed.
    async fn notify(&self, name: &DocumentName, update: Option<Update>) -> Result<Written>;

    /// A document's feed, which is kept up as long as anyone holds it.
    async fn feed(&self, name: &DocumentName) -> Result<Arc<Feed>>;

    /// Keeps the view of a query from being evicted until the result is dropped.
    fn pin(&self, _name: &DocumentName, _query: &Query) -> Box<dyn Any + Send + Sync> {
        Box::new(())
    }

    /// The memory that the server may use for replies and subscribers, and where it says how much
    /// it does.
    fn memory(&self) -> Arc<Memory>;

    /// Whether it can serve now.
    async fn ready(&self) -> Result<()>;

    /// Finishes its work, once the last request has ended.
    async fn close(&self) {}

    /// Adds its own metrics.
    fn register(&self, _registry: &mut prometheus_client::registry::Registry) {}

    /// Its part of the status.
    fn status(&self) -> FullStatus {
        FullStatus::default()
    }
}

/// A pattern whose documents are kept current.
pub struct Held {
    /// The pattern.
    pub pattern: NamePattern,
    /// The sequence from which the change log has all that happened to its documents.
    pub since: u64,
    /// Whether the origin has failed, so that they may be old.
    pub is_stale: bool,
    /// What keeps it held.
    pub guard: Arc<dyn Any + Send + Sync>,
}

/// The answers to a query set.
#[derive(Clone, Debug)]
pub struct Answers {
    /// The state that they are exact at.
    pub stamp: Stamp,
    /// One for each query.
    pub answers: Vec<Answer>,
    /// The document or excerpt that has all their nodes at their true paths, if there is one.
    pub document: Option<Arc<Document>>,
    /// What a proxy did.
    pub report: Option<Report>,
}

/// What a proxy did for a query set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// Where the answers came from.
    pub outcome: Outcome,
    /// One word for why the origin was asked.
    pub reason: Option<&'static str>,
    /// The bytes that crossed the origin link for it, and for any that shared its fetch.
    pub origin_bytes: LinkBytes,
    /// Whether the origin has failed, so that the version may be an old one.
    pub is_stale: bool,
}

impl Answers {
    /// Whether the origin has failed, so that the version may be an old one.
    pub fn is_stale(&self) -> bool {
        self.report.as_ref().is_some_and(|report| report.is_stale)
    }
}

impl Report {
    /// The report for two parts of one reply.
    pub(crate) fn and(self, other: Self) -> Self {
        let outcome = match (
            self.outcome.min(other.outcome),
            self.outcome.max(other.outcome),
        ) {
            (best, Outcome::Miss) if best != Outcome::Miss => Outcome::Partial,
            (_, worst) => worst,
        };
        Self {
            outcome,
            reason: self.reason.or(other.reason),
            origin_bytes: self.origin_bytes + other.origin_bytes,
            is_stale: self.is_stale || other.is_stale,
        }
    }
}
