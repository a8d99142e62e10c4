//! The data folder: one redb file, with a snapshot of each document and a log of the writes since.
//!
//! A log entry has its update's footprints, so replaying it evaluates no XPath. Commits have two
//! phases, so that a damaged page is an error and never a quiet return to the commit before.

mod open;
mod tables;

use std::collections::BTreeSet;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use minview_protocol::feed::EventKind;
use minview_protocol::wire::Updated;
use minview_protocol::{DocumentName, Fingerprint, Problem, ProblemKind, Result, Stamp};
pub use open::OpenError;
use parking_lot::Mutex;
use redb::{Database, ReadableDatabase, ReadableTable, WriteTransaction};
use serde::{Deserialize, Serialize};
use tables::{FOLLOWED, FORMAT, HEADS, LOG, META, PARTS, RECEIPT_ORDER, RECEIPTS, SNAPSHOTS};

use crate::attached::subset_of;
use crate::state::State;

const MAX_RECEIPTS: u64 = 100_000;
const PART_SIZE: usize = 2 << 20;

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub(crate) struct Store {
    /// After an I/O error it must be opened anew. It is `None` while that fails.
    database: Mutex<Option<Database>>,
    file: PathBuf,
    epoch: u64,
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

/// What a repeat of an update gets.
#[derive(Serialize, Deserialize)]
pub(crate) struct Receipt {
    #[serde(flatten)]
    pub(crate) fingerprint: Fingerprint,
    pub(crate) reply: Updated,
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

    /// Puts `state` in the place of all that the name had, or nothing.
    pub(crate) fn replace(
        &self,
        name: &DocumentName,
        old: Stamp,
        new: Stamp,
        state: Option<&State>,
    ) -> Result<()> {
        let parts = state.map(compressed).transpose()?;
        self.advance(name, old, new, |transaction| {
            write_snapshot(transaction, name.as_str(), new, state.zip(parts.as_deref()))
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

    /// Logs a write, and returns the entry's size.
    pub(crate) fn append(
        &self,
        name: &DocumentName,
        old: Stamp,
        new: Stamp,
        what: &EventKind,
        state: &State,
        receipt: Option<(&str, Receipt)>,
    ) -> Result<usize> {
        let entry = serde_json::to_string(what).map_err(Problem::internal)?;
        let inherits =
            matches!(what, EventKind::Change { record, .. } if !record.scopes.is_empty());
        let needs_later_format = inherits || is_beyond_first_format(state);
        self.advance(name, old, new, |transaction| {
            if needs_later_format {
                transaction.open_table(META)?.insert("format", FORMAT)?;
            }
            transaction
                .open_table(LOG)?
                .insert((name.as_str(), new.version), (new.tag, entry.as_str()))?;
            receipt.iter().try_for_each(|(key, receipt)| {
                write_receipt(transaction, (name.as_str(), key), receipt)
            })
        })?;
        Ok(entry.len())
    }

    /// Makes `state` the snapshot, unless the document has been replaced or deleted since.
    pub(crate) fn compact(&self, name: &DocumentName, state: &State) -> Result<()> {
        let parts = compressed(state)?;
        self.with(|database| {
            commit(database, |transaction| {
                let old = transaction
                    .open_table(SNAPSHOTS)?
                    .get(name.as_str())?
                    .map(|snapshot| snapshot.value().0);
                let is_newer = old.is_some_and(|old| old < state.stamp.version);
                if is_newer {
                    write_snapshot(
                        transaction,
                        name.as_str(),
                        state.stamp,
                        Some((state, &parts)),
                    )
                } else {
                    Ok(())
                }
            })
        })
    }

    fn advance(
        &self,
        name: &DocumentName,
        old: Stamp,
        new: Stamp,
        write: impl FnOnce(&WriteTransaction) -> Result<(), Failure>,
    ) -> Result<()> {
        let outcome = self.with(|database| {
            commit(database, |transaction| {
                let head = transaction
                    .open_table(HEADS)?
                    .insert(name.as_str(), (new.version, new.tag))?
                    .map(|head| head.value());
                if head.unwrap_or_default() != (old.version, old.tag) {
                    return Err("a write that was reported as failed has reached the disk; restart the origin".into());
                }
                write(transaction)
            })
        });
        // A commit can fail in its last step and still have been made.
        let head = || {
            self.with(|database| {
                Ok(database
                    .begin_read()?
                    .open_table(HEADS)?
                    .get(name.as_str())?
                    .map(|head| head.value()))
            })
        };
        outcome.or_else(|problem| {
            if head() == Ok(Some((new.version, new.tag))) {
                Ok(())
            } else {
                Err(problem)
            }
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

/// The file is never whole in memory, as that would add half of the document's own size.
fn compressed(state: &State) -> Result<Vec<Vec<u8>>> {
    let mut parts = Vec::new();
    let mut part = Vec::new();
    state.document.write_file(|text| {
        for piece in text.as_bytes().chunks(PART_SIZE) {
            part.extend_from_slice(piece);
            if part.len() >= PART_SIZE {
                parts.push(zstd::bulk::compress(&part, 1));
                part.clear();
            }
        }
    });
    parts.push(zstd::bulk::compress(&part, 1));
    let shrunk = |mut part: Vec<u8>| {
        part.shrink_to_fit();
        part
    };
    parts
        .into_iter()
        .map(|part| part.map(shrunk).map_err(Problem::internal))
        .collect()
}

fn write_snapshot(
    transaction: &WriteTransaction,
    name: &str,
    stamp: Stamp,
    new: Option<(&State, &[Vec<u8>])>,
) -> Result<(), Failure> {
    let mut snapshots = transaction.open_table(SNAPSHOTS)?;
    let mut parts = transaction.open_table(PARTS)?;
    transaction
        .open_table(LOG)?
        .retain_in((name, 0)..=(name, stamp.version), |_, _| false)?;
    parts.retain_in((name, 0)..=(name, u64::MAX), |_, _| false)?;
    snapshots.remove(name)?;
    if let Some((state, new)) = new {
        if is_beyond_first_format(state) {
            transaction.open_table(META)?.insert("format", FORMAT)?;
        }
        snapshots.insert(
            name,
            (
                stamp.version,
                stamp.tag,
                state.dtd.as_ref().map(|attached| &*attached.text),
            ),
        )?;
        new.iter()
            .zip(0..)
            .try_for_each(|(part, number)| parts.insert((name, number), &part[..]).map(drop))?;
    }
    Ok(())
}

/// Whether the first release might refuse the document when it opens the folder.
fn is_beyond_first_format(state: &State) -> bool {
    let has_looser_dtd =
        !subset_of(&state.document).is_empty() || state.document.may_have_namespaces();
    state.document.is_xml_1_1() || state.dtd.is_some() && has_looser_dtd
}

fn write_receipt(
    transaction: &WriteTransaction,
    key: (&str, &str),
    receipt: &Receipt,
) -> Result<(), Failure> {
    let mut receipts = transaction.open_table(RECEIPTS)?;
    let mut order = transaction.open_table(RECEIPT_ORDER)?;
    let number = order.last()?.map_or(0, |(last, _)| last.value() + 1);
    order.insert(number, key)?;
    receipts.insert(key, serde_json::to_string(receipt)?.as_str())?;
    if let Some(oldest) = number
        .checked_sub(MAX_RECEIPTS)
        .map(|oldest| order.remove(oldest))
        .transpose()?
        .flatten()
    {
        receipts.remove(oldest.value())?;
    }
    Ok(())
}
