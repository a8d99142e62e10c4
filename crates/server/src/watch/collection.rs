//! One query set over many documents, for all who subscribe to it.
//!
//! It has no task. Whichever subscriber needs the next event works it out, and the others read it
//! from a list of recent events. Those who come back resume from that list too.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use minview_link::limits::check_size;
use minview_protocol::{DocumentName, Problem, Result, blocking};
use minview_xpath::Answer;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::splices::Outline;
use crate::many::{self, Found, ManySet};
use crate::memory::Charge;
use crate::{Answers, ChangeLog, Feed, HeldPattern, Service, render};

pub(super) struct Collection {
    /// An event's id is this and its number.
    pub(super) id: u64,
    pub(super) set: ManySet,
    service: Arc<dyn Service>,
    log: Arc<ChangeLog>,
    held: HeldPattern,
    known: Arc<tokio::sync::Mutex<Known>>,
    recent: Mutex<Recent>,
}

/// What the events so far have told.
#[derive(Default)]
struct Known {
    /// The place in the change log that they cover. `None` before the first subscriber.
    sequence: Option<u64>,
    /// Only documents that have had answers are here.
    outlines: BTreeMap<DocumentName, (Vec<Outline>, Charge)>,
}

#[derive(Default)]
struct Recent {
    /// The number of the last event.
    end: u64,
    frames: VecDeque<Bytes>,
    bytes: usize,
}

impl Collection {
    pub(super) fn new(
        service: Arc<dyn Service>,
        log: Arc<ChangeLog>,
        set: ManySet,
        held: HeldPattern,
    ) -> Self {
        Self {
            id: fastrand::u64(..),
            set,
            service,
            log,
            held,
            known: Arc::default(),
            recent: Mutex::default(),
        }
    }

    /// Whether its documents are still kept current.
    pub(super) fn is_kept(&self) -> bool {
        self.service.members(&self.held, "", 0).is_ok()
    }

    /// The answers for a new subscriber, and the number of the event that leads to them.
    pub(super) async fn join(self: &Arc<Self>) -> Result<(Vec<Found>, u64)> {
        self.advance(self.known.clone().lock_owned().await, true)
            .await
    }

    /// Makes the events for the changes so far.
    pub(super) async fn catch_up(self: &Arc<Self>) -> Result<()> {
        self.advance(self.known.clone().lock_owned().await, false)
            .await
            .map(drop)
    }

    /// The events after the one numbered `last`, if they are all at hand.
    pub(super) fn events_after(&self, last: u64) -> Option<Vec<Bytes>> {
        let recent = self.recent.lock();
        let count = usize::try_from(recent.end.checked_sub(last)?).ok()?;
        let first = recent.frames.len().checked_sub(count)?;
        Some(recent.frames.range(first..).cloned().collect())
    }

    /// Waits until there may be an event after the one numbered `last`.
    pub(super) async fn wait_past(&self, last: u64) {
        let sequence = self.known.lock().await.sequence.unwrap_or_default();
        if self.recent.lock().end == last {
            self.log.wait_past(sequence).await;
        }
    }

    /// It fails unless the answers are known to be current.
    pub(super) async fn confirm(&self) -> Result<()> {
        self.service.members(&self.held, "", 0)?;
        if !self.service.is_all_current()
            && self.service.hold(&self.set.pattern, false).await?.is_stale
        {
            return Err(Problem::upstream("the origin has failed"));
        }
        Ok(())
    }

    /// The line that names an event.
    pub(super) fn id_line(&self, number: u64) -> String {
        format!("id: {:x}.{number}\n", self.id)
    }

    /// Asks the documents that have changed, or else `all`. Nothing is told until every answer is
    /// there, so a subscriber may leave at any point.
    async fn advance(
        self: &Arc<Self>,
        mut known: OwnedMutexGuard<Known>,
        all: bool,
    ) -> Result<(Vec<Found>, u64)> {
        let end = self.log.end().sequence;
        let changes = known
            .sequence
            .filter(|_| !all)
            .and_then(|sequence| self.log.since(sequence));
        let names: BTreeSet<DocumentName> = match changes {
            Some(changes) => changes
                .into_iter()
                .map(|change| change.name)
                .filter(|name| self.set.pattern.matches(name.as_str()))
                .collect(),
            None => {
                let members = self.service.members(&self.held, "", usize::MAX)?;
                members
                    .into_iter()
                    .map(|(name, _)| name)
                    .chain(known.outlines.keys().cloned())
                    .collect()
            }
        };
        if names.is_empty() {
            known.sequence = Some(end);
            return Ok((Vec::new(), self.recent.lock().end));
        }
        let batches = many::batches(
            self.service.clone(),
            names.into_iter().collect(),
            self.set.set.clone(),
        );
        let outcomes = batches.try_concat().await?;
        let this = self.clone();
        blocking(move || this.tell(&mut known, outcomes, end)).await
    }

    fn tell(
        &self,
        known: &mut Known,
        outcomes: Vec<(DocumentName, Option<Answers>)>,
        end: u64,
    ) -> Result<(Vec<Found>, u64)> {
        let answers = outcomes
            .iter()
            .flat_map(|(_, answers)| answers)
            .flat_map(|answers| &answers.answers);
        let limit = self.service.limits().max_reply_size;
        check_size(
            "the reply",
            answers.map(Answer::text_size).sum(),
            limit,
            "max-reply-size",
        )?;

        let has_subscribers = known.sequence.replace(end).is_some();
        let mut events = Vec::new();
        let mut all = Vec::new();
        for (name, answers) in outcomes {
            let before = known.outlines.remove(&name).map(|(outlines, _)| outlines);
            let Some(Answers { stamp, answers, .. }) = answers else {
                events.extend(before.map(|_| deleted(&name)));
                continue;
            };
            let found = Found {
                name,
                stamp,
                answers,
            };
            if before.is_none() && found.is_empty() {
                continue;
            }
            let outlines: Vec<Outline> = found
                .answers
                .iter()
                .map(|answer| Outline::of(answer, stamp))
                .collect();
            let feed = self.service.feed_at_hand(&found.name);
            let before =
                before.filter(|before| before.iter().all(|outline| outline.leads_to(stamp)));
            match before.zip(feed) {
                Some((before, feed)) => events.extend(delta(&before, &outlines, &found, &feed)),
                None => events.extend(has_subscribers.then(|| snapshot(&found))),
            }
            let size: usize = outlines
                .iter()
                .map(|outline| size_of::<Outline>() + outline.memory_size())
                .sum();
            known.outlines.insert(
                found.name.clone(),
                (outlines, self.service.memory().charge(size)),
            );
            all.push(found);
        }
        Ok((all, self.keep(events)))
    }

    /// These events stay whatever their size. It returns the number of the last.
    fn keep(&self, events: Vec<Vec<u8>>) -> u64 {
        let memory = self.service.memory();
        let max_bytes = if memory.is_over() {
            0
        } else {
            self.service.limits().max_subscriber_backlog.as_u64() as usize
        };
        let mut recent = self.recent.lock();
        while recent.bytes > max_bytes && !events.is_empty() {
            recent.bytes -= recent.frames.pop_front().map_or(0, |frame| frame.len());
        }
        for event in events {
            recent.end += 1;
            let frame =
                memory.charged([self.id_line(recent.end).as_bytes(), &event, b"\n\n"].concat());
            recent.bytes += frame.len();
            recent.frames.push_back(frame);
        }
        recent.end
    }
}

fn snapshot(found: &Found) -> Vec<u8> {
    let mut event = b"event: snapshot\ndata: ".to_vec();
    let _a_vector_takes_all = render::named_json(found, &mut event);
    event
}

fn deleted(name: &DocumentName) -> Vec<u8> {
    let mut event = b"event: deleted\ndata: ".to_vec();
    let _a_vector_takes_all = render::start_named(name, &mut event);
    event.push(b'}');
    event
}

/// `None` if no answer has changed.
fn delta(before: &[Outline], after: &[Outline], found: &Found, feed: &Feed) -> Option<Vec<u8>> {
    let mut changes = Vec::new();
    for (index, ((old, new), answer)) in before.iter().zip(after).zip(&found.answers).enumerate() {
        if old.has_same_text(new) {
            continue;
        }
        let mut change = Vec::new();
        let (start, end) = if let Answer::Nodes(nodes) = answer {
            old.write_splices(new, nodes, feed, &mut change);
            ("\"splices\":[", "]}")
        } else {
            render::scalar(answer, &mut change);
            ("\"value\":", "}")
        };
        changes.push(
            [
                format!("{{\"query\":{index},{start}").as_bytes(),
                &change,
                end.as_bytes(),
            ]
            .concat(),
        );
    }
    if changes.is_empty() {
        return None;
    }
    let mut event = b"event: delta\ndata: ".to_vec();
    let _a_vector_takes_all = render::start_named(&found.name, &mut event);
    event.extend(format!(",\"version\":{},\"changes\":[", found.stamp.version).bytes());
    event.extend(changes.join(&b','));
    event.extend(b"]}");
    Some(event)
}
