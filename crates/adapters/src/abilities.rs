//! What an origin can do. Each trait is one ability, and an [`Origin`] has those of its kind.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use minview_link::Update;
use minview_link::feed::{ChangeRecord, Event};
use minview_link::quotes::Inquiry;
use minview_link::survey::Survey;
use minview_protocol::client::Upload;
use minview_protocol::wire::{
    DocumentInfo, SourceList, UpdateBody, Updated, VersionList, When, Written,
};
use minview_protocol::{Conditions, DocumentName, NamePattern, Problem, Result, Stamp};
use minview_views::family::Quote;
use minview_views::{CachePlan, Lacks, Order, Query, Supply};
use minview_xml::Prolog;

use crate::{AsOf, GivesNews};

/// The server behind a proxy.
#[derive(Clone)]
pub struct Origin {
    /// What the status calls this kind.
    pub kind: &'static str,
    /// Every origin gives views.
    pub views: Arc<dyn GivesViews>,
    /// Every origin has versions, of its own or from a journal.
    pub feed: Arc<dyn GivesFeed>,
    /// Every origin has one stream of news, of its own or made from the feeds of its documents.
    pub news: Arc<dyn GivesNews>,
    /// Whether this proxy makes the versions, and so hears of writes by notices.
    pub has_journal: bool,
    /// Every origin can be told of a write, though one with its own feed refuses that.
    pub notices: Arc<dyn TakesNotices>,
    /// Without it, only the documents in use are known.
    pub list: Option<Arc<dyn ListsDocuments>>,
    /// Without it, a document is just its root node.
    pub files: Option<Arc<dyn GivesFiles>>,
    /// Without it, clients write to the origin directly.
    pub writes: Option<Arc<dyn TakesWrites>>,
    /// Without it, a DTD can only be assumed.
    pub dtds: Option<Arc<dyn EnforcesDtds>>,
    /// Without it, only the present can be asked about.
    pub past: Option<Arc<dyn KeepsHistory>>,
    /// Without it, it follows no sources.
    pub sources: Option<Arc<dyn FollowsSources>>,
}

/// Answers the views of a plan.
#[async_trait]
pub trait GivesViews: Send + Sync {
    /// What it can be asked for.
    fn planning(&self) -> Planning;

    /// What it cannot evaluate beyond XPath 1.0, as far as is known.
    fn lacks(&self) -> Option<Lacks> {
        None
    }

    /// Finds that out. It is called only for a request that has more than XPath 1.0.
    async fn find_lacks(&self) -> Result<()> {
        Ok(())
    }

    /// Whether it can compress a reply against the [base](CachePlan::base) of a plan.
    fn sends_patches(&self) -> bool {
        false
    }

    /// Whether it can be reached, and lets the proxy in.
    async fn ready(&self) -> Result<()>;

    /// What a plan wants, `at` one state or else the latest. It is a conflict if that state has
    /// passed.
    async fn fetch(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        order: Order,
        at: Option<Stamp>,
    ) -> Result<(Stamp, Supply)>;

    /// What some views would cost, if it can tell without sending them.
    async fn quote(&self, _inquiry: &Inquiry) -> Result<Option<Vec<Quote>>> {
        Ok(None)
    }

    /// In which documents of a pattern `views` select nothing. `None` if it cannot tell that in
    /// fewer bytes than [`Self::fetch_each`] would.
    async fn survey(&self, _pattern: &NamePattern, _views: &[Query]) -> Result<Option<Survey>> {
        Ok(None)
    }

    /// What many plans want, in few requests. A plan that gets `None` must be fetched alone.
    async fn fetch_each(&self, wanted: Vec<Wanted>) -> Result<Vec<Option<Supply>>> {
        Ok(wanted.iter().map(|_| None).collect())
    }
}

/// Tells of each version of a document.
#[async_trait]
pub trait GivesFeed: Send + Sync {
    /// All versions after `since`. Where those are not at hand, it starts with a reset.
    fn changes(
        self: Arc<Self>,
        name: DocumentName,
        since: Option<Stamp>,
    ) -> BoxStream<'static, Result<DocumentNews>>;

    /// With `fresh`, the state also has every write that was made behind the proxy's back.
    /// Otherwise it may be what was the latest up to `max_age` ago.
    async fn head(&self, name: &DocumentName, fresh: bool, max_age: Duration) -> Result<Head>;

    /// Whether its versions end with this process, so that only [`Self::saved`] outlasts a restart.
    fn is_in_memory(&self) -> bool {
        false
    }

    /// What [`Self::restore`] will need, if `stamp` is still the latest state.
    async fn saved(&self, _name: &DocumentName, _stamp: Stamp) -> Result<Option<String>> {
        Ok(Some(String::new()))
    }

    /// Takes up a state from before a restart, and gives its stamp now. `None` if it is of no use.
    async fn restore(
        &self,
        _name: &DocumentName,
        stamp: Stamp,
        _saved: &str,
    ) -> Result<Option<Stamp>> {
        Ok(Some(stamp))
    }

    /// The event after the state `since`, of which the feed gave only an outline.
    async fn whole_event(&self, _name: &DocumentName, _since: Stamp) -> Result<Event> {
        Err(Problem::internal("this feed gives no outlines"))
    }
}

/// Hears of writes that were made at the origin directly.
#[async_trait]
pub trait TakesNotices: Send + Sync {
    /// Makes a version for one. Without `update`, anything may have changed.
    async fn notify(&self, name: &DocumentName, update: Option<Update>) -> Result<Written>;
}

/// Knows which documents there are.
#[async_trait]
pub trait ListsDocuments: Send + Sync {
    /// Those that match, or all, in any order.
    async fn list(&self, pattern: Option<&NamePattern>) -> Result<Vec<DocumentInfo>>;

    /// The documents that match. `fresh` is as for [`GivesFeed::head`].
    async fn members(&self, pattern: &NamePattern, fresh: bool) -> Result<Members>;
}

/// Keeps more of a document than its nodes, such as its DOCTYPE.
#[async_trait]
pub trait GivesFiles: Send + Sync {
    /// The document as a UTF-8 file.
    async fn file(&self, name: &DocumentName) -> Result<(Stamp, Bytes)>;

    /// What that has outside its nodes.
    async fn prolog(&self, name: &DocumentName) -> Result<(Stamp, Option<Arc<Prolog>>)>;
}

/// Takes writes through the proxy.
#[async_trait]
pub trait TakesWrites: Send + Sync {
    /// Stores a document, and says whether it is new.
    async fn put(
        &self,
        name: &DocumentName,
        upload: Upload,
        conditions: Conditions,
    ) -> Result<(Written, bool)>;

    /// Removes a document.
    async fn delete(&self, name: &DocumentName, conditions: Conditions) -> Result<Written>;

    /// Makes an update, once for each `key`.
    async fn update(
        &self,
        name: &DocumentName,
        update: Update,
        key: Option<String>,
    ) -> Result<Updated>;

    /// The current version, and what the feed would say of an update to it.
    async fn rehearse(&self, name: &DocumentName, update: &Update) -> Result<(u64, ChangeRecord)>;

    /// Another name under which a write to this document shows.
    fn other_name(&self, _name: &DocumentName) -> Option<DocumentName> {
        None
    }
}

/// Refuses writes that would break a document's DTD.
#[async_trait]
pub trait EnforcesDtds: Send + Sync {
    /// A document's DTD as it was sent. The feed has it together with the internal subset.
    async fn dtd(&self, name: &DocumentName) -> Result<String>;

    /// Stores a document and its DTD in one version, and says whether the document is new.
    async fn put_with_dtd(
        &self,
        name: &DocumentName,
        upload: Upload,
        dtd: String,
        conditions: Conditions,
    ) -> Result<(Written, bool)>;

    /// Attaches a DTD, or takes it off.
    async fn set_dtd(
        &self,
        name: &DocumentName,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<Written>;
}

/// May keep past versions.
#[async_trait]
pub trait KeepsHistory: Send + Sync {
    /// The state that `when` stands for.
    async fn stamp(&self, name: &DocumentName, when: When) -> Result<Stamp>;

    /// What a plan wants, at that state.
    async fn fetch_past(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        at: Stamp,
    ) -> Result<Supply>;

    /// Those that are kept.
    async fn versions(&self, name: &DocumentName) -> Result<VersionList>;

    /// An update that turns one into another.
    async fn diff(&self, name: &DocumentName, from: u64, to: u64) -> Result<UpdateBody>;
}

/// Keeps documents in step with files or URLs.
#[async_trait]
pub trait FollowsSources: Send + Sync {
    /// How each is doing.
    async fn sources(&self) -> Result<SourceList>;
}

/// What an origin can be asked for, which decides how query sets are planned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Planning {
    /// The paths and copies of any view.
    Paths,
    /// The copies of any view.
    Copies,
    /// The copies of simple paths.
    SimplePaths,
}

impl Planning {
    /// What the operator should know of it.
    pub fn note(self) -> Option<&'static str> {
        (self == Self::SimplePaths).then_some(
            "the origin's XPath is not 1.0, so it is asked only simple paths and the proxy evaluates the rest; \
             that costs more bytes",
        )
    }
}

/// The plan for one document among many.
#[derive(Clone)]
pub struct Wanted {
    /// The document.
    pub name: DocumentName,
    /// The state that the plan is for.
    pub at: Stamp,
    /// Documents may share one.
    pub plan: Arc<CachePlan>,
}

/// The documents that match a pattern.
pub struct Members {
    /// Each with its latest state, if that was found too.
    pub documents: Vec<(DocumentName, Option<Head>)>,
    /// When the list expires, for a database whose views do so too.
    pub ttl: Option<Duration>,
    /// Whether it counts as the present list until then. It does where all writes that make
    /// versions pass through this proxy.
    pub is_reusable: bool,
}

/// What the feed of one document brings.
pub enum DocumentNews {
    /// A new version.
    Event(Box<Event>),
    /// The events so far are all that there were.
    Current(AsOf),
}

/// The latest state of a document.
#[derive(Clone, Copy)]
pub struct Head {
    /// That state.
    pub stamp: Stamp,
    /// When it was the latest.
    pub as_of: AsOf,
}

/// For a view that has functions which the origin lacks. Only `id()` keeps a plan from avoiding one.
pub(crate) fn lacks_functions() -> Problem {
    Problem::impossible(
        "the origin has only the functions of XPath 1.0, and only it can evaluate `id()`; \
         compare the attribute instead",
    )
}
