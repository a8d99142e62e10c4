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
        let bytes = (sent + received) as u64;
        Caller::count(LinkBytes {
            on_link: bytes,
            uncompressed: bytes,
        });
    }

    /// The bytes so far, with each reply as it was before compression.
    #[doc(hidden)]
    pub fn uncompressed_bytes(&self) -> u64 {
        self.sent.get() + self.received.link_bytes().uncompressed
    }

    /// Counts a part of a reply.
    pub(crate) fn count_received(&self, bytes: LinkBytes) {
        self.received.add(bytes);
        Caller::count(bytes);
    }
}

/// A number that only rises. Its clones count together.
#[derive(Clone, Debug, Default)]
pub struct Counter(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    on_link: AtomicU64,
    uncompressed: AtomicU64,
}

/// What something has cost on a link.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkBytes {
    /// The bytes that crossed.
    pub on_link: u64,
    /// The same, with each reply as it was before compression.
    pub uncompressed: u64,
}

impl std::ops::Add for LinkBytes {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            on_link: self.on_link + other.on_link,
            uncompressed: self.uncompressed + other.uncompressed,
        }
    }
}

impl Counter {
    /// Adds one, and returns the count before.
    pub fn inc(&self) -> u64 {
        self.inc_by(1)
    }

    /// Adds `amount`, and returns the count before.
    pub fn inc_by(&self, amount: u64) -> u64 {
        self.add(LinkBytes {
            on_link: amount,
            uncompressed: amount,
        })
    }

    /// The count.
    pub fn get(&self) -> u64 {
        self.0.on_link.load(Ordering::Relaxed)
    }

    pub(crate) fn link_bytes(&self) -> LinkBytes {
        LinkBytes {
            on_link: self.get(),
            uncompressed: self.0.uncompressed.load(Ordering::Relaxed),
        }
    }

    pub(crate) fn add(&self, bytes: LinkBytes) -> u64 {
        self.0
            .uncompressed
            .fetch_add(bytes.uncompressed, Ordering::Relaxed);
        self.0.on_link.fetch_add(bytes.on_link, Ordering::Relaxed)
    }
}
