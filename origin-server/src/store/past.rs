//! The tables of past versions.

use minview_protocol::{DocumentName, Result};
use redb::{ReadableDatabase, ReadableTable, WriteTransaction};
use serde::{Deserialize, Serialize};

use super::tables::{PAST, PAST_BYTES};
use super::{Failure, Store, commit};

/// One version in the history.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Kept {
    pub(crate) version: u64,
    pub(crate) tag: u32,
    /// In microseconds since 1970. It is never less than that of the version before.
    pub(crate) time: u64,
    pub(crate) form: Form,
    /// The latest version up to it that is kept whole.
    pub(crate) whole: u64,
    /// The latest that is kept whole or as a patch.
    pub(crate) snapshot: u64,
    /// About how many bytes could be read in the time that the changes since then take.
    pub(crate) work: u64,
}

/// What a version's bytes are.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Form {
    /// Its snapshot, compressed.
    Whole,
    /// A patch that makes its snapshot of the latest whole one.
    Patch,
    /// The update that made it, as compressed JSON.
    Change,
    /// None, as the document was deleted.
    Deleted,
    /// None. Nothing is known of it, or of the versions up to the next that is kept.
    Lost,
}

impl Store {
    /// The last version up to `version`.
    pub(crate) fn kept_up_to(&self, name: &DocumentName, version: u64) -> Result<Option<Kept>> {
        self.with(|database| {
            let table = database.begin_read()?.open_table(PAST)?;
            let last = table
                .range((name.as_str(), 0)..=(name.as_str(), version))?
                .next_back()
                .transpose()?;
            Ok(last
                .map(|(_, json)| serde_json::from_str(json.value()))
                .transpose()?)
        })
    }

    pub(crate) fn all_kept(&self, name: &DocumentName) -> Result<Vec<Kept>> {
        self.with(|database| {
            let table = database.begin_read()?.open_table(PAST)?;
            let all = table.range((name.as_str(), 0)..=(name.as_str(), u64::MAX))?;
            all.map(|entry| Ok(serde_json::from_str(entry?.1.value())?))
                .collect()
        })
    }

    /// Those of the versions from `first` to `last` that have any.
    pub(crate) fn kept_bytes(
        &self,
        name: &DocumentName,
        first: u64,
        last: u64,
    ) -> Result<Vec<Vec<u8>>> {
        self.with(|database| {
            let table = database.begin_read()?.open_table(PAST_BYTES)?;
            table
                .range((name.as_str(), first)..=(name.as_str(), last))?
                .map(|entry| Ok(entry?.1.value().to_vec()))
                .collect()
        })
    }

    /// Adds versions that no write brings. It makes the tables too.
    pub(crate) fn keep(&self, versions: &[(DocumentName, Kept, Vec<u8>)]) -> Result<()> {
        self.with(|database| {
            commit(database, |transaction| {
                drop((
                    transaction.open_table(PAST)?,
                    transaction.open_table(PAST_BYTES)?,
                ));
                versions.iter().try_for_each(|(name, kept, bytes)| {
                    write_kept(transaction, name.as_str(), kept, bytes)
                })
            })
        })
    }

    /// Drops the versions before `version`. The time of the very first stays, to tell 404 from 410.
    pub(crate) fn drop_kept_before(
        &self,
        name: &DocumentName,
        first: Kept,
        version: u64,
    ) -> Result<()> {
        let name = name.as_str();
        self.with(|database| {
            commit(database, |transaction| {
                transaction
                    .open_table(PAST)?
                    .retain_in((name, 0)..(name, version), |_, _| false)?;
                transaction
                    .open_table(PAST_BYTES)?
                    .retain_in((name, 0)..(name, version), |_, _| false)?;
                write_kept(
                    transaction,
                    name,
                    &Kept {
                        form: Form::Lost,
                        ..first
                    },
                    &[],
                )
            })
        })
    }
}

pub(super) fn write_kept(
    transaction: &WriteTransaction,
    name: &str,
    kept: &Kept,
    bytes: &[u8],
) -> Result<(), Failure> {
    transaction
        .open_table(PAST)?
        .insert((name, kept.version), serde_json::to_string(kept)?.as_str())?;
    if !bytes.is_empty() {
        transaction
            .open_table(PAST_BYTES)?
            .insert((name, kept.version), bytes)?;
    }
    Ok(())
}
