//! How far an origin has come with its start.

use std::sync::atomic::{AtomicU64, Ordering};

/// How far an origin has come with its start. It loads its documents, and then reads its folders.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Progress {
    /// The documents of the data folder.
    pub documents: Tally,
    /// The files of followed folders.
    pub files: Tally,
}

/// A count of work that is known and work that is done.
#[derive(Debug, Default)]
pub struct Tally {
    done: AtomicU64,
    total: AtomicU64,
}

impl Tally {
    /// How many are done.
    pub fn done(&self) -> u64 {
        self.done.load(Ordering::Relaxed)
    }

    /// How many have been found so far.
    pub fn total(&self) -> u64 {
        self.total.load(Ordering::Relaxed)
    }

    pub(crate) fn expect(&self, count: usize) {
        self.total.fetch_add(count as u64, Ordering::Relaxed);
    }

    pub(crate) fn advance(&self) {
        self.done.fetch_add(1, Ordering::Relaxed);
    }
}
