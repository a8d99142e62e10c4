//! All that belongs to one document: its recent versions, its index, its feed and the turn to write.

mod earlier;
mod index;
mod replay;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use earlier::Earlier;
use index::{Indexed, ScanTime};
use minview_link::feed::{Event, EventKind};
use minview_protocol::{DocumentName, Stamp};
use minview_schema::Identifiers;
use minview_server::{ChangeLog, ClaimId, Feed, Memory, Spare};
use minview_xpath::Memo;
use parking_lot::RwLock;

use crate::queue::Queue;
use crate::state::{NO_IDENTIFIERS, State};
use crate::store::Store;

/// The log is folded into the snapshot once it has this many entries, or this many bytes beyond
/// half the document's. So the disk and the time of a restart stay in proportion to the documents.
const MAX_LOG_ENTRIES: usize = 4096;
const MAX_LOG_BYTES: usize = 32 << 10;

/// One document in memory.
///
/// Readers take a [`State`] and keep no lock. Only the holder of `writer` makes versions, and it
/// [publishes](Self::publish) each once it is durable. All but the latest state draws on the
/// origin's [`Memory`], and may be gone at any time.
pub(crate) struct Slot {
    /// `None` before the first version is published, and after a delete.
    live: RwLock<Option<Live>>,
    pub(crate) writer: Arc<tokio::sync::Mutex<Writer>>,
    pub(crate) queue: Queue,
    is_compacting: AtomicBool,
    scan_time: ScanTime,
    memory: Arc<Memory>,
}

struct Live {
    state: State,
    /// It is there exactly while the document of `state` has an index.
    indexed: Option<Box<Indexed>>,
    earlier: Earlier,
    feed: Arc<Feed>,
}

/// What only the writer whose turn it is needs.
pub(crate) struct Writer {
    /// It goes on rising across a delete.
    pub(crate) head: Stamp,
    pub(crate) identifiers: Arc<Identifiers>,
    /// Whether the slot has lost its name. A new document of that name gets a new slot.
    pub(crate) is_retired: bool,
    log_entries: usize,
    log_bytes: usize,
}

impl Slot {
    /// One with no document yet.
    pub(crate) fn new(head: Stamp, memory: Arc<Memory>) -> Arc<Self> {
        let writer = Writer {
            head,
            identifiers: NO_IDENTIFIERS.clone(),
            is_retired: false,
            log_entries: 0,
            log_bytes: 0,
        };
        Arc::new(Self {
            live: RwLock::new(None),
            writer: Arc::new(writer.into()),
            queue: Queue::default(),
            is_compacting: AtomicBool::new(false),
            scan_time: ScanTime::default(),
            memory,
        })
    }

    /// The latest state.
    pub(crate) fn state(&self) -> Option<State> {
        Some(self.live.read().as_ref()?.state.clone())
    }

    /// The version of the latest state.
    pub(crate) fn head(&self) -> Option<Stamp> {
        Some(self.live.read().as_ref()?.state.stamp)
    }

    /// The state `at` if it is still kept, or else the latest. Only the latest can have a memo.
    pub(crate) fn read(&self, at: Option<Stamp>) -> Option<(State, Option<Arc<Memo>>)> {
        let live = self.live.read();
        let live = live.as_ref()?;
        let at = at.filter(|at| *at != live.state.stamp);
        Some(match at.and_then(|at| live.earlier.get(at)) {
            Some(old) => (old.clone(), None),
            None => (live.state.clone(), live.memo()),
        })
    }

    pub(crate) fn feed(&self) -> Option<Arc<Feed>> {
        self.live.read().as_ref().map(|live| live.feed.clone())
    }

    /// Makes a durable write visible. Without `state` it is a delete. A new document's feed starts
    /// after `event`.
    pub(crate) fn publish(
        self: &Arc<Self>,
        writer: &mut Writer,
        state: Option<State>,
        event: Event,
        log: Option<(&Arc<ChangeLog>, &DocumentName)>,
    ) {
        writer.head = event.stamp;
        let is_entry = matches!(event.kind, EventKind::Change { .. } | EventKind::Dtd { .. });
        if !is_entry {
            writer.log_entries = 0;
            writer.log_bytes = 0;
        }
        // A proxy that gets only an outline of the change will ask for a patch.
        let is_outlined = !is_entry || *event.lean_frame() != event.frame;
        let mut live = self.live.write();
        let old = live.take();
        let (old_state, old_indexed, mut earlier, feed) = match old {
            Some(old) => (Some(old.state), old.indexed, old.earlier, old.feed),
            None => {
                let feed = Feed::new(Stamp::default(), None, self.memory.clone());
                (None, None, Earlier::default(), Arc::new(feed))
            }
        };
        // Its claim must end before the new state's begins, or the index would count twice.
        let old_memo = old_indexed.map(|indexed| indexed.into_memo());
        feed.push(event.into(), log);
        let Some(state) = state else {
            // Freeing a document takes time, which readers need not wait for.
            return drop(live);
        };
        let dropped = old_state.map(|old| earlier.push(old, is_outlined, &state, self));
        *live = Some(Live {
            indexed: Indexed::of(&state.document, self),
            state,
            earlier,
            feed,
        });
        drop((live, dropped, old_memo));
        self.memory.make_room();
    }

    /// Call it before a new version is parsed, so that a large document is never in memory three
    /// times.
    pub(crate) fn make_room_for_put(&self) {
        let mut live = self.live.write();
        let dropped = live.as_mut().map(|live| live.earlier.slim(&live.state));
        drop((live, dropped));
    }

    /// Folds the log into the snapshot on another thread, if it is due.
    pub(crate) fn compact(
        self: &Arc<Self>,
        writer: &mut Writer,
        name: &DocumentName,
        store: &Arc<Store>,
    ) {
        let Some(state) = self.state() else {
            return;
        };
        let is_due = writer.log_entries >= MAX_LOG_ENTRIES
            || writer.log_bytes > MAX_LOG_BYTES
                && writer.log_bytes > MAX_LOG_BYTES + state.document.text_size() / 2;
        if !is_due || self.is_compacting.swap(true, Ordering::AcqRel) {
            return;
        }
        writer.log_entries = 0;
        writer.log_bytes = 0;
        let slot = self.clone();
        let name = name.clone();
        let store = store.clone();
        tokio::task::spawn_blocking(move || {
            if let Err(problem) = store.compact(&name, &state) {
                tracing::warn!(document = %name, %problem, "the log stays as it is for now");
            }
            slot.is_compacting.store(false, Ordering::Release);
        });
    }
}

impl Spare for Slot {
    fn give_up(&self, id: ClaimId) {
        let mut guard = self.live.write();
        let Some(live) = guard.as_mut() else { return };
        let index = live.give_up_index(id);
        // Earlier versions would keep the index alive.
        let versions = live.earlier.remove_where(&live.state, |version| {
            version.claim.id() == id || index.is_some() && version.state.document.is_indexed()
        });
        drop((guard, index, versions));
    }
}

impl Writer {
    pub(crate) fn count_entry(&mut self, bytes: usize) {
        self.log_entries += 1;
        self.log_bytes += bytes;
    }
}
