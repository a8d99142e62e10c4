//! What the routes ask of an origin or a proxy.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use minview_link::feed::Event;
use minview_link::quotes::Inquiry;
use minview_link::{Limits, Update};
use minview_protocol::client::Upload;
use minview_protocol::wire::{
    DocumentList, Explanation, FullStatus, SourceList, UpdateBody, Updated, VersionList, Written,
};
use minview_protocol::{Conditions, DocumentName, NamePattern, Result, Stamp};
use minview_views::Query;
use minview_xml::Prolog;
use tokio::time::Instant;

use crate::{Answers, ChangeLog, FamilyStatus, Feed, File, Memory, Pricing, QuerySet, Report};

/// A store of documents, or a cache in front of one: all that the routes need.
pub trait Service: Reads + Writes + Past + Feeds + LifeCycle + Send + Sync + 'static {}

impl<T: Reads + Writes + Past + Feeds + LifeCycle + Send + Sync + 'static> Service for T {}

/// Answers questions about the present.
#[async_trait]
pub trait Reads {
    /// The documents whose names match, or all.
    async fn list(&self, pattern: Option<&NamePattern>) -> Result<DocumentList>;

    /// Makes the documents that match a pattern current, and keeps them so while the result lives.
    async fn hold(&self, pattern: &NamePattern, fresh: bool) -> Result<HeldPattern>;

    /// Up to `count` of the documents of a held pattern, in the order of their names and after
    /// `after`.
    fn members(
        &self,
        held: &HeldPattern,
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

    /// A whole document as a UTF-8 file, and what a proxy did for it.
    async fn get(&self, name: &DocumentName) -> Result<(Stamp, File, Option<Report>)>;

    /// The same as [`Self::query`], with what the file of that version has outside its nodes.
    async fn query_with_prolog(
        &self,
        name: &DocumentName,
        set: QuerySet,
    ) -> Result<(Answers, Option<Arc<Prolog>>)>;

    /// Whether answers can come with their [document](Answers::document).
    fn gives_paths(&self) -> bool {
        true
    }

    /// The text of a document's DTD.
    async fn dtd(&self, name: &DocumentName) -> Result<Option<Arc<str>>>;

    /// Answers a query set at one version. An empty set just finds that version.
    async fn query(&self, name: &DocumentName, set: QuerySet) -> Result<Answers>;

    /// Whether answers at `stamp` are what [`Self::query`] would give now. If so, it counts them as
    /// given again.
    fn confirm_reply(&self, name: &DocumentName, stamp: Stamp) -> bool;

    /// What [`Self::query`] would do.
    async fn explain(&self, name: &DocumentName, set: QuerySet) -> Result<Explanation>;

    /// How to tell what some views would cost.
    async fn pricing(&self, _inquiry: &Inquiry) -> Result<Pricing> {
        Ok(Pricing::BySample)
    }

    /// The wide views that a proxy has paid most towards.
    fn families(&self) -> Vec<FamilyStatus> {
        Vec::new()
    }

    /// Keeps the view of a query from being evicted until the result is dropped.
    fn pin(&self, _name: &DocumentName, _query: &Query) -> Box<dyn Any + Send + Sync> {
        Box::new(())
    }
}

/// Changes documents. A write is durable when its call returns.
#[async_trait]
pub trait Writes {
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

    /// Attaches a DTD, or takes it off.
    async fn set_dtd(
        &self,
        name: &DocumentName,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<Written>;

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
}

/// Answers questions about earlier versions.
#[async_trait]
pub trait Past {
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
}

/// Tells of new versions, and of how current that knowledge is.
#[async_trait]
pub trait Feeds {
    /// The changes to all documents, unless each must be followed alone.
    fn changes(&self) -> Option<&Arc<ChangeLog>>;

    /// The feed of a document that is being kept current, without asking anyone.
    fn feed_at_hand(&self, name: &DocumentName) -> Option<Arc<Feed>>;

    /// Makes sure that the feeds of `scope` are current, and says for how long that holds. `None`
    /// is for a service that makes the versions itself.
    ///
    /// It asks the origin if it is time to renew what is known, or if that is older than `max_age`.
    async fn confirm(&self, scope: &Scope, max_age: Option<Duration>) -> Result<Option<Confirmed>>;

    /// The event after the state `since`, of which the feed here has only an outline.
    async fn whole_event(&self, name: &DocumentName, since: Stamp) -> Result<Arc<Event>>;

    /// A document's feed, which is kept up as long as anyone holds it.
    async fn feed(&self, name: &DocumentName) -> Result<Arc<Feed>>;
}

/// What the server needs to start, watch and stop it.
#[async_trait]
pub trait LifeCycle {
    /// The limits that it was started with.
    fn limits(&self) -> &Limits;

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

    /// The sources that the origin follows.
    async fn sources(&self) -> Result<SourceList>;
}

/// A pattern whose documents are kept current.
pub struct HeldPattern {
    /// The pattern.
    pub pattern: NamePattern,
    /// The sequence from which the change log has all that happened to its documents.
    pub since: u64,
    /// Whether the origin has failed, so that they may be old.
    pub is_stale: bool,
    /// What keeps it held.
    pub guard: Arc<dyn Any + Send + Sync>,
}

/// The documents that a subscription or a feed is about.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    /// The one of this name.
    Document(DocumentName),
    /// All that match.
    Pattern(NamePattern),
}

/// How current a proxy's feeds are.
#[derive(Clone, Copy, Debug)]
pub struct Confirmed {
    /// They have every version that was made before this.
    pub as_of: Instant,
    /// When to confirm again, so that there is no gap.
    pub renew_at: Instant,
    /// When `--max-staleness` runs out.
    pub until: Instant,
}
