//! What a site needs of an origin, whatever its kind.

mod basex;
mod credentials;
mod journal;
mod minview;
mod plain;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use journal::Journaled;
use minview_protocol::client::Url;
use minview_protocol::feed::{ChangeRecord, Event};
use minview_protocol::service::{Update, Upload};
use minview_protocol::wire::{DocumentInfo, UpdateReply, Written};
use minview_protocol::{Conditions, DocumentName, Problem, Result, Stamp};
use minview_views::{Order, Plan, Supply};

use crate::Config;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Minview,
    Plain,
    Basex,
}

/// What an origin can be asked for, which decides how query sets are planned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Planning {
    /// The paths and copies of any view.
    Paths,
    /// The copies of any view.
    Copies,
    /// The copies of simple paths.
    SimplePaths,
}

impl Planning {
    /// What the operator should know of it.
    pub(crate) fn note(self) -> Option<&'static str> {
        (self == Self::SimplePaths).then_some(
            "the origin's XPath is not 1.0, so it is asked only simple paths and the proxy evaluates the rest; \
             that costs more bytes",
        )
    }
}

pub(crate) enum News {
    Event(Box<Event>),
    /// There is nothing newer, and that may be relied on for so long.
    Current(Duration),
}

/// The latest state of a document, and how long that may be relied on.
pub(crate) struct Head {
    pub(crate) stamp: Stamp,
    pub(crate) valid_for: Duration,
}

#[async_trait]
pub(crate) trait Origin: Send + Sync {
    fn kind(&self) -> Kind;

    fn planning(&self) -> Planning;

    /// Another name under which the same document may be read.
    fn other_name(&self, _name: &DocumentName) -> Option<DocumentName> {
        None
    }

    async fn ready(&self) -> Result<()>;

    /// `None` if it cannot tell.
    async fn list(&self) -> Result<Option<Vec<DocumentInfo>>>;

    /// A document as a file, if that has more to it than the root node.
    async fn file(&self, name: &DocumentName) -> Result<Option<(Stamp, Bytes)>>;

    /// All versions after `since`. Where those are not at hand, it starts with a reset.
    fn changes(self: Arc<Self>, name: DocumentName, since: Option<Stamp>) -> BoxStream<'static, Result<News>>;

    /// With `fresh`, the state also has every write that was made behind the proxy's back.
    async fn head(&self, name: &DocumentName, fresh: bool) -> Result<Head>;

    /// What a plan wants, `at` one state or else the latest. It fails with 409 if that state has passed.
    async fn fetch(
        &self,
        name: &DocumentName,
        plan: &Arc<Plan>,
        order: Order,
        at: Option<Stamp>,
    ) -> Result<(Stamp, Supply)>;

    async fn put(&self, name: &DocumentName, upload: Upload, conditions: Conditions) -> Result<(Written, bool)>;

    async fn delete(&self, name: &DocumentName, conditions: Conditions) -> Result<Written>;

    async fn set_dtd(&self, name: &DocumentName, dtd: Option<String>, conditions: Conditions) -> Result<Written>;

    async fn update(&self, name: &DocumentName, update: Update, key: Option<String>) -> Result<UpdateReply>;

    /// The current version, and what the feed would say of an update to it.
    async fn rehearse(&self, name: &DocumentName, update: &Update) -> Result<(u64, ChangeRecord)>;

    async fn notify(&self, name: &DocumentName, update: Option<Update>) -> Result<Written>;
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        ["minview", "plain", "basex"][self as usize]
    }
}

/// The origin that the form of the URL calls for. No message repeats the URL, as it may hold a password.
pub(crate) async fn connect(config: &Config) -> Result<Arc<dyn Origin>> {
    let forms = "http(s)://host:port, http(s)://host/any/{doc}?query={xpath} or basex://user@host:port";
    let unknown = || Problem::malformed(format!("--origin must have the form {forms}"));
    let url = Url::parse(&config.origin).map_err(|_| unknown())?;
    Ok(match url.scheme() {
        "basex" => Arc::new(Journaled::new(basex::Basex::new(&url, config)?, config).await?),
        "http" | "https" if config.origin.contains('{') => {
            Arc::new(Journaled::new(plain::Plain::new(config)?, config).await?)
        }
        "http" | "https" if url.query().is_none() => Arc::new(minview::Minview::new(&url, config)?),
        _ => return Err(unknown()),
    })
}

/// A user's name or password from a URL.
fn decoded(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().into()
}
