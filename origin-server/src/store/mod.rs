//! The data folder: one redb file, with a snapshot of each document and a log of the writes since.
//!
//! A log entry has its update's footprints, so replaying it evaluates no XPath. Commits have two
//! phases, so that a damaged page is an error and never a quiet return to the commit before.

mod open;
mod past;
mod tables;
mod together;
mod write;

use std::collections::BTreeSet;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use minview_link::feed::EventKind;
use minview_protocol::{DocumentName, Problem, ProblemKind, Result, Stamp};
pub use open::OpenError;
use parking_lot::Mutex;
pub(crate) use past::{Form, Kept};
use redb::{Database, ReadableDatabase, ReadableTable, WriteTransaction};
use tables::{FOLLOWED, RECEIPTS, SNAPSHOTS};
pub(crate) use write::{Receipt, Write};
use write::{Snapshot, write_snapshot};

use crate::state::State;

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub(crate) struct Store {
    /// After an I/O error it must be opened anew. It is `None` while that fails.
    database: Mutex<Option<Database>>,
    file: PathBuf,
    epoch: u64,
    queue: together::Queue,
    _lock: File,
}

/// One name's data.
pub(crate) struct Stored {
    /// That of the snapshot, or of the delete.
    pub(crate) stamp: Stamp,
    /// The XML and the DTD.
    pub(crate) snapshot: Option<(Vec<u8>, Option<Arc<str>>)>,
    /// Each entry with its size.
    pub(crate) log: Vec<(Stamp, EventKind, usize)>,
}

impl Store {
    /// The stamp of a name that was never written.
    pub(crate) fn start(&self) -> Stamp {
        Stamp {
            epoch: self.epoch,
            version: 0,
            tag: 0,
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.with(|_| Ok(()))
    }

    pub(crate) fn receipt(&self, name: &DocumentName, key: &str) -> Result<Option<Receipt>> {
        self.with(|database| {
            let receipts = database.begin_read()?.open_table(RECEIPTS)?;
            let found = receipts.get((name.as_str(), key))?;
            Ok(found
                .map(|json| serde_json::from_str(json.value()))
                .transpose()?)
        })
    }

    /// The documents that followed folders have brought.
    pub(crate) fn followed(&self) -> Result<Vec<DocumentName>> {
        self.with(
            |database| match database.begin_read()?.open_table(FOLLOWED) {
                Err(redb::TableError::TableDoesNotExist(_)) => Ok(Vec::new()),
                table => table?
                    .iter()?
                    .map(|entry| Ok(entry?.0.value().parse()?))
                    .collect(),
            },
        )
    }

    pub(crate) fn note_followed(
        &self,
        new: &[DocumentName],
        gone: &BTreeSet<DocumentName>,
    ) -> Result<()> {
        self.with(|database| {
            commit(database, |transaction| {
                let mut followed = transaction.open_table(FOLLOWED)?;
                for name in new {
                    followed.insert(name.as_str(), ())?;
                }
                for name in gone {
                    followed.remove(name.as_str())?;
                }
                Ok(())
            })
        })
    }

    /// Makes `state` the snapshot, unless the document has been replaced or deleted since.
    pub(crate) fn compact(&self, name: &DocumentName, state: &State) -> Result<()> {
        let snapshot = Snapshot::of(state)?;
        self.with(|database| {
            commit(database, |transaction| {
                let old = transaction
                    .open_table(SNAPSHOTS)?
                    .get(name.as_str())?
                    .map(|snapshot| snapshot.value().0);
                let is_newer = old.is_some_and(|old| old < state.stamp.version);
                if is_newer {
                    write_snapshot(transaction, name.as_str(), state.stamp, Some(&snapshot))
                } else {
                    Ok(())
                }
            })
        })
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T, Failure>) -> Result<T> {
        let mut database = self.database.lock();
        let opened = database
            .take()
            .map_or_else(|| open::database(&self.file), Ok);
        let outcome = opened.and_then(|opened| work(&opened).inspect(|_| *database = Some(opened)));
        outcome.map_err(|error| {
            Problem::of_kind(
                ProblemKind::Storage,
                format!("nothing was written, as the data folder cannot be written to: {error}"),
            )
        })
    }
}

fn commit(
    database: &Database,
    write: impl FnOnce(&WriteTransaction) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let mut transaction = database.begin_write()?;
    transaction.set_two_phase_commit(true);
    write(&transaction)?;
    Ok(transaction.commit()?)
}
