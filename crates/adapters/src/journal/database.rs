//! What the journal needs of a server that has no versions of its own.

use std::sync::Arc;

use crate::abilities::Wanted;
use async_trait::async_trait;
use minview_link::Update;
use minview_link::feed::ChangeRecord;
use minview_protocol::client::Upload;
use minview_protocol::wire::DocumentInfo;
use minview_protocol::{Conditions, DocumentName, NamePattern, Result};
use minview_views::{CachePlan, Lacks, Order, Supply};
use tokio::time::Instant;

use crate::Planning;

/// Something that changes when a document does, as far as its database can tell.
pub(crate) type Mark = String;

#[async_trait]
pub(crate) trait Database: Send + Sync {
    fn planning(&self) -> Planning;

    /// What it cannot evaluate, unless its planning avoids that anyway.
    fn lacks(&self) -> Option<Lacks>;

    async fn ready(&self) -> Result<()>;

    /// Finds out what [`Self::planning`] depends on, by asking about this document.
    async fn before_first_use(&self, _name: &DocumentName) -> Result<()> {
        Ok(())
    }

    /// `None` if there is no such document.
    async fn mark(&self, name: &DocumentName) -> Result<Option<Mark>>;

    /// What a plan wants, and the document's mark at that moment.
    async fn fetch(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        order: Order,
    ) -> Result<(Mark, Supply)>;

    /// The same for many documents. One that gets `None` must be fetched alone.
    async fn fetch_each(&self, wanted: Vec<Wanted>) -> Result<Vec<Option<(Mark, Supply)>>> {
        Ok(wanted.iter().map(|_| None).collect())
    }
}

#[async_trait]
pub(crate) trait WritableDatabase: Database {
    /// The documents that match, or all.
    async fn list(&self, pattern: Option<&NamePattern>) -> Result<Vec<DocumentInfo>>;

    /// The documents that match, each with its mark if that comes at little cost.
    async fn marks(&self, pattern: &NamePattern) -> Result<Vec<(DocumentName, Option<Mark>)>>;

    /// Another name under which the same document may be read.
    fn other_name(&self, name: &DocumentName) -> Option<DocumentName>;

    /// Sends a document ahead, where no reader sees it, and returns a name for it.
    async fn stage(&self, name: &DocumentName, upload: Upload) -> Result<String>;

    /// Drops what was staged and not used.
    async fn discard(&self, staged: &str);

    /// Works out a write, and changes nothing.
    async fn prepare(&self, name: &DocumentName, write: Write<'_>) -> Result<Prepared>;

    /// Makes a write whole or not at all, and never starts it after `deadline`.
    /// After an upstream failure or a timeout it may be either.
    async fn commit(&self, prepared: &Prepared, deadline: Instant) -> Result<()>;
}

#[derive(Clone, Copy)]
pub(crate) enum Write<'a> {
    /// Of the document that was staged under this name.
    Put(&'a str, &'a Conditions),
    Delete(&'a Conditions),
    Update(&'a Update),
}

impl Write<'_> {
    pub(super) fn conditions(&self) -> &Conditions {
        match self {
            Self::Put(_, conditions) | Self::Delete(conditions) => conditions,
            Self::Update(update) => &update.conditions,
        }
    }

    /// Whether it is right only for the state that it was prepared on.
    pub(crate) fn needs_known_state(&self) -> bool {
        matches!(self, Self::Update(_)) || !self.conditions().is_empty()
    }
}

pub(crate) struct Prepared {
    /// That of the document which it is for.
    pub(crate) mark: Option<Mark>,
    /// For an update.
    pub(crate) record: Option<ChangeRecord>,
    /// Whether the database will do just what the record says. If not, all views are dropped.
    pub(crate) is_as_recorded: bool,
    pub(crate) warnings: Vec<String>,
    /// What the database is to run.
    pub(crate) statement: String,
    /// A moment here, and one on the database's clock that was no later, in milliseconds.
    pub(crate) clock: (Instant, u64),
}
