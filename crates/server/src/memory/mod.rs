//! The one budget for all that a server keeps in memory beside documents and views.

mod spare;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;
use spare::Queues;
pub use spare::{ClaimId, Spare, Worth};

/// A budget, and how much of it is in use.
///
/// Bytes count in two ways. A *charge* is for what cannot be taken away, such as a frame in a
/// subscriber's queue. A [`Claim`] is for what the server can do without, such as history.
/// [`Self::make_room`] has the owners of claims give them up, what is worth least first.
///
/// Making room takes the locks of those owners, so nobody may do it while holding such a lock.
/// Making, changing and dropping a claim is safe under any lock.
#[derive(Debug)]
pub struct Memory {
    limit: usize,
    /// See [`Self::confine`].
    room: AtomicUsize,
    reserve: AtomicUsize,
    charged: AtomicUsize,
    claimed: AtomicUsize,
    queues: Mutex<Queues>,
}

/// Bytes that count until this is dropped, and that the budget may ask their owner to give up.
#[derive(Debug)]
pub struct Claim {
    memory: Arc<Memory>,
    id: ClaimId,
    bytes: usize,
}

/// Bytes that count until this is dropped.
pub struct Charge(Arc<Memory>, usize);

struct Charged(
    Vec<u8>,
    #[expect(dead_code, reason = "it is held to be dropped")] Charge,
);

impl Memory {
    /// Past `limit`, claims are given up. If charges alone pass it, delta history is shortened and
    /// subscribers that are behind are cut off.
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            room: limit.into(),
            reserve: AtomicUsize::new(0),
            charged: AtomicUsize::new(0),
            claimed: AtomicUsize::new(0),
            queues: Mutex::default(),
        })
    }

    /// The bytes in use.
    pub fn used(&self) -> usize {
        self.charged.load(Ordering::Relaxed) + self.claimed()
    }

    /// The part of them that could be given up.
    pub fn claimed(&self) -> usize {
        self.claimed.load(Ordering::Relaxed)
    }

    /// The budget.
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Counts `bytes` that `owner` keeps. Call [`Self::make_room`] once its lock is released.
    pub fn claim(self: &Arc<Self>, worth: Worth, bytes: usize, owner: Weak<dyn Spare>) -> Claim {
        let worth = self.worth_of(worth, bytes);
        let id = self.queues.lock().add(worth, owner, Instant::now());
        self.claimed.fetch_add(bytes, Ordering::Relaxed);
        Claim {
            memory: self.clone(),
            id,
            bytes,
        }
    }

    /// For a server whose budget also covers something else: from now on, claims must leave the
    /// bytes in use within `room`. Those of the last few seconds may be needed by requests in
    /// flight, and stay beyond that while all claims are within `reserve`.
    pub fn confine(&self, room: usize, reserve: usize) {
        self.room.store(room.min(self.limit), Ordering::Relaxed);
        self.reserve.store(reserve, Ordering::Relaxed);
    }

    /// Has claims given up until the budget holds.
    pub fn make_room(&self) {
        while self.used() > self.room.load(Ordering::Relaxed) {
            let spares_fresh = self.claimed() <= self.reserve.load(Ordering::Relaxed);
            let least = self.queues.lock().take_least(Instant::now(), spares_fresh);
            let Some((id, owner)) = least else { return };
            if let Some(owner) = owner.upgrade() {
                owner.give_up(id);
            }
        }
    }

    /// What can never fit must not push out all else before it goes itself.
    fn worth_of(&self, worth: Worth, bytes: usize) -> Worth {
        if bytes > self.limit {
            Worth::TooLarge
        } else {
            worth
        }
    }

    /// Whether the budget would not hold even with every claim given up.
    pub(crate) fn is_over(&self) -> bool {
        self.charged.load(Ordering::Relaxed) > self.limit
    }

    /// Counts `bytes` until the result is dropped.
    pub fn charge(self: &Arc<Self>, bytes: usize) -> Charge {
        self.charged.fetch_add(bytes, Ordering::Relaxed);
        self.make_room();
        Charge(self.clone(), bytes)
    }

    /// Bytes that count once, for as long as any clone of them lives.
    pub(crate) fn charged(self: &Arc<Self>, mut bytes: Vec<u8>) -> Bytes {
        /// The block that holds the charge, and the allocator's share of both blocks.
        const OVERHEAD: usize = 96;
        bytes.shrink_to_fit();
        let charge = self.charge(bytes.len() + OVERHEAD);
        Bytes::from_owner(Charged(bytes, charge))
    }
}

impl Claim {
    /// About what a claim itself takes in the budget's queues.
    pub const SIZE: usize = 128;

    /// What [`Spare::give_up`] will be called with.
    pub fn id(&self) -> ClaimId {
        self.id
    }

    /// The bytes that it counts.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Counts `bytes` in place of what it did.
    pub fn resize(&mut self, bytes: usize) {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        self.memory.claimed.fetch_add(change, Ordering::Relaxed);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.memory.queues.lock().remove(self.id);
        self.resize(0);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.charged.fetch_sub(self.1, Ordering::Relaxed);
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
