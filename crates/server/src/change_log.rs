//! The recent changes to all documents, in the order that they were made.

use std::collections::VecDeque;

use bytes::Bytes;
use minview_link::feed::{Event, EventKind};
use minview_link::shared_feed::Position;
use minview_protocol::DocumentName;
use tokio::sync::watch;

/// About what a change takes besides its frame.
const OVERHEAD: usize = 128;

/// The recent changes to all documents. It keeps the latest whatever its size.
#[derive(Debug)]
pub struct ChangeLog {
    run: u64,
    max_bytes: usize,
    recent: watch::Sender<Recent>,
}

#[derive(Debug, Default)]
struct Recent {
    /// The sequence of the last change.
    end: u64,
    changes: VecDeque<Logged>,
    bytes: usize,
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
            recent: watch::Sender::default(),
        }
    }

    /// The place after the last change.
    pub fn end(&self) -> Position {
        Position {
            run: self.run,
            sequence: self.recent.borrow().end,
        }
    }

    /// It returns the change's sequence.
    pub(crate) fn append(&self, name: &DocumentName, event: &Event) -> u64 {
        let mut sequence = 0;
        self.recent.send_modify(|recent| {
            recent.end += 1;
            sequence = recent.end;
            recent.bytes += OVERHEAD + event.lean_frame().len();
            recent.changes.push_back(Logged {
                sequence,
                name: name.clone(),
                frame: event.lean_frame().clone(),
                is_delete: event.kind == EventKind::Deleted,
            });
            while recent.bytes > self.max_bytes && recent.changes.len() > 1 {
                let oldest = recent.changes.pop_front();
                recent.bytes -= oldest.map_or(0, |oldest| OVERHEAD + oldest.frame.len());
            }
        });
        sequence
    }

    /// The changes after `sequence`, if they are all at hand.
    pub(crate) fn since(&self, sequence: u64) -> Option<Vec<Logged>> {
        let recent = self.recent.borrow();
        let count = usize::try_from(recent.end.checked_sub(sequence)?).ok()?;
        let first = recent.changes.len().checked_sub(count)?;
        Some(recent.changes.range(first..).cloned().collect())
    }

    pub(crate) async fn wait_past(&self, sequence: u64) {
        let mut recent = self.recent.subscribe();
        let _the_sender_is_here = recent.wait_for(|recent| recent.end > sequence).await;
    }
}
