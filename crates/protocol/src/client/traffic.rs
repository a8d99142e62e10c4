//! Counting what crosses a link.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::Caller;

/// Bytes on a link. Its clones count together.
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    /// Towards the server.
    pub sent: Counter,
    /// From it.
    pub received: Counter,
    /// How many requests were made.
    pub requests: Counter,
}

impl Traffic {
    /// The bytes so far, both ways.
    pub fn bytes(&self) -> u64 {
        self.sent.get() + self.received.get()
    }

    /// Counts bytes, also for the current [`Caller`].
    pub fn count(&self, sent: usize, received: usize) {
        self.sent.inc_by(sent as u64);
        self.received.inc_by(received as u64);
        Caller::count((sent + received) as u64);
    }
}

/// A number that only rises. Its clones count together.
#[derive(Clone, Debug, Default)]
pub struct Counter(Arc<AtomicU64>);

impl Counter {
    /// Adds one, and returns the count before.
    pub fn inc(&self) -> u64 {
        self.inc_by(1)
    }

    /// Adds `amount`, and returns the count before.
    pub fn inc_by(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Ordering::Relaxed)
    }

    /// The count.
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}
