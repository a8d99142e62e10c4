//! Opening a data folder: its lock, its checksums and its format.

use std::fs::{self, File, TryLockError};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use minview_protocol::Stamp;
use redb::{Database, ReadableDatabase, ReadableTable};

use super::tables::{
    FIRST_FORMAT, FORMAT, HEADS, LOG, META, PARTS, RECEIPT_ORDER, RECEIPTS, SNAPSHOTS,
};
use super::{Failure, Store, commit};

/// Documents are in memory anyway, and the system caches the file too.
const PAGE_CACHE: usize = 1 << 20;

/// Why a data folder cannot be opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// Another origin has it open.
    #[error("another origin is using {0}")]
    InUse(PathBuf),
    /// It cannot be made, read or written.
    #[error("cannot use {0}: {1}")]
    Io(PathBuf, std::io::Error),
    /// A later release has written it.
    #[error("{0} has format {1}, and this release reads formats up to {FORMAT}")]
    Format(PathBuf, u64),
    /// Its data is not what was written.
    #[error("{0} is damaged, and nothing was loaded from it; restore it from a backup ({1})")]
    Damaged(PathBuf, String),
}

pub(super) fn database(file: &Path) -> Result<Database, Failure> {
    Ok(Database::builder().set_cache_size(PAGE_CACHE).open(file)?)
}

impl Store {
    pub(crate) fn open(folder: &Path, new_epoch: bool) -> Result<Self, OpenError> {
        let file = folder.join("minview.redb");
        let io = |error| OpenError::Io(folder.into(), error);
        fs::create_dir_all(folder).map_err(io)?;
        let lock = File::create(folder.join("lock")).map_err(io)?;
        lock.try_lock().map_err(|error| {
            if let TryLockError::Error(error) = error {
                io(error)
            } else {
                OpenError::InUse(folder.into())
            }
        })?;
        if !file.try_exists().map_err(io)? {
            create(folder, &file).map_err(|error| io(std::io::Error::other(error)))?;
        }
        File::options().write(true).open(&file).map_err(io)?;
        let (database, format, mut epoch) = guarded(&file, || {
            let mut database = database(&file)?;
            database.check_integrity()?;
            let meta = database.begin_read()?.open_table(META)?;
            let read =
                |key| Ok::<_, Failure>(meta.get(key)?.ok_or("its header is missing")?.value());
            Ok((database, read("format")?, read("epoch")?))
        })?;
        if !(FIRST_FORMAT..=FORMAT).contains(&format) {
            return Err(OpenError::Format(file, format));
        }
        if new_epoch {
            epoch = Stamp::new_epoch().epoch;
            let write = |transaction: &redb::WriteTransaction| {
                Ok(transaction
                    .open_table(META)?
                    .insert("epoch", epoch)
                    .map(drop)?)
            };
            commit(&database, write).map_err(|error| io(std::io::Error::other(error)))?;
        }
        Ok(Self {
            database: Some(database).into(),
            file,
            epoch,
            queue: Default::default(),
            _lock: lock,
        })
    }
}

/// The file gets its name only once it is whole, so one that is empty or has no header has been
/// damaged.
fn create(folder: &Path, file: &Path) -> Result<(), Failure> {
    let draft = file.with_extension("new");
    File::create(&draft)?;
    commit(&Database::create(&draft)?, |transaction| {
        let mut meta = transaction.open_table(META)?;
        meta.insert("format", FIRST_FORMAT)?;
        meta.insert("epoch", Stamp::new_epoch().epoch)?;
        drop((
            transaction.open_table(HEADS)?,
            transaction.open_table(SNAPSHOTS)?,
            transaction.open_table(PARTS)?,
        ));
        drop((
            transaction.open_table(LOG)?,
            transaction.open_table(RECEIPTS)?,
            transaction.open_table(RECEIPT_ORDER)?,
        ));
        Ok(())
    })?;
    fs::rename(draft, file)?;
    if cfg!(unix) {
        File::open(folder)?.sync_all()?;
    }
    Ok(())
}

/// redb may panic on a damaged page that it reads before it has checked it.
pub(super) fn guarded<T>(
    file: &Path,
    read: impl FnOnce() -> Result<T, Failure>,
) -> Result<T, OpenError> {
    let outcome = catch_unwind(AssertUnwindSafe(read))
        .unwrap_or_else(|_| Err("a page makes no sense".into()));
    outcome.map_err(|error| OpenError::Damaged(file.into(), error.to_string()))
}
