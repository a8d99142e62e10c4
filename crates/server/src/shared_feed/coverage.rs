//! Which documents one shared feed covers, and the frames that it sends. Nothing here waits long.
//!
//! Changes come from the change log. A document that joins the feed is brought up to date from its
//! own feed instead, which may be ahead of this one's place in the log. Its changes up to there are
//! then skipped.

use std::sync::Arc;

use ahash::AHashMap;
use bytes::Bytes;
use minview_link::clock::{Count, SenderClock};
use minview_link::listing::{Listed, Listing};
use minview_link::shared_feed::{CoverageReply, CoverageRequest, Position, at_line};
use minview_protocol::{DocumentName, Problem, ProblemKind, Result, Stamp};
use tokio::time::Instant;

use crate::{ChangeLog, Feed, HeldPattern, Scope, Service};

/// A request whose documents are being kept current.
pub(super) struct Prepared {
    pub(super) request: CoverageRequest,
    pub(super) received: Instant,
    /// What it names has every version that was made before this.
    pub(super) as_of: Instant,
    pub(super) patterns: Vec<HeldPattern>,
    pub(super) _feeds: Vec<Arc<Feed>>,
}

/// One reader's place in the changes. It knows which documents the reader follows, and what it has
/// been sent of each. Every method gives the frames to send next, and they must be sent in order.
pub(super) struct Coverage {
    service: Arc<dyn Service>,
    log: Arc<ChangeLog>,
    /// `None` for a reader that does not understand times.
    clock: Option<SenderClock>,
    /// The changes up to here are sent or skipped.
    sequence: u64,
    /// The last sequence that the reader was told.
    told: Option<u64>,
    named: AHashMap<DocumentName, Arc<Feed>>,
    patterns: Vec<HeldPattern>,
    /// For each document that is ahead, the last change that the reader has.
    ahead: AHashMap<DocumentName, u64>,
    out: Vec<u8>,
}

impl Coverage {
    pub(super) fn new(service: Arc<dyn Service>, clock: Option<SenderClock>) -> Result<Self> {
        let missing = || {
            Problem::of_kind(
                ProblemKind::NoRoute,
                "each document here has a feed of its own",
            )
        };
        let log = service.changes().ok_or_else(missing)?.clone();
        Ok(Self {
            service,
            log,
            clock,
            sequence: 0,
            told: None,
            named: AHashMap::new(),
            patterns: Vec::new(),
            ahead: AHashMap::new(),
            out: Vec::new(),
        })
    }

    /// The first frames. The reader has its patterns' documents as they were at `position`, or else
    /// it has `members`.
    pub(super) fn start(
        &mut self,
        prepared: Prepared,
        position: Option<Position>,
        members: Listing,
    ) -> Result<Bytes> {
        let end = self.log.end();
        let mut reply = CoverageReply {
            run: Some(end.run),
            times: self.times(&prepared),
            ..CoverageReply::default()
        };
        self.sequence = position.map_or(end.sequence, |position| position.sequence);
        for Listed { name, stamp, .. } in &prepared.request.docs.0 {
            self.hold_by_name(name, Some(*stamp), &mut reply);
        }
        if let Some(position) = position {
            let was_held = |held: &HeldPattern| held.since <= position.sequence;
            if position.run != end.run || !prepared.patterns.iter().all(was_held) {
                return Err(left_behind());
            }
            self.patterns = prepared.patterns;
            self.write_changes()?;
        } else {
            let members = members
                .0
                .into_iter()
                .map(|listed| (listed.name, listed.stamp));
            let mut members: AHashMap<DocumentName, Stamp> = members.collect();
            for held in prepared.patterns {
                self.hold_pattern(held, &mut members, &mut reply)?;
            }
            reply
                .gone
                .0
                .extend(members.into_iter().collect::<Listing>().0);
        }
        self.finish(&reply)
    }

    /// Changes what is covered, and tells the reader so.
    pub(super) fn change(&mut self, prepared: Prepared) -> Result<Bytes> {
        self.write_changes()?;
        let mut reply = CoverageReply {
            times: self.times(&prepared),
            ..CoverageReply::default()
        };
        let Prepared {
            request,
            patterns,
            _feeds,
            ..
        } = prepared;
        for Listed { name, .. } in &request.drop_docs.0 {
            self.named.remove(name);
        }
        self.patterns.retain(|held| {
            !request
                .drop_patterns
                .iter()
                .any(|dropped| dropped == held.pattern.as_str())
        });
        for Listed { name, stamp, .. } in &request.docs.0 {
            // Events for a covered document may have passed the request on its way.
            let needs_events = *stamp == Stamp::default() || !self.covers(name);
            self.hold_by_name(name, needs_events.then_some(*stamp), &mut reply);
        }
        for held in patterns {
            self.hold_pattern(held, &mut AHashMap::new(), &mut reply)?;
        }
        self.finish(&CoverageReply { request, ..reply })
    }

    pub(super) async fn wait_for_change(&self) {
        self.log.wait_past(self.sequence).await
    }

    pub(super) fn changes(&mut self) -> Result<Bytes> {
        self.write_changes()?;
        Ok(std::mem::take(&mut self.out).into())
    }

    /// Tells the reader that it has every version which was made before `as_of`.
    pub(super) fn heartbeat(&mut self, as_of: Instant) -> Result<Bytes> {
        self.check_still_kept()?;
        self.write_changes()?;
        if self.told != Some(self.sequence) {
            self.write_place("");
        } else if self.clock.is_none() {
            self.out.extend(b":\n");
        }
        if let Some(clock) = self.clock {
            self.out.extend(clock.heartbeat(as_of).line().bytes());
        }
        self.out.push(b'\n');
        Ok(std::mem::take(&mut self.out).into())
    }

    /// A proxy may have closed a cache or dropped a pattern with no event to say so.
    fn check_still_kept(&self) -> Result<()> {
        let is_lost = |(name, feed): (&DocumentName, &Arc<Feed>)| {
            let is_deleted = || {
                self.log.since(self.sequence).is_some_and(|all| {
                    all.iter()
                        .any(|change| change.is_delete && change.name == *name)
                })
            };
            feed.is_closed() && !is_deleted()
        };
        if self.named.iter().any(is_lost) {
            return Err(Problem::busy("a document is no longer kept current"));
        }
        self.patterns
            .iter()
            .try_for_each(|held| self.service.members(held, "", 0).map(drop))
    }

    pub(super) fn scopes(&self) -> Vec<Scope> {
        let names = self.named.keys().cloned().map(Scope::Document);
        let patterns = self.patterns.iter().map(|held| held.pattern.clone());
        names.chain(patterns.map(Scope::Pattern)).collect()
    }

    pub(super) fn pattern_count(&self) -> usize {
        self.patterns.len()
    }

    /// Both are rounded up, so that the reader never takes its knowledge for newer than it is.
    fn times(&self, prepared: &Prepared) -> Option<(Count, u32)> {
        let received = self.clock?.count(prepared.received) + 1;
        let age = (prepared.received - prepared.as_of)
            .as_nanos()
            .div_ceil(1_000_000);
        Some((received, age.try_into().unwrap_or(u32::MAX)))
    }

    fn covers(&self, name: &DocumentName) -> bool {
        self.named.contains_key(name)
            || self
                .patterns
                .iter()
                .any(|held| held.pattern.matches(name.as_str()))
    }

    /// With `since`, the reader is brought up to date from there.
    fn hold_by_name(
        &mut self,
        name: &DocumentName,
        since: Option<Stamp>,
        reply: &mut CoverageReply,
    ) {
        let feed = self.service.feed_at_hand(name);
        match feed.filter(|feed| since.is_none_or(|since| self.bring_up(name, feed, since, reply)))
        {
            Some(feed) => _ = self.named.insert(name.clone(), feed),
            None => {
                self.named.remove(name);
                reply.gone.0.push(Listed {
                    name: name.clone(),
                    stamp: Stamp::default(),
                    dtd: None,
                });
            }
        }
    }

    /// Each document that is there is taken out of `known`, which has the states that the reader
    /// has.
    fn hold_pattern(
        &mut self,
        held: HeldPattern,
        known: &mut AHashMap<DocumentName, Stamp>,
        reply: &mut CoverageReply,
    ) -> Result<()> {
        if self.patterns.iter().any(|own| own.pattern == held.pattern) {
            return Ok(());
        }
        for (name, feed) in self.service.members(&held, "", usize::MAX)? {
            let since = known.get(&name).copied().unwrap_or_default();
            if self.covers(&name) || self.bring_up(&name, &feed, since, reply) {
                known.remove(&name);
            }
        }
        self.patterns.push(held);
        Ok(())
    }

    /// It says whether the document is still there.
    fn bring_up(
        &mut self,
        name: &DocumentName,
        feed: &Feed,
        since: Stamp,
        reply: &mut CoverageReply,
    ) -> bool {
        let Some(latest) = feed.latest(since) else {
            return false;
        };
        if latest.sequence > self.sequence {
            self.ahead.insert(name.clone(), latest.sequence);
        }
        let Some(events) = latest.missed else {
            reply.states.0.push(Listed {
                name: name.clone(),
                stamp: latest.head,
                dtd: latest.dtd,
            });
            return true;
        };
        for event in events {
            self.out.extend(at_line(None, name.as_str()).bytes());
            self.out.extend_from_slice(event.lean_frame());
        }
        true
    }

    fn write_changes(&mut self) -> Result<()> {
        for change in self.log.since(self.sequence).ok_or_else(left_behind)? {
            self.sequence = change.sequence;
            let is_known = self
                .ahead
                .get(&change.name)
                .is_some_and(|last| *last >= change.sequence);
            if !is_known && self.covers(&change.name) {
                self.write_place(change.name.as_str());
                self.out.extend_from_slice(&change.frame);
                if change.is_delete {
                    self.named.remove(&change.name);
                }
            }
        }
        self.ahead.retain(|_, last| *last > self.sequence);
        Ok(())
    }

    /// While a document is ahead, a new connection would be sent some of its changes again.
    fn resumable_sequence(&mut self) -> Option<u64> {
        self.told = self.ahead.is_empty().then_some(self.sequence);
        self.told
    }

    fn write_place(&mut self, name: &str) {
        let line = at_line(self.resumable_sequence(), name);
        self.out.extend(line.bytes());
    }

    fn finish(&mut self, reply: &CoverageReply) -> Result<Bytes> {
        let frame = reply.frame(self.resumable_sequence())?;
        self.out.extend_from_slice(&frame);
        Ok(std::mem::take(&mut self.out).into())
    }
}

fn left_behind() -> Problem {
    Problem::conflict("the changes since then are no longer at hand")
}
