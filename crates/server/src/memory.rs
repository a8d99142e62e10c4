//! The memory that the server holds for subscribers and ready-made replies.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;

/// A budget, and how much of it is in use.
#[derive(Debug)]
pub struct Memory {
    limit: usize,
    used: AtomicUsize,
}

/// Bytes that count until this is dropped.
pub(crate) struct Charge(Arc<Memory>, usize);

struct Charged(
    Vec<u8>,
    #[expect(dead_code, reason = "it is held to be dropped")] Charge,
);

impl Memory {
    /// Past `limit`, delta history is shortened and subscribers that are behind are cut off.
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            used: AtomicUsize::new(0),
        })
    }

    /// The bytes in use.
    pub fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    /// The budget.
    pub fn limit(&self) -> usize {
        self.limit
    }

    pub(crate) fn is_over(&self) -> bool {
        self.used() > self.limit
    }

    pub(crate) fn charge(self: &Arc<Self>, bytes: usize) -> Charge {
        self.used.fetch_add(bytes, Ordering::Relaxed);
        Charge(self.clone(), bytes)
    }

    /// Bytes that count once, for as long as any clone of them lives.
    pub(crate) fn charged(self: &Arc<Self>, mut bytes: Vec<u8>) -> Bytes {
        bytes.shrink_to_fit();
        let charge = self.charge(bytes.len());
        Bytes::from_owner(Charged(bytes, charge))
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.used.fetch_sub(self.1, Ordering::Relaxed);
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
