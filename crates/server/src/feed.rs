//! The recent versions of one document, and waiting for the next.

use std::collections::VecDeque;
use std::sync::Arc;

use minview_link::feed::{Attachment, Event, EventKind, Reason};
use minview_protocol::{DocumentName, Problem, ProblemKind, Result, Stamp};
use parking_lot::RwLock;
use tokio::sync::Notify;

use crate::ChangeLog;

/// The most history that one feed keeps. It keeps the latest event whatever its size.
const MAX_EVENTS: usize = 4096;
const MAX_BYTES: usize = 16 << 20;

/// The recent versions of one document.
#[derive(Debug)]
pub struct Feed {
    history: RwLock<History>,
    /// A watch channel would do, but takes 300 bytes more for each of many documents.
    changed: Notify,
}

#[derive(Debug)]
struct History {
    /// The state before the first event.
    base: Stamp,
    events: VecDeque<Arc<Event>>,
    bytes: usize,
    max_bytes: usize,
    dtd: Option<Attachment>,
    is_closed: bool,
    /// The sequence of the latest event in the [`ChangeLog`].
    sequence: u64,
}

/// A feed at one moment.
pub(crate) struct Latest {
    pub(crate) head: Stamp,
    pub(crate) dtd: Option<Attachment>,
    pub(crate) sequence: u64,
    /// The events after the state that was asked about, if they are at hand.
    pub(crate) missed: Option<Vec<Arc<Event>>>,
}

impl History {
    fn head(&self) -> Stamp {
        self.events.back().map_or(self.base, |event| event.stamp)
    }

    fn since(&self, stamp: Stamp) -> Option<Vec<Arc<Event>>> {
        let (count, _) = self.find(stamp.version).filter(|(_, own)| *own == stamp)?;
        Some(self.events.range(count..).cloned().collect())
    }

    /// How many events there are up to `version`, and its stamp.
    fn find(&self, version: u64) -> Option<(usize, Stamp)> {
        let count = usize::try_from(version.checked_sub(self.base.version)?).ok()?;
        Some((
            count,
            count
                .checked_sub(1)
                .map_or(Some(self.base), |at| Some(self.events.get(at)?.stamp))?,
        ))
    }
}

impl Feed {
    /// A feed with no history.
    pub fn new(head: Stamp, dtd: Option<Attachment>) -> Self {
        let history = History {
            base: head,
            events: VecDeque::new(),
            bytes: 0,
            max_bytes: MAX_BYTES,
            dtd,
            is_closed: false,
            sequence: 0,
        };
        Self {
            history: history.into(),
            changed: Notify::new(),
        }
    }

    /// Keeps no more than this much history.
    pub fn limit(&self, bytes: usize) {
        self.history.write().max_bytes = bytes.min(MAX_BYTES);
    }

    /// The latest state.
    pub fn head(&self) -> Stamp {
        self.history.read().head()
    }

    /// The DTD at the latest state.
    pub fn dtd(&self) -> Option<Attachment> {
        self.history.read().dtd.clone()
    }

    /// About how many bytes of memory its history takes.
    pub fn memory_size(&self) -> usize {
        self.history.read().bytes
    }

    /// Whether no more events will come.
    pub fn is_closed(&self) -> bool {
        self.history.read().is_closed
    }

    /// Says that no more events will come.
    pub fn close(&self) {
        self.change(|history| history.is_closed = true);
    }

    /// Adds an event. History starts anew after one that is not the very next, or that tells of
    /// lost versions. With a `log`, the event goes there too, in the same step.
    pub fn push(&self, event: Arc<Event>, log: Option<(&ChangeLog, &DocumentName)>) {
        self.change(|history| {
            if let Some((log, name)) = log {
                history.sequence = log.append(name, &event);
            }
            match &event.kind {
                EventKind::Change { root, .. } => history
                    .dtd
                    .iter_mut()
                    .zip(root)
                    .for_each(|(dtd, root)| dtd.root.clone_from(root)),
                EventKind::Dtd { dtd } | EventKind::Reset { dtd, .. } => {
                    history.dtd.clone_from(dtd)
                }
                EventKind::Revised { .. } => {}
                EventKind::Deleted => history.is_closed = true,
            }
            if !follows(history.head(), &event) {
                history.base = event.stamp;
                history.bytes = 0;
                return history.events.clear();
            }
            history.bytes += event.memory_size();
            history.events.push_back(event);
            while history.events.len() > MAX_EVENTS
                || history.bytes > history.max_bytes && history.events.len() > 1
            {
                let Some(oldest) = history.events.pop_front() else {
                    break;
                };
                history.base = oldest.stamp;
                history.bytes -= oldest.memory_size();
            }
        });
    }

    /// The events after `stamp`, if it is a state in this history.
    pub fn since(&self, stamp: Stamp) -> Option<Vec<Arc<Event>>> {
        self.history.read().since(stamp)
    }

    /// `None` once it is closed.
    pub(crate) fn latest(&self, since: Stamp) -> Option<Latest> {
        let history = self.history.read();
        (!history.is_closed).then(|| Latest {
            head: history.head(),
            dtd: history.dtd.clone(),
            sequence: history.sequence,
            missed: history.since(since),
        })
    }

    pub(crate) fn all(&self) -> Vec<Arc<Event>> {
        self.history.read().events.iter().cloned().collect()
    }

    /// The stamp of a version in this history.
    pub(crate) fn stamp_of(&self, version: u64) -> Option<Stamp> {
        self.history.read().find(version).map(|(_, stamp)| stamp)
    }

    /// An event that brings a reader who knows nothing to the latest state.
    pub fn reset(&self, reason: Reason) -> Result<Event> {
        let history = self.history.read();
        Event::new(
            history.head(),
            EventKind::Reset {
                reason,
                dtd: history.dtd.clone(),
            },
        )
    }

    /// Waits until the latest state passes `test`. It fails if the feed is closed first.
    pub async fn wait(&self, test: impl Fn(Stamp) -> bool) -> Result<Stamp> {
        loop {
            // It hears of every change from now on, so none falls between the test and the wait.
            let changed = self.changed.notified();
            let (head, is_closed) = {
                let history = self.history.read();
                (history.head(), history.is_closed)
            };
            if test(head) {
                return Ok(head);
            }
            if is_closed {
                let detail = "the document has been deleted";
                return Err(Problem::of_kind(ProblemKind::NoDocument, detail));
            }
            changed.await;
        }
    }

    fn change(&self, change: impl FnOnce(&mut History)) {
        change(&mut self.history.write());
        self.changed.notify_waiters();
    }
}

/// Whether `event` makes the very next version after `head`.
pub fn follows(head: Stamp, event: &Event) -> bool {
    let is_jump = matches!(
        event.kind,
        EventKind::Reset {
            reason: Reason::Start | Reason::Gone,
            ..
        }
    );
    !is_jump
        && event.stamp.epoch == head.epoch
        && head.version.checked_add(1) == Some(event.stamp.version)
}
