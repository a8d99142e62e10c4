//! The subscribers of one document, and the queries that they watch. Nothing here waits.
//!
//! Subscribers with the same queries form a group, for which each event is written once.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ahash::{AHashMap, AHashSet};
use bytes::Bytes;
use minview_link::feed::Event;
use minview_protocol::{Result, Stamp};
use minview_views::{Interests, Query};
use minview_xpath::Answer;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::outbox::{self, Inbox, Outbox};
use super::topic::Topic;
use crate::{Feed, Memory, render};

pub(super) struct Join {
    pub(super) queries: Vec<Query>,
    pub(super) resume: Resume,
    pub(super) cut_off: CancellationToken,
    pub(super) reply: oneshot::Sender<Result<(Start, Inbox)>>,
}

/// An event's id is a stamp and a digest of the queries, so that other queries cannot resume from
/// it.
#[derive(Clone, Copy)]
pub(crate) struct Resume {
    digest: u32,
    pub(super) last: Option<Stamp>,
}

impl Resume {
    pub(crate) fn new(queries: &[Query], last_id: Option<&str>) -> Self {
        let digest = crc32fast::hash(
            queries
                .iter()
                .map(|query| format!("{query}\0"))
                .collect::<String>()
                .as_bytes(),
        );
        let last = last_id
            .and_then(|id| id.rsplit_once('.'))
            .filter(|(_, own)| *own == format!("{digest:x}"));
        Self {
            digest,
            last: last.and_then(|(stamp, _)| stamp.parse().ok()),
        }
    }

    /// The lines of an event before its data.
    pub(crate) fn head(self, event: &str, stamp: Stamp) -> String {
        format!("event: {event}\nid: {stamp}.{:x}\ndata: ", self.digest)
    }

    /// It moves the subscriber's last id on, so that a quiet spell does not count as time away.
    fn heartbeat(self, stamp: Stamp) -> Bytes {
        format!(":\nid: {stamp}.{:x}\n\n", self.digest).into()
    }
}

/// What a subscriber gets first.
pub(crate) enum Start {
    Snapshot(Stamp, Vec<Answer>),
    /// A delta, or just a heartbeat.
    Frame(Bytes),
}

struct Group {
    resume: Resume,
    members: Vec<Outbox>,
    /// When its members were last sent an event.
    sent_at: Option<Instant>,
}

/// After an event this recent, a heartbeat would only delay the next event.
const JUST_SENT: Duration = Duration::from_secs(1);

pub(super) struct Audience {
    /// The state that the events sent so far lead to.
    pub(super) stamp: Stamp,
    pub(super) topics: AHashMap<Query, Topic>,
    interests: Interests,
    groups: AHashMap<Vec<Query>, Group>,
    /// Whether history has been lost, so that every subscriber is due a snapshot.
    pub(super) has_jumped: bool,
    memory: Arc<Memory>,
    max_backlog: usize,
}

impl Audience {
    pub(super) fn new(stamp: Stamp, memory: Arc<Memory>, max_backlog: usize) -> Self {
        Self {
            stamp,
            topics: AHashMap::new(),
            interests: Interests::default(),
            groups: AHashMap::new(),
            has_jumped: false,
            memory,
            max_backlog,
        }
    }

    pub(super) fn topic(&mut self, query: &Query) -> &mut Topic {
        self.topics.entry(query.clone()).or_insert_with(|| {
            self.interests.insert(query);
            Topic::new(&self.memory)
        })
    }

    /// Marks the topics that `events` may have changed.
    pub(super) fn mark(&mut self, events: &[Arc<Event>]) {
        for event in events {
            let mut touched: Vec<Query> = event
                .operations
                .iter()
                .flat_map(|operation| self.interests.touched_by(operation))
                .collect();
            touched.extend(self.topics.keys().filter(|_| event.is_opaque()).cloned());
            for query in touched {
                self.topic(&query)
                    .dirty_since
                    .get_or_insert(event.stamp.version - 1);
            }
        }
    }

    /// Drops all that is known of earlier versions. Across a gap in one history, deltas can still
    /// be given.
    pub(super) fn lose_track(&mut self, head: Stamp) {
        let goes_on = head.epoch == self.stamp.epoch && head.version > self.stamp.version;
        self.has_jumped |= !goes_on;
        for topic in self.topics.values_mut() {
            if goes_on {
                topic.dirty_since.get_or_insert(self.stamp.version);
            } else {
                let mut new = Topic::new(&self.memory);
                new.pin = topic.pin.take();
                *topic = new;
            }
        }
    }

    /// The watched queries whose answers must be asked for.
    pub(super) fn wanted(&self, all: bool) -> impl Iterator<Item = &Query> {
        self.topics
            .iter()
            .filter(move |(_, topic)| topic.pin.is_some() && (all || topic.dirty_since.is_some()))
            .map(|(query, _)| query)
    }

    /// Moves on to `stamp`. `answers` has those of all wanted queries, and of all that `joins`
    /// have.
    pub(super) fn advance(
        &mut self,
        stamp: Stamp,
        answers: &AHashMap<Query, Answer>,
        joins: Vec<Join>,
        feed: &Feed,
    ) {
        let before = std::mem::replace(&mut self.stamp, stamp).version;
        let mut changed = AHashSet::new();
        for (query, answer) in answers {
            let memory = self.memory.clone();
            let topic = self.topic(query);
            let is_new = topic.is_new();
            changed.extend(topic.observe(answer, stamp, feed, &memory).then_some(query));
            if is_new && joins.iter().any(|join| join.resume.last.is_some()) {
                topic.since = untouched_since(query, stamp, feed);
            }
        }
        let of = |queries: &[Query]| {
            queries
                .iter()
                .filter_map(|query| answers.get(query).cloned())
                .collect::<Vec<_>>()
        };
        let has_jumped = std::mem::take(&mut self.has_jumped);
        let mut groups = std::mem::take(&mut self.groups);
        // Where memory is short, those who are behind at all give way.
        let max_backlog = if self.memory.is_over() {
            0
        } else {
            self.max_backlog
        };
        for (queries, group) in groups.iter_mut().filter(|(queries, _)| {
            has_jumped || queries.iter().any(|query| changed.contains(query))
        }) {
            let frame = if has_jumped {
                Some(self.snapshot(group.resume, &of(queries)))
            } else {
                self.delta(group.resume, queries, before)
            };
            if let Some(frame) = frame {
                group
                    .members
                    .retain(|member| member.send(&frame, max_backlog));
                group.sent_at = Some(Instant::now());
            }
        }
        self.groups = groups;
        for Join {
            queries,
            resume,
            cut_off,
            reply,
        } in joins
        {
            let start = self
                .resume(resume, &queries, feed)
                .map_or_else(|| Start::Snapshot(stamp, of(&queries)), Start::Frame);
            let (outbox, inbox) = outbox::pair(cut_off);
            self.groups
                .entry(queries)
                .or_insert(Group {
                    resume,
                    members: Vec::new(),
                    sent_at: None,
                })
                .members
                .push(outbox);
            let _has_left = reply.send(Ok((start, inbox)));
        }
        if self.memory.is_over() {
            self.topics
                .values_mut()
                .for_each(|topic| topic.keep_steps(topic.step_count() / 2));
        }
    }

    pub(super) fn send_heartbeats(&mut self) {
        let is_due = |group: &&mut Group| group.sent_at.is_none_or(|at| at.elapsed() > JUST_SENT);
        for group in self.groups.values_mut().filter(is_due) {
            let frame = group.resume.heartbeat(self.stamp);
            group
                .members
                .retain(|member| member.send(&frame, self.max_backlog));
        }
    }

    /// Ends the streams of the subscribers that `is_affected` picks by their queries. They can
    /// resume.
    pub(super) fn dismiss(&mut self, is_affected: impl Fn(&[Query]) -> bool) {
        self.groups.retain(|queries, _| !is_affected(queries));
    }

    /// Unpins the queries that nobody watches, and forgets those that nobody has for `max_absence`.
    pub(super) fn sweep(&mut self, max_absence: Duration) {
        self.groups
            .values_mut()
            .for_each(|group| group.members.retain(Outbox::is_open));
        self.groups.retain(|_, group| !group.members.is_empty());
        let watched: AHashSet<&Query> = self.groups.keys().flatten().collect();
        let now = Instant::now();
        let is_short_of_memory = self.memory.is_over();
        self.topics.retain(|query, topic| {
            if watched.contains(query) {
                topic.last_watched = now
            } else {
                topic.pin = None
            }
            let stays = topic.pin.is_some()
                || now - topic.last_watched < max_absence && !is_short_of_memory;
            if !stays {
                self.interests.remove(query);
            }
            stays
        });
    }

    fn resume(&self, resume: Resume, queries: &[Query], feed: &Feed) -> Option<Bytes> {
        let last = resume
            .last
            .filter(|last| last.epoch == self.stamp.epoch && last.version <= self.stamp.version)?;
        let is_ours = feed.stamp_of(last.version).is_none_or(|own| own == last);
        (is_ours
            && queries
                .iter()
                .all(|query| self.topics[query].can_resume(last.version)))
        .then(|| {
            self.delta(resume, queries, last.version)
                .unwrap_or_else(|| resume.heartbeat(self.stamp))
        })
    }

    fn delta(&self, resume: Resume, queries: &[Query], since: u64) -> Option<Bytes> {
        let mut frame = resume.head("delta", self.stamp).into_bytes();
        let _ = write!(frame, "{{\"version\":{},\"changes\":[", self.stamp.version);
        queries
            .iter()
            .enumerate()
            .for_each(|(index, query)| self.topics[query].write_change(index, since, &mut frame));
        let has_changes = !frame.ends_with(b"[");
        frame.extend_from_slice(b"]}\n\n");
        has_changes.then(|| self.memory.charged(frame))
    }

    fn snapshot(&self, resume: Resume, answers: &[Answer]) -> Bytes {
        let mut frame = resume.head("snapshot", self.stamp).into_bytes();
        let _ = render::json(self.stamp, answers, &mut frame);
        frame.extend_from_slice(b"\n\n");
        self.memory.charged(frame)
    }
}

/// The oldest version in the feed since which nothing has touched `query`, up to `stamp`.
fn untouched_since(query: &Query, stamp: Stamp, feed: &Feed) -> u64 {
    let is_harmless = |event: &Arc<Event>| {
        !event.is_opaque()
            && event
                .operations
                .iter()
                .all(|op| op.touched_read(query).is_none())
    };
    let events = feed.all();
    let harmless = events
        .iter()
        .rev()
        .skip_while(|event| event.stamp != stamp)
        .take_while(|event| is_harmless(event));
    stamp.version - harmless.count() as u64
}
