//! Keeping views across a restart, and those that memory cannot hold, in `--cache-dir`.
//!
//! Each document has a file: a snapshot of its views, and then what has happened to them since.
//! Any start of a file is exact at some version, so one that is cut short or damaged only costs
//! bytes. The origin's feed then leads on from there.

mod folder;
mod record;
mod shelves;

pub(crate) use folder::{Folder, ShelfKey};
pub(crate) use record::{Change, Saved, Snapshot};
pub(crate) use shelves::Shelves;
