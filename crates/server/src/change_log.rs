//! The recent changes to all documents, in the order that they were made.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use minview_link::feed::{Event, EventKind};
use minview_link::shared_feed::Position;
use minview_protocol::DocumentName;
use tokio::sync::watch;

use crate::{Claim, ClaimId, Memory, Spare, Worth};

/// About what a change takes besides its frame.
const OVERHEAD: usize = 192 + Claim::SIZE;

/// The recent changes to all documents, as many as its own limit and the server's budget allow.
/// It keeps the latest whatever its size.
#[derive(Debug)]
pub struct ChangeLog {
    run: u64,
    max_bytes: usize,
    /// A reader starts from a place that [`Self::end`] gave. Until there is one, nobody can ask for
    /// any change.
    has_reader: AtomicBool,
    recent: watch::Sender<Recent>,
}

#[derive(Debug, Default)]
struct Recent {
    /// The sequence of the last change.
    end: u64,
    changes: VecDeque<(Logged, Claim)>,
    bytes: usize,
}

impl Recent {
    fn drop_oldest_while(&mut self, goes: impl Fn(usize, &Claim) -> bool) {
        while self.changes.len() > 1
            && let Some((_, claim)) = self
                .changes
                .pop_front_if(|(_, claim)| goes(self.bytes, claim))
        {
            self.bytes -= claim.bytes();
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Logged {
    /// The first change has 1.
    pub(crate) sequence: u64,
    pub(crate) name: DocumentName,
    /// As a lean feed sends it.
    pub(crate) frame: Bytes,
    pub(crate) is_delete: bool,
}

impl ChangeLog {
    /// An empty log of at most about `max_bytes`.
    pub fn new(max_bytes: usize) -> Self {
        Self {
            run: fastrand::u64(..1 << 48),
            max_bytes,
            has_reader: AtomicBool::new(false),
            recent: watch::Sender::default(),
        }
    }

    /// The place after the last change.
    pub fn end(&self) -> Position {
        self.has_reader.store(true, Ordering::SeqCst);
        Position {
            run: self.run,
            sequence: self.recent.borrow().end,
        }
    }

    /// Adds a change, counts it in `memory`, and returns its sequence.
    pub(crate) fn append(
        self: &Arc<Self>,
        name: &DocumentName,
        event: &Event,
        memory: &Arc<Memory>,
    ) -> u64 {
        let mut sequence = 0;
        self.recent.send_modify(|recent| {
            recent.end += 1;
            sequence = recent.end;
            let change = Logged {
                sequence,
                name: name.clone(),
                frame: event.lean_frame().clone(),
                is_delete: event.kind == EventKind::Deleted,
            };
            let bytes = OVERHEAD + change.frame.len();
            let claim = memory.claim(Worth::ChangeLog, bytes, Arc::<Self>::downgrade(self));
            recent.bytes += bytes;
            recent.changes.push_back((change, claim));
            let has_reader = self.has_reader.load(Ordering::SeqCst);
            recent.drop_oldest_while(|bytes, _| bytes > self.max_bytes || !has_reader);
        });
        sequence
    }

    /// The changes after `sequence`, if they are all at hand.
    pub(crate) fn since(&self, sequence: u64) -> Option<Vec<Logged>> {
        let recent = self.recent.borrow();
        let count = usize::try_from(recent.end.checked_sub(sequence)?).ok()?;
        let first = recent.changes.len().checked_sub(count)?;
        let changes = recent.changes.range(first..);
        Some(changes.map(|(change, _)| change.clone()).collect())
    }

    /// Waits until there is a change after the one numbered `sequence`.
    pub async fn wait_past(&self, sequence: u64) {
        let mut recent = self.recent.subscribe();
        // It cannot fail, as the sender is in `self`.
        let _ = recent.wait_for(|recent| recent.end > sequence).await;
    }
}

impl Spare for ChangeLog {
    fn give_up(&self, id: ClaimId) {
        self.recent.send_if_modified(|recent| {
            recent.drop_oldest_while(|_, claim| claim.id() <= id);
            // Readers need not wake for this.
            false
        });
    }
}

#[cfg(test)]
mod tests {
    use minview_protocol::Stamp;

    use super::*;

    #[test]
    fn it_keeps_changes_only_for_a_reader_and_within_the_budget() {
        let memory = Memory::new(10_000);
        let log = Arc::new(ChangeLog::new(1 << 20));
        let event = Event::new(Stamp::default(), EventKind::Deleted).unwrap();
        let append = |count| {
            for _ in 0..count {
                log.append(&"d".parse().unwrap(), &event, &memory);
                memory.make_room();
            }
        };
        append(10);
        assert!(memory.used() < 1000);
        let start = log.end().sequence;
        append(10);
        assert_eq!(log.since(start).unwrap().len(), 10);
        append(100);
        assert!(log.since(start).is_none() && memory.used() <= 10_000);
        assert_eq!(log.since(log.end().sequence - 10).unwrap().len(), 10);
    }
}
