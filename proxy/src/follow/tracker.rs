//! What the proxy knows of one document, as a state machine with no I/O.

use std::collections::VecDeque;
use std::time::Duration;

use minview_adapters::{AsOf, CoveredBy};
use minview_link::feed::{Event, EventKind};
use minview_protocol::Stamp;
use minview_server::follows;
use tokio::time::Instant;

/// How long the stream gets to bring a write that was made through this proxy, before the origin is
/// asked.
const FEED_DELAY: Duration = Duration::from_millis(250);

/// The state of one name: whether the stream covers it, the events that wait to be applied to its
/// cache, how current that cache is, and the writes that readers must see.
///
/// Three parties call it, under one lock:
/// - The stream's reader passes in news, in their order. It never waits for the origin.
/// - One worker at a time takes the [next event](Self::start_work), applies it to the cache, and
///   says [that it is done](Self::finish_work).
/// - A request asks for its [next step](Self::next_step), carries that out, and asks again.
///
/// Between calls, [`Self::as_of`] is never later than the truth: the cache has every version that
/// was made before that time. So a confirmation counts only once the events ahead of it are applied.
///
/// `stream` is always as of when the stream has told of all that it covers.
#[derive(Default)]
pub(super) struct Tracker {
    covered: Option<CoveredBy>,
    /// The state after the last event that has come. It is the default while there is no document.
    told: Stamp,
    /// The stamp of the last event that has been applied, which may be a deletion.
    applied: Stamp,
    /// Whether there is a document at `applied`.
    exists: bool,
    /// The first stays here while it is being applied.
    queue: VecDeque<Queued>,
    /// How many deletions are in the queue.
    deletions: usize,
    /// How current the cache is, apart from what the stream says of all documents.
    own: Option<AsOf>,
    write: Option<Write>,
}

struct Queued {
    stamp: Stamp,
    is_deletion: bool,
    /// `None` once a worker has taken it.
    work: Option<Work>,
    /// How current the cache is once this is applied.
    then: Option<AsOf>,
}

/// An event to apply.
pub(super) struct Work {
    pub(super) event: Box<Event>,
    /// Whether it tells of a change. If not, it only introduces a document that was there before.
    pub(super) is_news: bool,
}

/// The writes through this proxy that the cache may still lack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Write {
    /// The epoch and the version of the latest. `None` if one may or may not have been made.
    version: Option<(u64, u64)>,
    /// How many there have been. It tells whether a check was begun after the last.
    count: u64,
}

/// What is known of a document, as far as one request is concerned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// The stream does not cover it. Any views are from an earlier time.
    Unknown,
    /// Events that the request needs have come, and are not applied yet.
    CatchingUp,
    /// The cache is recent enough.
    Current,
    /// Nothing recent enough has been heard of it.
    Doubted,
    /// There is no such document.
    Gone,
}

/// What one request needs of a document, and what has been done for it so far.
#[derive(Clone, Copy)]
pub(crate) struct Read {
    pub(super) arrived: Instant,
    /// How long before that the state may have been the latest.
    pub(super) max_age: Duration,
    /// Whether the origin must check its sources first.
    pub(super) fresh: bool,
    /// Whether it is for a pattern, which finds its documents itself.
    pub(super) is_for_pattern: bool,
    /// The writes that had ended when it arrived.
    write: Option<Write>,
    has_asked_to_cover: bool,
    has_asked_stream: bool,
    has_checked: bool,
}

/// What a request must do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// Read the cache.
    Answer,
    /// Say that there is no such document.
    Missing,
    /// Ask the stream to cover the document.
    Cover,
    /// Ask the stream for a heartbeat, which serves all documents at once.
    AskStream,
    /// Ask the origin for the document's latest state, and wait for that.
    Check,
    /// Wait for the next event to be applied, at most until this time.
    Wait(Option<Instant>),
}

impl Read {
    pub(super) fn new(arrived: Instant, max_age: Duration) -> Self {
        Self {
            arrived,
            max_age,
            fresh: false,
            is_for_pattern: false,
            write: None,
            has_asked_to_cover: false,
            has_asked_stream: false,
            has_checked: false,
        }
    }

    /// Notes that a step has been carried out, after the request arrived.
    pub(super) fn note(&mut self, step: Step) {
        self.has_asked_to_cover |= step == Step::Cover;
        self.has_asked_stream |= step == Step::AskStream;
        self.has_checked |= step == Step::Check;
    }

    /// How old the origin's own knowledge may be. It leaves half of the time for later requests.
    pub(super) fn age_to_ask_for(&self) -> Duration {
        self.max_age / 2
    }

    pub(super) fn is_served_by(&self, as_of: Option<AsOf>) -> bool {
        as_of.is_some_and(|as_of| as_of.serves(self.arrived, self.max_age))
    }
}

impl Write {
    fn is_in(self, stamp: Stamp) -> bool {
        self.version
            .is_some_and(|(epoch, version)| epoch == stamp.epoch && version <= stamp.version)
    }
}

/// For the stream's reader.
impl Tracker {
    /// Queues an event, unless it is of no use. It says whether it has.
    pub(super) fn receive(
        &mut self,
        event: Box<Event>,
        is_in_pattern: bool,
        stream: Option<AsOf>,
    ) -> bool {
        let is_known = self.told != Stamp::default();
        let is_deletion = event.kind == EventKind::Deleted;
        let is_reset = matches!(event.kind, EventKind::Reset { .. });
        let fits = match event.kind {
            EventKind::Deleted => is_known,
            EventKind::Reset { .. } => event.stamp != self.told,
            _ => self.covered.is_some() || is_known && follows(self.told, &event),
        };
        if fits {
            // From here on, the stream is ahead of the cache.
            self.confirm(stream.filter(|_| self.covered.is_some()));
            self.told = if is_deletion {
                Stamp::default()
            } else {
                event.stamp
            };
            self.deletions += usize::from(is_deletion);
            let is_news = is_known || is_in_pattern;
            self.queue.push_back(Queued {
                stamp: event.stamp,
                is_deletion,
                work: Some(Work { event, is_news }),
                then: None,
            });
        }
        if is_deletion {
            self.covered = None;
        } else if is_reset && is_in_pattern {
            self.cover(CoveredBy::Pattern);
        }
        fits
    }

    /// It says whether that makes sense: the stream must have told of a state first.
    pub(super) fn cover(&mut self, by: CoveredBy) -> bool {
        let is_known = self.told != Stamp::default();
        self.covered = self.covered.max(is_known.then_some(by));
        is_known
    }

    /// Ends its coverage `by` one means. A pattern may still cover it.
    pub(super) fn uncover(&mut self, by: CoveredBy, is_in_pattern: bool) {
        if self.covered.is_some_and(|own| own <= by) {
            self.covered = is_in_pattern.then_some(CoveredBy::Pattern);
        }
    }

    /// Notes that the events which have come so far are all that there were at some time.
    pub(super) fn confirm(&mut self, as_of: Option<AsOf>) {
        let known = self
            .queue
            .back_mut()
            .map_or(&mut self.own, |last| &mut last.then);
        *known = AsOf::later(*known, as_of);
    }
}

/// For the worker.
impl Tracker {
    /// The next event, unless one is being applied.
    pub(super) fn start_work(&mut self) -> Option<Work> {
        self.queue.front_mut()?.work.take()
    }

    pub(super) fn finish_work(&mut self) {
        let Some(done) = self.queue.pop_front() else {
            return;
        };
        self.applied = done.stamp;
        self.exists = !done.is_deletion;
        self.deletions -= usize::from(done.is_deletion);
        self.own = AsOf::later(self.own, done.then);
        self.write.take_if(|write| write.is_in(done.stamp));
        if self.queue.is_empty() {
            // An idle document should take no memory for its queue.
            self.queue = VecDeque::new();
        }
    }
}

/// For requests.
impl Tracker {
    /// Notes that a request has begun, which must see all writes so far.
    pub(super) fn begin(&self, read: &mut Read) {
        read.write = self.write;
    }

    pub(super) fn standing(&self, read: &Read, stream: Option<AsOf>) -> Standing {
        let is_busy = !self.queue.is_empty();
        if is_busy && (!self.exists || self.deletions > 0) {
            Standing::CatchingUp
        } else if self.covered.is_none() {
            let is_sure = read.has_asked_to_cover || read.is_for_pattern && !self.lacks_write(read);
            if is_sure {
                Standing::Gone
            } else {
                Standing::Unknown
            }
        } else if read.is_served_by(self.as_of(stream)) {
            Standing::Current
        } else if is_busy
            && (read.is_served_by(stream)
                || self
                    .queue
                    .iter()
                    .any(|queued| read.is_served_by(queued.then)))
        {
            Standing::CatchingUp
        } else {
            Standing::Doubted
        }
    }

    pub(super) fn next_step(&self, read: &Read, stream: Option<AsOf>, now: Instant) -> Step {
        let end_of_patience = read.arrived + FEED_DELAY;
        let may_come = read.write.is_some_and(|write| write.version.is_some());
        match self.standing(read, stream) {
            Standing::Gone => Step::Missing,
            Standing::Unknown => Step::Cover,
            Standing::CatchingUp => Step::Wait(None),
            _ if read.fresh && !read.has_checked => Step::Check,
            _ if self.lacks_write(read) && may_come && now < end_of_patience => {
                Step::Wait(Some(end_of_patience))
            }
            _ if self.lacks_write(read) => Step::Check,
            Standing::Current => Step::Answer,
            Standing::Doubted if read.has_asked_stream => Step::Check,
            Standing::Doubted => Step::AskStream,
        }
    }

    /// Whether old views may stand in for `read` while the origin fails. They must not lack a write
    /// that is known to have been made.
    pub(super) fn may_be_stale_for(&self, read: &Read) -> bool {
        let lacks_write = self.write.is_some_and(|write| write.version.is_some());
        self.exists && self.deletions == 0 && !read.fresh && !lacks_write
    }

    /// Takes up the state that a file had. It counts only if nothing else is known.
    pub(super) fn restore(&mut self, stamp: Stamp) {
        if self.applied == Stamp::default() && self.queue.is_empty() {
            self.told = stamp;
            self.applied = stamp;
            self.exists = stamp != Stamp::default();
        }
    }

    /// Makes later reads wait for a write. Without an epoch and a `version`, its outcome is not known.
    pub(super) fn expect_write(&mut self, version: Option<(u64, u64)>, count: u64) {
        let version = match (self.write, version) {
            (None, version) => version,
            (Some(earlier), Some((epoch, _))) => {
                let same_epoch = earlier.version.filter(|(own, _)| *own == epoch);
                same_epoch.and(same_epoch.max(version))
            }
            (Some(_), None) => None,
        };
        self.write = Some(Write { version, count }).filter(|write| !write.is_in(self.applied));
    }

    /// Notes that the cache has reached a state which the origin gave as its latest. `write` is what
    /// [`Self::awaited_write`] was before the origin was asked.
    pub(super) fn note_check(&mut self, write: Option<Write>, as_of: Option<AsOf>) {
        self.write.take_if(|own| Some(*own) == write);
        self.own = AsOf::later(self.own, as_of);
    }

    fn lacks_write(&self, read: &Read) -> bool {
        !read.has_checked && read.write.is_some_and(|write| !write.is_in(self.applied))
    }
}

/// What it knows.
impl Tracker {
    /// As of when the cache has every version.
    pub(super) fn as_of(&self, stream: Option<AsOf>) -> Option<AsOf> {
        let stream = stream.filter(|_| self.covered.is_some() && self.queue.is_empty());
        AsOf::later(self.own, stream)
    }

    pub(super) fn covered(&self) -> Option<CoveredBy> {
        self.covered
    }

    /// Whether the cache is of a document that is there, and is being kept current.
    pub(super) fn is_followed(&self) -> bool {
        self.covered.is_some() && self.exists
    }

    pub(super) fn told(&self) -> Stamp {
        self.told
    }

    pub(super) fn awaited_write(&self) -> Option<Write> {
        self.write
    }

    /// How many events wait.
    pub(super) fn backlog(&self) -> usize {
        self.queue.len()
    }

    /// Whether the cache has all that the stream has told, and all writes through this proxy.
    pub(super) fn is_settled(&self) -> bool {
        self.queue.is_empty() && self.write.is_none()
    }
}

#[cfg(test)]
mod tests {
    use minview_link::feed::Reason;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn stamp(version: u64) -> Stamp {
        Stamp {
            epoch: 1,
            version,
            tag: 0,
        }
    }

    fn event(version: u64, kind: EventKind) -> Box<Event> {
        Event::new(stamp(version), kind).unwrap().into()
    }

    fn replaced(version: u64) -> Box<Event> {
        event(
            version,
            EventKind::Reset {
                reason: Reason::Replaced,
                dtd: None,
            },
        )
    }

    fn apply_one(tracker: &mut Tracker) {
        tracker.start_work().unwrap();
        tracker.finish_work();
    }

    fn followed() -> Tracker {
        let mut tracker = Tracker::default();
        tracker.receive(replaced(1), false, None);
        tracker.cover(CoveredBy::Name);
        apply_one(&mut tracker);
        tracker
    }

    fn step(tracker: &Tracker, stream: Instant, now: Instant) -> Step {
        let mut read = Read::new(now, SECOND);
        tracker.begin(&mut read);
        tracker.next_step(&read, Some(AsOf::at(stream)), now)
    }

    #[test]
    fn a_heartbeat_counts_only_once_the_events_before_it_are_applied() {
        let start = Instant::now();
        let later = start + 5 * SECOND;
        let mut tracker = followed();
        tracker.receive(replaced(2), false, Some(AsOf::at(start)));
        assert_eq!(step(&tracker, start, start), Step::Answer);
        assert_eq!(step(&tracker, later, later), Step::Wait(None));
        apply_one(&mut tracker);
        assert_eq!(step(&tracker, later, later), Step::Answer);
    }

    #[test]
    fn the_stream_says_nothing_of_a_document_from_before_it_was_covered() {
        let now = Instant::now();
        let mut tracker = Tracker::default();
        tracker.restore(stamp(1));
        assert_eq!(step(&tracker, now, now), Step::Cover);
        tracker.receive(replaced(2), false, Some(AsOf::at(now)));
        tracker.cover(CoveredBy::Name);
        assert_eq!(tracker.as_of(Some(AsOf::at(now))), None);
    }

    #[test]
    fn old_knowledge_is_put_to_the_stream_and_then_to_the_origin() {
        let start = Instant::now();
        let now = start + 2 * SECOND;
        let stream = Some(AsOf::at(start));
        let mut tracker = followed();
        let mut read = Read::new(now, SECOND);
        for expected in [Step::AskStream, Step::Check] {
            assert_eq!(tracker.next_step(&read, stream, now), expected);
            read.note(expected);
        }
        tracker.note_check(None, Some(AsOf::at(now)));
        assert_eq!(tracker.next_step(&read, stream, now), Step::Answer);
    }

    #[test]
    fn a_check_settles_no_write_that_ended_after_it_began() {
        let now = Instant::now();
        let mut tracker = followed();
        tracker.expect_write(None, 1);
        let before_check = tracker.awaited_write();
        tracker.expect_write(None, 2);
        tracker.note_check(before_check, None);
        assert_eq!(step(&tracker, now, now), Step::Check);
        tracker.note_check(tracker.awaited_write(), None);
        assert_eq!(step(&tracker, now, now), Step::Answer);
    }

    #[test]
    fn a_document_that_is_deleted_and_made_again_is_never_read_in_between() {
        let now = Instant::now();
        let mut tracker = followed();
        tracker.receive(event(2, EventKind::Deleted), true, None);
        tracker.receive(replaced(3), true, None);
        for _ in 0..2 {
            assert_eq!(step(&tracker, now, now), Step::Wait(None));
            apply_one(&mut tracker);
        }
        assert_eq!(step(&tracker, now, now), Step::Answer);
        assert_eq!(tracker.covered(), Some(CoveredBy::Pattern));
    }
}
