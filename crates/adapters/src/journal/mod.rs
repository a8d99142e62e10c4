//! Versions and a feed for a database that has neither.
//!
//! The journal is a log of each document's versions, in memory or shared among replicas. Writes
//! through a proxy and notices make versions, and so does the expiry of views. A fetch counts only
//! if no write was open meanwhile.

mod database;
mod history;
mod members;
mod read;
mod receipt;
mod record;
mod turn;
mod write;

use std::sync::Arc;

pub(crate) use database::{Database, Mark, Prepared, WritableDatabase, Write};
use members::Lister;
use minview_protocol::Result;
use turn::Journal;
use write::Writer;

use crate::news::OneByOne;
use crate::{ListsDocuments, Origin, Settings};

/// An origin that clients write to directly.
pub(crate) async fn read_only(
    kind: &'static str,
    database: Arc<dyn Database>,
    settings: &Settings,
) -> Result<Origin> {
    Ok(origin(
        kind,
        Journal::open(database, settings).await?,
        None,
        settings,
    ))
}

/// One that takes writes through the proxy too.
pub(crate) async fn writable(
    kind: &'static str,
    database: Arc<dyn WritableDatabase>,
    settings: &Settings,
) -> Result<Origin> {
    let journal = Journal::open(database.clone(), settings).await?;
    let lister = Lister {
        journal: journal.clone(),
        database: database.clone(),
    };
    let writer = Writer {
        journal: journal.clone(),
        database,
    };
    Ok(Origin {
        writes: Some(Arc::new(writer)),
        ..origin(kind, journal, Some(Arc::new(lister)), settings)
    })
}

fn origin(
    kind: &'static str,
    journal: Arc<Journal>,
    list: Option<Arc<dyn ListsDocuments>>,
    settings: &Settings,
) -> Origin {
    let news = OneByOne {
        kind,
        feed: journal.clone(),
        list: list.clone(),
        limits: settings.limits.clone(),
    };
    Origin {
        kind,
        views: journal.clone(),
        feed: journal.clone(),
        news: Arc::new(news),
        has_journal: true,
        notices: journal,
        list,
        files: None,
        writes: None,
        dtds: None,
        past: None,
        sources: None,
    }
}
