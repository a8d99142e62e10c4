//! When a document gets an index, and what that counts for in the budget.
//!
//! A document has none at first. It gets one once evaluating without it has taken as long as making
//! it will. So the time that is lost is at most that of making it, whether many queries follow or
//! none. An index that the budget has taken must be earned again in the same way.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use minview_server::{Claim, ClaimId, Worth};
use minview_xml::Document;
use minview_xpath::Memo;

use super::{Live, Slot};
use crate::state::State;

/// A document with less text is scanned in microseconds.
const LEAST_INDEXED: usize = 32 << 10;
/// About the time to summarise a document, for each byte of its text.
const NANOSECONDS_PER_BYTE: u64 = 1;
/// A summary takes about one part in this many of its document's memory.
const SHARE_OF_SUMMARY: usize = 8;
const MAX_MEMO_BYTES: usize = 32 << 20;
/// A memo may take one part in this many of the budget.
const SHARE_OF_MEMO: usize = 8;
/// The budget hears this often that an index is still in use.
const RENEWAL: Duration = Duration::from_secs(1);

/// What the latest state has beside its nodes while it is indexed.
pub(super) struct Indexed {
    /// For that state alone.
    memo: Arc<Memo>,
    /// For the summary, the value indexes and the memo.
    claim: Claim,
    claimed_at: Instant,
}

/// The time that evaluations have taken without an index.
#[derive(Default)]
pub(super) struct ScanTime {
    nanoseconds: AtomicU64,
    /// A reader's index came too late for the latest state. Under steady writes that would always
    /// be so, and therefore the next update makes it.
    is_left_to_writer: AtomicBool,
}

impl Indexed {
    pub(super) fn of(document: &Document, slot: &Arc<Slot>) -> Option<Box<Self>> {
        if !document.is_indexed() {
            return None;
        }
        let max_bytes = MAX_MEMO_BYTES
            .min(8 * document.text_size())
            .min(slot.memory.limit() / SHARE_OF_MEMO);
        Some(Box::new(Self {
            memo: Memo::new(max_bytes).into(),
            claim: slot.claim_index(document.index_size()),
            claimed_at: Instant::now(),
        }))
    }

    pub(super) fn into_memo(self) -> Arc<Memo> {
        self.memo
    }
}

impl Live {
    pub(super) fn memo(&self) -> Option<Arc<Memo>> {
        Some(self.indexed.as_ref()?.memo.clone())
    }

    /// Takes the index off the latest state, if `id` is its claim. It returns what is to be freed.
    pub(super) fn give_up_index(&mut self, id: ClaimId) -> Option<(Box<Indexed>, Arc<Document>)> {
        let indexed = self.indexed.take_if(|indexed| indexed.claim.id() == id)?;
        let plain = Document::clone(&self.state.document).without_index();
        let document = std::mem::replace(&mut self.state.document, plain.into());
        Some((indexed, document))
    }

    /// What the index takes now, unless its claim is up to date.
    fn unclaimed_index_size(&self) -> Option<usize> {
        let indexed = self.indexed.as_ref()?;
        let bytes = self.state.document.index_size() + indexed.memo.memory_size();
        (bytes != indexed.claim.bytes() || indexed.claimed_at.elapsed() > RENEWAL).then_some(bytes)
    }
}

impl Slot {
    /// Notes that a query on `state` took `time`. If an index has become due, it returns the same
    /// state with one, and its memo.
    pub(crate) fn after_query(
        self: &Arc<Self>,
        state: &State,
        time: Duration,
    ) -> Option<(State, Option<Arc<Memo>>)> {
        if state.document.is_indexed() {
            // The query may have made a value index, or added to the memo.
            self.renew_index_claim();
            return None;
        }
        if !self.is_index_due(&state.document, time) {
            return None;
        }
        let is_done = |(own, _): &(State, _)| own.stamp == state.stamp && own.document.is_indexed();
        if let Some(by_another_reader) = self.read(None).filter(is_done) {
            return Some(by_another_reader);
        }
        let state = State {
            document: Document::clone(&state.document).indexed().into(),
            ..state.clone()
        };
        let memo = self.adopt_index(&state);
        self.memory.make_room();
        Some((state, memo))
    }

    /// Notes that an update took `time` to find its targets in `document`, and says whether it
    /// should go on with an index.
    pub(crate) fn is_index_due_for_update(&self, document: &Document, time: Duration) -> bool {
        let is_left = &self.scan_time.is_left_to_writer;
        !document.is_indexed()
            && (is_left.swap(false, Ordering::Relaxed) || self.is_index_due(document, time))
    }

    /// It says yes to one caller, and then counts anew.
    fn is_index_due(&self, document: &Document, time: Duration) -> bool {
        let size = document.text_size();
        if size < LEAST_INDEXED {
            return false;
        }
        let cost = size as u64 * NANOSECONDS_PER_BYTE;
        let time = time.as_nanos() as u64;
        let spent = &self.scan_time.nanoseconds;
        spent.fetch_add(time, Ordering::Relaxed) + time >= cost
            && spent.swap(0, Ordering::Relaxed) >= cost
            && document.memory_size() / SHARE_OF_SUMMARY <= self.memory.limit()
    }

    /// Gives the latest state the index of `state`, if they are one version.
    fn adopt_index(self: &Arc<Self>, state: &State) -> Option<Arc<Memo>> {
        let mut live = self.live.write();
        let live = live.as_mut().filter(|live| live.indexed.is_none())?;
        if live.state.stamp != state.stamp {
            let is_left = &self.scan_time.is_left_to_writer;
            is_left.store(true, Ordering::Relaxed);
            return None;
        }
        live.state = state.clone();
        live.indexed = Indexed::of(&state.document, self);
        live.memo()
    }

    fn renew_index_claim(self: &Arc<Self>) {
        let size = self
            .live
            .read()
            .as_ref()
            .and_then(Live::unclaimed_index_size);
        let Some(bytes) = size else { return };
        if let Some(Live {
            indexed: Some(indexed),
            ..
        }) = &mut *self.live.write()
        {
            indexed.claim.resize(0);
            indexed.claim = self.claim_index(bytes);
            indexed.claimed_at = Instant::now();
        }
        self.memory.make_room();
    }

    fn claim_index(self: &Arc<Self>, bytes: usize) -> Claim {
        let owner = Arc::downgrade(self);
        self.memory.claim(Worth::Index, bytes, owner)
    }
}
