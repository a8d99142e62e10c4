//! The recent versions of one document, and waiting for the next.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use minview_link::feed::{Attachment, Event, EventKind, Reason};
use minview_protocol::{DocumentName, Problem, ProblemKind, Result, Stamp};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use tokio::sync::Notify;

use crate::{ChangeLog, Claim, ClaimId, Memory, Spare, Worth};

/// The most history that one feed keeps, so that a busy document leaves room for the others. Its
/// latest event may be larger.
const MAX_EVENTS: usize = 4096;
const MAX_BYTES: usize = 16 << 20;
const SHARE_OF_MEMORY: usize = 8;
/// For this long after a reader was last seen, it may come back for what it has missed.
const READER_MAY_RETURN: Duration = Duration::from_secs(3600);

/// The latest state of one document, and the events that led to it.
///
/// One writer pushes events, in order. The history has no gaps, and draws on the server's
/// [`Memory`], which may take any of it from the oldest event on, also the last. A reader that asks
/// for what is gone gets `None`, and must start anew from the latest state.
#[derive(Debug)]
pub struct Feed {
    history: RwLock<History>,
    /// A watch channel would do, but takes 300 bytes more for each of many documents.
    changed: Notify,
    memory: Arc<Memory>,
}

#[derive(Debug)]
struct History {
    /// The state before the first event.
    base: Stamp,
    events: VecDeque<Kept>,
    bytes: usize,
    /// When a reader last asked where to start.
    last_reader: Option<Instant>,
    dtd: Option<Attachment>,
    is_closed: bool,
    /// The sequence of the latest event in the [`ChangeLog`].
    sequence: u64,
}

#[derive(Debug)]
struct Kept {
    event: Arc<Event>,
    /// A delete has none. Its readers must see it, and it is freed with the closed feed.
    claim: Option<Claim>,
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
        self.events
            .back()
            .map_or(self.base, |kept| kept.event.stamp)
    }

    fn events_from(&self, first: usize) -> Vec<Arc<Event>> {
        let kept = self.events.range(first..);
        kept.map(|kept| kept.event.clone()).collect()
    }

    fn drop_oldest(&mut self) {
        if let Some(oldest) = self.events.pop_front() {
            self.base = oldest.event.stamp;
            self.bytes -= oldest.claim.map_or(0, |claim| claim.bytes());
        }
        if self.events.len() <= self.events.capacity() / 4 {
            self.events.shrink_to(2 * self.events.len());
        }
    }

    fn since(&self, stamp: Stamp) -> Option<Vec<Arc<Event>>> {
        let (count, _) = self.find(stamp.version).filter(|(_, own)| *own == stamp)?;
        Some(self.events_from(count))
    }

    /// How many events there are up to `version`, and its stamp.
    fn find(&self, version: u64) -> Option<(usize, Stamp)> {
        let count = usize::try_from(version.checked_sub(self.base.version)?).ok()?;
        Some((
            count,
            count
                .checked_sub(1)
                .map_or(Some(self.base), |at| Some(self.events.get(at)?.event.stamp))?,
        ))
    }
}

impl Feed {
    /// A feed with no history.
    pub fn new(head: Stamp, dtd: Option<Attachment>, memory: Arc<Memory>) -> Self {
        let history = History {
            base: head,
            events: VecDeque::new(),
            bytes: 0,
            last_reader: None,
            dtd,
            is_closed: false,
            sequence: 0,
        };
        Self {
            history: history.into(),
            changed: Notify::new(),
            memory,
        }
    }

    /// The latest state.
    pub fn head(&self) -> Stamp {
        self.history.read().head()
    }

    /// The DTD at the latest state.
    pub fn dtd(&self) -> Option<Attachment> {
        self.history.read().dtd.clone()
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
    ///
    /// The caller must [make room](Memory::make_room) afterwards.
    pub fn push(
        self: &Arc<Self>,
        event: Arc<Event>,
        log: Option<(&Arc<ChangeLog>, &DocumentName)>,
    ) {
        self.change(|history| {
            if let Some((log, name)) = log {
                history.sequence = log.append(name, &event, &self.memory);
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
                history.events = VecDeque::new();
                return;
            }
            let claim = (event.kind != EventKind::Deleted).then(|| {
                let bytes = event.memory_size() + Claim::SIZE;
                history.bytes += bytes;
                let owner = Arc::<Self>::downgrade(self);
                self.memory.claim(self.worth(history), bytes, owner)
            });
            history.events.push_back(Kept { event, claim });
            let max_bytes = MAX_BYTES.min(self.memory.limit() / SHARE_OF_MEMORY);
            while history.events.len() > MAX_EVENTS
                || history.bytes > max_bytes && history.events.len() > 1
            {
                history.drop_oldest();
            }
        });
    }

    /// Its owner has one reference to a feed. Subscribers, streams of changes and shared feeds have
    /// the others.
    fn worth(self: &Arc<Self>, history: &History) -> Worth {
        let may_return = |seen: Instant| seen.elapsed() < READER_MAY_RETURN;
        if Arc::strong_count(self) > 1 || history.last_reader.is_some_and(may_return) {
            Worth::History
        } else {
            Worth::UnreadHistory
        }
    }

    /// The history, for a reader that asks where to start.
    fn for_reader(&self) -> RwLockReadGuard<'_, History> {
        let mut history = self.history.write();
        history.last_reader = Some(Instant::now());
        RwLockWriteGuard::downgrade(history)
    }

    /// The events after `stamp`, if it is a state in this history.
    pub fn since(&self, stamp: Stamp) -> Option<Vec<Arc<Event>>> {
        self.history.read().since(stamp)
    }

    /// `None` once it is closed.
    pub(crate) fn latest(&self, since: Stamp) -> Option<Latest> {
        let history = self.for_reader();
        (!history.is_closed).then(|| Latest {
            head: history.head(),
            dtd: history.dtd.clone(),
            sequence: history.sequence,
            missed: history.since(since),
        })
    }

    /// The stamp of a version in this history.
    pub(crate) fn stamp_of(&self, version: u64) -> Option<Stamp> {
        self.for_reader().find(version).map(|(_, stamp)| stamp)
    }

    /// An event that brings a reader who knows nothing to the latest state.
    pub fn reset(&self, reason: Reason) -> Result<Event> {
        let history = self.for_reader();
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

impl Spare for Feed {
    /// The events before that one go too, as they lead nowhere without it.
    fn give_up(&self, id: ClaimId) {
        let mut history = self.history.write();
        let has_it = |kept: &Kept| kept.claim.as_ref().is_some_and(|claim| claim.id() == id);
        if let Some(last) = history.events.iter().position(has_it) {
            (0..=last).for_each(|_| history.drop_oldest());
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    fn advance(feed: &Arc<Feed>, kind: EventKind) -> Stamp {
        let before = feed.head();
        feed.push(Event::new(before.next(), kind).unwrap().into(), None);
        feed.memory.make_room();
        before
    }

    const STEP: EventKind = EventKind::Dtd { dtd: None };

    #[test]
    fn many_feeds_share_one_budget_and_unread_history_goes_first() {
        let memory = Memory::new(100_000);
        let new_feed = || Arc::new(Feed::new(Stamp::default(), None, memory.clone()));
        let watched = new_feed();
        let _subscriber = watched.clone();
        let start = advance(&watched, STEP);

        let unread: Vec<_> = (0..2000).map(|_| new_feed()).collect();
        for feed in &unread {
            advance(feed, STEP);
            assert!(memory.used() <= memory.limit());
        }
        assert_eq!(watched.since(start).unwrap().len(), 1);
        assert!(unread[0].since(start).is_none(), "its last event has gone");
        assert_eq!(unread[0].head().version, 1);
        assert!(unread[0].since(unread[0].head()).unwrap().is_empty());
        assert!(unread[1999].since(start).is_some());

        drop((watched, _subscriber, unread));
        assert_eq!(memory.used(), 0);
    }

    #[test]
    fn a_delete_reaches_its_readers_whatever_the_budget() {
        let feed = Arc::new(Feed::new(Stamp::default(), None, Memory::new(0)));
        let start = advance(&feed, STEP);
        let last = advance(&feed, EventKind::Deleted);
        assert!(feed.since(start).is_none());
        assert_eq!(feed.since(last).unwrap()[0].kind, EventKind::Deleted);
    }
}
