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

use crate::{Origin, Settings};

/// An origin that clients write to directly.
pub(crate) async fn read_only(
    kind: &'static str,
    database: Arc<dyn Database>,
    settings: &Settings,
) -> Result<Origin> {
    Ok(origin(
        kind,
        Journal::open(database, settings).await?.into(),
    ))
}

/// One that takes writes through the proxy too.
pub(crate) async fn writable(
    kind: &'static str,
    database: Arc<dyn WritableDatabase>,
    settings: &Settings,
) -> Result<Origin> {
    let journal = Arc::new(Journal::open(database.clone(), settings).await?);
    // A document that another replica adds is seen only in the next listing.
    let valid_for = if settings.nats.is_some() {
        settings.ttl.min(settings.max_staleness)
    } else {
        settings.ttl
    };
    let lister = Lister {
        journal: journal.clone(),
        database: database.clone(),
        valid_for,
    };
    let writer = Writer {
        journal: journal.clone(),
        database,
    };
    Ok(Origin {
        writes: Some(Arc::new(writer)),
        list: Some(Arc::new(lister)),
        ..origin(kind, journal)
    })
}

fn origin(kind: &'static str, journal: Arc<Journal>) -> Origin {
    Origin {
        kind,
        views: journal.clone(),
        feed: journal.clone(),
        shared_feed: None,
        notices: journal,
        list: None,
        files: None,
        writes: None,
        dtds: None,
        past: None,
        sources: None,
    }
}
