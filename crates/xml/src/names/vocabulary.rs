//! The names that documents have in common.
//!
//! The files of one corpus use much the same names, and a table of them for each file would be
//! larger than many a file. So a process has one current vocabulary, which each new document joins.

use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, LazyLock, Mutex, OnceLock, PoisonError};

use super::{Label, Name, local_part};

/// How many names a vocabulary can have. Their labels are below this.
pub(super) const CAPACITY: usize = 2048;
/// A document joins only a vocabulary that has room for so many more names.
const ROOM_TO_JOIN: usize = 256;
/// The most bytes of a name with its namespace. A longer one stays with its document, so that
/// deleting that frees it.
const MAX_NAME_SIZE: usize = 256;
/// At most half are in use, so a search soon ends at an empty one.
const BUCKETS: usize = 2 * CAPACITY;

static CURRENT: LazyLock<Mutex<Arc<Vocabulary>>> =
    LazyLock::new(|| Mutex::new(Vocabulary::new().into()));

/// A table of names that only grows, and that is read without a lock.
///
/// A label keeps its meaning for as long as the vocabulary lives. A name that was refused once is
/// always refused, so no document has it under two labels. One that is nearly full gives way to a
/// new one, and is freed with the last document that uses it.
pub(super) struct Vocabulary {
    /// By label.
    names: Box<[OnceLock<Name>]>,
    /// A hash table by local name, with linear probing. A bucket has a label plus one, or zero.
    buckets: Box<[AtomicU16]>,
    hasher: ahash::RandomState,
    /// How many names it has. Whoever adds one holds this lock.
    count: Mutex<usize>,
}

impl Vocabulary {
    /// The one that a new document joins.
    pub(super) fn current() -> Arc<Self> {
        let mut current = CURRENT.lock().unwrap_or_else(PoisonError::into_inner);
        let count = *current.count.lock().unwrap_or_else(PoisonError::into_inner);
        if count + ROOM_TO_JOIN > CAPACITY {
            *current = Self::new().into();
        }
        current.clone()
    }

    /// It has only the empty name, as [`UNNAMED`](super::UNNAMED).
    pub(super) fn new() -> Self {
        let vocabulary = Self {
            names: (0..CAPACITY).map(|_| OnceLock::new()).collect(),
            buckets: (0..BUCKETS).map(|_| AtomicU16::new(0)).collect(),
            hasher: ahash::RandomState::new(),
            count: Mutex::new(0),
        };
        vocabulary.intern("", "");
        vocabulary
    }

    #[inline]
    pub(super) fn get(&self, label: Label) -> Option<&Name> {
        self.names.get(label as usize)?.get()
    }

    /// The label of a name, which is added if it is new. `None` if there is no room for it.
    pub(super) fn intern(&self, qualified: &str, uri: &str) -> Option<Label> {
        let local = local_part(qualified);
        let find = || {
            self.with_local(local)
                .find(|(_, name)| name.qualified() == qualified && name.uri() == uri)
                .map(|(label, _)| label)
        };
        if let Some(label) = find() {
            return Some(label);
        }
        let mut count = self.count.lock().unwrap_or_else(PoisonError::into_inner);
        // Another thread may have added it since the search.
        if let Some(label) = find() {
            return Some(label);
        }
        if *count == CAPACITY || qualified.len() + uri.len() > MAX_NAME_SIZE {
            return None;
        }
        let label = *count;
        let empty = self
            .probe(local)
            .find(|bucket| bucket.load(Ordering::Acquire) == 0)?;
        self.names[label].get_or_init(|| Name::new(qualified, uri));
        empty.store(label as u16 + 1, Ordering::Release);
        *count += 1;
        Some(label as Label)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = (Label, &Name)> {
        (0..).zip(self.names.iter().map_while(OnceLock::get))
    }

    pub(super) fn with_local(&self, local: &str) -> impl Iterator<Item = (Label, &Name)> {
        self.probe(local)
            .map_while(|bucket| {
                let label = Label::from(bucket.load(Ordering::Acquire).checked_sub(1)?);
                Some((label, self.get(label)?))
            })
            .filter(move |(_, name)| name.local() == local)
    }

    /// The buckets in the order in which names with this local part take them.
    fn probe(&self, local: &str) -> impl Iterator<Item = &AtomicU16> {
        let first = self.hasher.hash_one(local) as usize % BUCKETS;
        (first..first + BUCKETS).map(|at| &self.buckets[at % BUCKETS])
    }
}
