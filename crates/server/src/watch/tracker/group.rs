//! The subscribers that have the same queries, and which documents they hold answers of.

use std::collections::BTreeMap;

use minview_protocol::DocumentName;
use tokio::time::Instant;

use crate::watch::events::{Spelling, Tick};

/// How many deleted documents are remembered, for those who come back.
const MAX_DELETED: usize = 4096;

pub(super) struct Group {
    pub(super) spelling: Spelling,
    pub(super) presence: Presence,
    /// A document of a pattern is told of only once it has had an answer that is not empty.
    pub(super) told: BTreeMap<DocumentName, Told>,
    /// The oldest tick that a subscriber can resume from.
    pub(super) since: Tick,
    deleted: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    /// Its answers are kept current, and its events are written.
    Present,
    /// Its first subscriber is being admitted.
    Joining,
    /// It has had no subscriber since then. It is kept so that they can resume.
    Absent(Instant),
}

/// What a group was last told of a document, beside deltas.
#[derive(Clone, Copy)]
pub(super) struct Told {
    /// The tick of its first snapshot.
    pub(super) first: Tick,
    pub(super) last: Last,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Last {
    Snapshot(Tick),
    /// A snapshot of a history that has ended, so another is due.
    Outdated,
    Deleted(Tick),
}

impl Group {
    pub(super) fn new(spelling: Spelling) -> Self {
        Self {
            spelling,
            presence: Presence::Joining,
            told: BTreeMap::new(),
            since: 0,
            deleted: 0,
        }
    }

    pub(super) fn last(&self, name: &DocumentName) -> Option<Last> {
        self.told.get(name).map(|told| told.last)
    }

    /// Whether its subscribers have answers of the document, of any history.
    pub(super) fn holds(&self, name: &DocumentName) -> bool {
        matches!(self.last(name), Some(Last::Snapshot(_) | Last::Outdated))
    }

    pub(super) fn note(&mut self, name: &DocumentName, last: Last, tick: Tick) {
        let first = self.told.get(name).map_or(tick, |told| told.first);
        self.told.insert(name.clone(), Told { first, last });
        self.deleted += usize::from(matches!(last, Last::Deleted(_)));
        if self.deleted > MAX_DELETED {
            self.told
                .retain(|_, told| !matches!(told.last, Last::Deleted(_)));
            self.deleted = 0;
            self.since = tick;
        }
    }
}
