//! All that belongs to one document's name: its recent versions, its feed, and the turn to write.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use minview_link::Recorded;
use minview_link::feed::{Event, EventKind, Reason};
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use minview_schema::Identifiers;
use minview_server::{ChangeLog, Feed, Memory};
use minview_xml::{Document, ReadOptions};
use minview_xpath::Memo;
use parking_lot::RwLock;

use crate::attached::{Attached, subset_of};
use crate::queue::Queue;
use crate::state::{State, indexed};
use crate::store::{Store, Stored};

/// Old versions are kept so that a proxy's fetch, which races the feed, can be answered at the
/// version it holds.
const MAX_RECENT: usize = 256;
const MAX_RECENT_BYTES: usize = 64 << 20;
/// About what an old version keeps alive for each node that was changed.
const BYTES_PER_CHANGE: usize = 128 << 10;
const MAX_MEMO_BYTES: usize = 32 << 20;
/// The log is folded into the snapshot once it has this many entries, or bytes beyond half the
/// document's.
const MAX_LOG_ENTRIES: usize = 4096;
const MAX_LOG_BYTES: usize = 1 << 20;

pub(crate) struct Slot {
    /// `None` while there is no document.
    live: RwLock<Option<Live>>,
    pub(crate) writer: Arc<tokio::sync::Mutex<Writer>>,
    pub(crate) queue: Queue,
    is_compacting: AtomicBool,
    memory: Arc<Memory>,
}

struct Live {
    state: State,
    /// For `state` alone.
    memo: Option<Arc<Memo>>,
    /// Oldest first, each with about the bytes that only it holds.
    recent: VecDeque<(State, usize)>,
    feed: Arc<Feed>,
}

/// What only the writer whose turn it is needs.
#[derive(Default)]
pub(crate) struct Writer {
    /// It goes on rising across a delete.
    pub(crate) head: Stamp,
    pub(crate) identifiers: Arc<Identifiers>,
    log_entries: usize,
    log_bytes: usize,
}

impl Slot {
    pub(crate) fn new(head: Stamp, memory: Arc<Memory>) -> Self {
        let writer = Arc::new(
            Writer {
                head,
                ..Writer::default()
            }
            .into(),
        );
        Self {
            live: RwLock::new(None),
            writer,
            queue: Queue::default(),
            is_compacting: AtomicBool::new(false),
            memory,
        }
    }

    /// The slot that a snapshot and its log make.
    pub(crate) fn replay(stored: &Stored, memory: &Arc<Memory>) -> Result<Self> {
        // The first release attached DTDs without regard to the internal subset.
        Self::replay_with(stored, memory, subset_of)
            .or_else(|_| Self::replay_with(stored, memory, |_| ""))
    }

    fn replay_with(
        stored: &Stored,
        memory: &Arc<Memory>,
        subset: fn(&Document) -> &str,
    ) -> Result<Self> {
        let Stored {
            stamp,
            snapshot,
            log,
        } = stored;
        let stamp = *stamp;
        let slot = Self::new(stamp, memory.clone());
        let Some((xml, dtd)) = snapshot else {
            return Ok(slot);
        };
        let document = Document::parse_with(
            xml,
            ReadOptions {
                verbatim: true,
                ..ReadOptions::default()
            },
        )?;
        let attached = |text: &Arc<str>| Attached::new(text.clone(), subset(&document));
        let mut state = State::new(stamp, &document, dtd.as_ref().map(attached).transpose()?);
        let mut writer = slot.writer.try_lock().map_err(Problem::internal)?;
        slot.publish(
            &mut writer,
            Some(state.clone()),
            Event::new(
                stamp,
                EventKind::Reset {
                    reason: Reason::Start,
                    dtd: state.attachment(),
                },
            )?,
            None,
        );
        for (stamp, mut kind, size) in log.iter().cloned() {
            state = match &kind {
                EventKind::Change { record, .. } => {
                    let (operations, footprints) = record.parse()?;
                    let edits = operations.iter().zip(&footprints);
                    let document = edits.fold(state.document, |document, ((_, edit), at)| {
                        indexed(document.edited(at, edit)).into()
                    });
                    State {
                        stamp,
                        document,
                        ..state
                    }
                }
                EventKind::Dtd { dtd } => State::new(
                    stamp,
                    &state.document,
                    dtd.as_ref().map(|dtd| attached(&dtd.text)).transpose()?,
                ),
                EventKind::Revised { .. } | EventKind::Reset { .. } | EventKind::Deleted => {
                    return Err(Problem::internal("its log has an entry of an unknown kind"));
                }
            };
            if let EventKind::Dtd { dtd } = &mut kind {
                *dtd = state.attachment();
            }
            slot.publish(
                &mut writer,
                Some(state.clone()),
                Event::new(stamp, kind)?,
                None,
            );
            writer.count_entry(size);
        }
        writer.identifiers = state.validate()?;
        drop(writer);
        Ok(slot)
    }

    /// The latest state, or the one `at` if it is still kept. Only the latest has a memo.
    pub(crate) fn read(&self, at: Option<Stamp>) -> Option<(State, Option<Arc<Memo>>)> {
        let live = self.live.read();
        let live = live.as_ref()?;
        let old = at.and_then(|at| live.recent.iter().rfind(|(state, _)| state.stamp == at));
        Some(old.map_or_else(
            || (live.state.clone(), live.memo.clone()),
            |(state, _)| (state.clone(), None),
        ))
    }

    pub(crate) fn feed(&self) -> Option<Arc<Feed>> {
        self.live.read().as_ref().map(|live| live.feed.clone())
    }

    /// Makes a durable write visible. A new document's feed starts after `event`.
    pub(crate) fn publish(
        &self,
        writer: &mut Writer,
        state: Option<State>,
        event: Event,
        log: Option<(&Arc<ChangeLog>, &DocumentName)>,
    ) {
        writer.head = event.stamp;
        let changed = match &event.kind {
            EventKind::Change { record, .. } => 1 + record.matched.iter().sum::<usize>(),
            EventKind::Dtd { .. } => 1,
            EventKind::Revised { .. } | EventKind::Reset { .. } | EventKind::Deleted => {
                writer.log_entries = 0;
                writer.log_bytes = 0;
                usize::MAX
            }
        };
        let size = state.as_ref().map_or(0, |state| state.document.text_size());
        let is_large = state
            .as_ref()
            .is_some_and(|state| state.document.is_indexed());
        let memo = is_large.then(|| Memo::new(MAX_MEMO_BYTES.min(8 * size)).into());
        let mut live = self.live.write();
        let (mut recent, feed) = match live.take() {
            Some(Live {
                state: old,
                mut recent,
                feed,
                ..
            }) => {
                recent.push_back((
                    old,
                    if changed == usize::MAX {
                        MAX_RECENT_BYTES + 1
                    } else {
                        changed.saturating_mul(BYTES_PER_CHANGE).min(2 * size)
                    },
                ));
                feed.push(event.into(), log);
                (recent, feed)
            }
            None => {
                let feed = Arc::new(Feed::new(Stamp::default(), None, self.memory.clone()));
                feed.push(event.into(), log);
                (VecDeque::new(), feed)
            }
        };
        let mut bytes = 0;
        let kept = recent.iter().rev().take(MAX_RECENT).take_while(|(_, own)| {
            bytes += own;
            bytes <= MAX_RECENT_BYTES
        });
        let excess = recent.len() - kept.count();
        let dropped: Vec<_> = recent.drain(..excess).collect();
        *live = state.map(|state| Live {
            state,
            memo,
            recent,
            feed,
        });
        // Freeing a document takes time, which readers need not wait for.
        drop((live, dropped));
        self.memory.make_room();
    }

    /// Folds the log into the snapshot on another thread, if it is due.
    pub(crate) fn compact(
        self: &Arc<Self>,
        writer: &mut Writer,
        name: &DocumentName,
        store: &Arc<Store>,
    ) {
        let Some((state, _)) = self.read(None) else {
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

impl Writer {
    pub(crate) fn count_entry(&mut self, bytes: usize) {
        self.log_entries += 1;
        self.log_bytes += bytes;
    }
}
