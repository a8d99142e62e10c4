//! One connection to a minview's shared feed, as a state machine with no I/O.
//!
//! Items of the feed and the time go in. News for the proxy come out, with their times placed on
//! this process's clock.

use std::collections::HashMap;
use std::time::Duration;

use minview_link::clock::{Count, Heartbeat, ReaderClock};
use minview_link::feed::{Event, EventKind, Reason};
use minview_link::listing::Listed;
use minview_link::shared_feed::{CoverageReply, CoverageRequest, Item};
use minview_protocol::Result;
use tokio::time::Instant;

use super::pace::Pace;
use crate::{AsOf, CoveredBy, News};

pub(super) struct Session {
    pace: Pace,
    clock: ReaderClock,
    /// When each request that awaits its reply was sent, by ticket. The opening has ticket 0.
    sent: HashMap<u64, Instant>,
    last_ticket: u64,
    /// The count as of which all that is covered is current.
    current: Option<Count>,
    /// When the last item came.
    heard: Instant,
    /// When an exchange was last asked for, to place the server's counts more closely.
    compared: Option<Instant>,
}

/// What one item leads to.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) news: Vec<News>,
    /// The ticket of the request that those answer.
    pub(super) answers: Option<u64>,
    /// Whether to ask for a heartbeat, as the last one looked late.
    pub(super) compares_clocks: bool,
}

impl Session {
    /// For a feed that was `asked` for then.
    pub(super) fn new(pace: Pace, asked: Instant) -> Self {
        Self {
            pace,
            clock: ReaderClock::opened(asked),
            sent: [(0, asked)].into(),
            last_ticket: 0,
            current: None,
            heard: asked,
            compared: None,
        }
    }

    /// The ticket for a request that is about to be sent.
    pub(super) fn ticket(&mut self, now: Instant) -> u64 {
        self.last_ticket += 1;
        self.sent.insert(self.last_ticket, now);
        self.last_ticket
    }

    /// Stops waiting for a reply. If it comes after all, it confirms nothing.
    pub(super) fn forget(&mut self, ticket: u64) {
        self.sent.remove(&ticket);
    }

    /// Whether the last heartbeat that was due has come.
    pub(super) fn is_lively(&self, now: Instant) -> bool {
        now - self.heard
            <= self
                .pace
                .heartbeat
                .mul_f32(1.5)
                .max(Duration::from_millis(50))
    }

    pub(super) fn take(&mut self, item: Item, now: Instant) -> Result<Outcome> {
        self.heard = now;
        match item {
            Item::Event(name, event) => Ok(Outcome {
                news: vec![News::Event(name, event)],
                ..Outcome::default()
            }),
            Item::Heartbeat(Some(beat)) => Ok(self.take_heartbeat(beat, now)),
            // It may have been on its way for any time, so it proves nothing.
            Item::Heartbeat(None) => Ok(Outcome::default()),
            Item::Covered(reply) => self.take_reply(*reply, now),
        }
    }

    fn take_heartbeat(&mut self, beat: Heartbeat, now: Instant) -> Outcome {
        self.current = Some(beat.as_of);
        let is_late = self.pace.is_late(self.clock.place(beat.sent, now), now);
        let compares_clocks = is_late && self.pace.may_compare(self.compared, now);
        if compares_clocks {
            self.compared = Some(now);
        }
        Outcome {
            news: self.all_current(now).into_iter().collect(),
            answers: None,
            compares_clocks,
        }
    }

    fn take_reply(&mut self, reply: CoverageReply, now: Instant) -> Result<Outcome> {
        let CoverageReply {
            request,
            run,
            times,
            states,
            gone,
        } = reply;
        let is_opening = run.is_some();
        let sent = self.sent.remove(&request.ticket);
        if let Some((sent, (received, _))) = sent.zip(times) {
            self.clock.learn(sent, received, now);
        }
        // A released server replies after all changes from before the request, and says no more.
        let age = Duration::from_millis(times.map_or(0, |(_, age)| age.into()));
        let as_of = sent.and_then(|sent| sent.checked_sub(age));
        let count = times.map(|(received, age)| received.saturating_sub(1 + Count::from(age)));

        let mut news = Vec::new();
        if let Some(count) = count.filter(|_| request.adds() && !is_opening) {
            // A proxy may know the new documents less well than those that it spoke of before.
            self.current = self.current.map(|current| current.min(count));
            news.extend(self.all_current(now));
        }
        let CoverageRequest {
            ticket,
            docs,
            patterns,
            drop_docs,
            drop_patterns,
            ..
        } = request;
        for pattern in drop_patterns {
            news.push(News::PatternUncovered(pattern.parse()?));
        }
        news.extend(
            drop_docs
                .0
                .into_iter()
                .map(|listed| News::Uncovered(listed.name)),
        );
        for Listed { name, stamp, dtd } in states.0 {
            let reset = Event::new(
                stamp,
                EventKind::Reset {
                    reason: Reason::Gone,
                    dtd,
                },
            )?;
            news.push(News::Event(name.clone(), reset.into()));
            news.push(News::Covered(name, CoveredBy::Pattern));
        }
        for Listed { name, .. } in docs.0 {
            if gone.0.iter().all(|listed| listed.name != name) {
                news.push(News::Covered(name.clone(), CoveredBy::Name));
                news.extend(as_of.map(|time| News::DocumentCurrent(name, AsOf::at(time))));
            }
        }
        news.extend(gone.0.into_iter().map(|listed| News::Gone(listed.name)));
        for pattern in patterns {
            news.push(News::PatternCovered(pattern.parse()?));
            if let Some(time) = as_of {
                news.push(News::PatternCurrent(pattern.parse()?, AsOf::at(time)));
            }
        }
        match count {
            None => news.extend(as_of.map(AsOf::at).map(News::AllCurrent)),
            Some(count) => {
                self.current = is_opening.then_some(count).or(self.current);
                news.extend(self.all_current(now));
            }
        }
        Ok(Outcome {
            news,
            answers: Some(ticket),
            compares_clocks: false,
        })
    }

    fn all_current(&self, now: Instant) -> Option<News> {
        let time = self.clock.place(self.current?, now)?;
        Some(News::AllCurrent(AsOf::at(time)))
    }
}
