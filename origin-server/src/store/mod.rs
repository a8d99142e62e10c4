//! The data folder: one redb file, with a snapshot of each document and a log of the writes since.
//!
//! A log entry has its update's footprints, so replaying it evaluates no XPath. Commits have two
//! phases, so that a damaged page is an error and never a quiet return to the commit before.

mod load;
mod open;
mod past;
mod tables;
mod together;
mod write;

use std::collections::BTreeSet;
use std::fs::File;
use std::path::PathBuf;

pub(crate) use load::Stored;
use minview_protocol::{DocumentName, Problem, ProblemKind, Result, Stamp};
pub use open::OpenError;
use parking_lot::{RwLock, RwLockWriteGuard};
pub(crate) use past::{Form, Kept};
use redb::{Database, ReadableDatabase, ReadableTable, WriteTransaction};
use tables::{FOLLOWED, HEADS, RECEIPTS, SNAPSHOTS, SOURCES};
pub(crate) use together::Advance;
pub(crate) use write::{Receipt, Write};
use write::{Snapshot, write_snapshot};

use crate::state::State;

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// A SHA-256.
pub(crate) type Digest = [u8; 32];

/// The data folder. All its methods may wait for the disk, so call them on a blocking thread. Reads
/// do not wait for a commit.
pub(crate) struct Store {
    /// After an I/O error it must be opened anew. It is `None` while that fails.
    database: RwLock<Option<Database>>,
    file: PathBuf,
    epoch: u64,
    queue: together::Queue,
    _lock: File,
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

    /// The latest stamp of a name, also of one whose document was deleted.
    pub(crate) fn head(&self, name: &DocumentName) -> Result<Stamp> {
        self.with(|database| {
            let heads = database.begin_read()?.open_table(HEADS)?;
            let head = heads.get(name.as_str())?.map(|head| head.value());
            Ok(self.stamp(head.unwrap_or_default()))
        })
    }

    fn stamp(&self, (version, tag): (u64, u32)) -> Stamp {
        Stamp {
            epoch: self.epoch,
            version,
            tag,
        }
    }

    /// Every name that has ever had a document.
    pub(crate) fn names(&self) -> Result<Vec<DocumentName>> {
        self.with(|database| {
            let heads = database.begin_read()?.open_table(HEADS)?;
            heads
                .iter()?
                .map(|row| Ok(row?.0.value().parse()?))
                .collect()
        })
    }

    /// Whether the version `stamp` is known to be made of a source's bytes with this digest.
    pub(crate) fn is_made_of(&self, name: &DocumentName, stamp: Stamp, digest: &Digest) -> bool {
        let look = |database: &Database| match database.begin_read()?.open_table(SOURCES) {
            Err(redb::TableError::TableDoesNotExist(_)) => Ok(false),
            table => {
                let table = table?;
                let row = table.get(name.as_str())?;
                Ok(row.is_some_and(|row| row.value() == (stamp.version, stamp.tag, digest)))
            }
        };
        self.with(look).unwrap_or(false)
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
        let attempt = || {
            let mut database = self.database.read();
            if database.is_none() {
                drop(database);
                let mut closed = self.database.write();
                if closed.is_none() {
                    *closed = Some(open::database(&self.file)?);
                }
                database = RwLockWriteGuard::downgrade(closed);
            }
            work(database.as_ref().ok_or("it is not open")?)
        };
        let outcome = attempt().inspect_err(|_| *self.database.write() = None);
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
