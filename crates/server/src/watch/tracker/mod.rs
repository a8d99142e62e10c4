//! What the subscribers of one channel hold, and the events that bring them to new answers.

mod document;
mod group;
mod start;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use ahash::{AHashMap, AHashSet};
use bytes::Bytes;
use document::Tracked;
use group::{Group, Last, Presence};
use minview_protocol::{DocumentName, Stamp};
use minview_views::{Interests, Query};
use minview_xpath::Answer;
pub(super) use start::Start;
use tokio::time::Instant;

use super::events::{Event, News, Place, Spelling, Tick};
use super::topic::Topic;
use crate::render::Reply;
use crate::{Feed, Memory};

/// The queries of one subscriber, in its order.
pub(super) type Queries = Arc<[Query]>;
/// Some answers of one document at one state.
pub(super) type Observed<'a> = AHashMap<&'a Query, &'a Answer>;

/// The state of a channel. It does no I/O, and waits for nothing.
///
/// When a document changes, the channel calls [`Self::mark`], asks for what is [`Self::wanted`],
/// and hands the answers to [`Self::advance`] or says that it is [`Self::gone`]. Then it sends on
/// what [`Self::take_frames`] gives. It may break off between any two calls and start again, as a
/// topic stays marked until its answer has been seen.
///
/// A query that several groups have is followed once, in a [`Topic`] of each document.
pub(super) struct Tracker {
    is_pattern: bool,
    memory: Arc<Memory>,
    groups: AHashMap<Queries, Group>,
    /// The queries of all groups, and their index.
    queries: AHashSet<Query>,
    interests: Interests,
    /// Only documents that some group holds answers of.
    documents: AHashMap<DocumentName, Tracked>,
    /// Where the latest step has left the subscribers.
    place: Place,
    /// The events that are yet to be sent on.
    unsent: AHashMap<Queries, Reply>,
}

impl Tracker {
    pub(super) fn new(is_pattern: bool, memory: Arc<Memory>) -> Self {
        Self {
            is_pattern,
            memory,
            groups: AHashMap::new(),
            queries: AHashSet::new(),
            interests: Interests::default(),
            documents: AHashMap::new(),
            place: Place {
                tick: 0,
                stamp: Stamp::default(),
            },
            unsent: AHashMap::new(),
        }
    }

    /// Whether nobody is subscribed, and nobody could resume.
    pub(super) fn is_idle(&self) -> bool {
        self.groups.is_empty()
    }

    /// The documents that subscribers hold answers of.
    pub(super) fn names(&self) -> impl Iterator<Item = &DocumentName> {
        self.documents.keys()
    }

    /// The state up to which a document's changes have been marked.
    pub(super) fn marked(&self, name: &DocumentName) -> Option<Stamp> {
        self.documents.get(name).map(|tracked| tracked.marked)
    }

    /// Gets ready for a subscriber. Its answers for each document must go to [`Self::advance`]
    /// before it is [admitted](Self::admit).
    pub(super) fn expect(&mut self, queries: &Queries) {
        let group = self.groups.entry(queries.clone());
        let group = group.or_insert_with(|| Group::new(Spelling::new(self.is_pattern, queries)));
        if group.presence != Presence::Present {
            group.presence = Presence::Joining;
        }
        for query in queries.iter() {
            if self.queries.insert(query.clone()) {
                self.interests.insert(query);
            }
        }
    }

    /// Notes what the versions of a document up to `until` may have changed.
    pub(super) fn mark(&mut self, name: &DocumentName, until: Stamp, feed: Option<&Feed>) {
        let Some(tracked) = self.documents.get_mut(name) else {
            return;
        };
        if !tracked.mark(until, feed, &self.interests) {
            *tracked = Tracked::new(until);
            for group in self.groups.values_mut().filter(|group| group.holds(name)) {
                group.note(name, Last::Outdated, self.place.tick);
            }
        }
    }

    /// The queries whose answers a document must give before it can advance, or else `all` that
    /// have subscribers. Some may come twice.
    pub(super) fn wanted(&self, name: &DocumentName, all: bool) -> impl Iterator<Item = &Query> {
        let tracked = self.documents.get(name);
        let present = self.groups.iter();
        let present = present.filter(|(_, group)| group.presence == Presence::Present);
        present.flat_map(move |(queries, group)| {
            let gets_deltas = !all && matches!(group.last(name), Some(Last::Snapshot(_)));
            let known = tracked.filter(|_| gets_deltas);
            let is_wanted = move |query: &&Query| known.is_none_or(|known| known.lacks(query));
            queries.iter().filter(is_wanted)
        })
    }

    /// Moves a document on to `stamp`, up to which it has been marked. `observed` has at least the
    /// answers that are wanted.
    pub(super) fn advance(
        &mut self,
        name: &DocumentName,
        stamp: Stamp,
        observed: &Observed<'_>,
        feed: Option<&Feed>,
    ) {
        let is_shown = |answer: &Answer| {
            !self.is_pattern || !matches!(answer, Answer::Nodes(nodes) if nodes.is_empty())
        };
        let is_tracked = self.documents.contains_key(name);
        if self.is_pattern && !is_tracked && !observed.values().any(|answer| is_shown(answer)) {
            return;
        }
        let before = self.place.tick;
        let tick = if self.is_pattern {
            before + 1
        } else {
            stamp.version
        };
        self.place = Place { tick, stamp };
        let tracked = self.documents.entry(name.clone());
        let tracked = tracked.or_insert_with(|| Tracked::new(stamp));
        tracked.stamp = stamp;
        for (&query, &answer) in observed {
            let Some(topic) = tracked.topics.get_mut(query) else {
                let topic = Topic::new(answer, stamp, tick, &self.memory);
                tracked.topics.insert(query.clone(), topic);
                continue;
            };
            if let Some(version) = topic.dirty_since {
                // No subscriber to a pattern is told of the versions between.
                let from = if self.is_pattern { before } else { version };
                topic.observe((answer, stamp), (from, tick), feed, &self.memory);
            }
        }
        for (queries, group) in &mut self.groups {
            let news = match (group.presence, group.last(name)) {
                (Presence::Absent(_), _) | (Presence::Joining, Some(Last::Snapshot(_))) => continue,
                (Presence::Present, Some(Last::Snapshot(_))) => {
                    let changes = tracked.changes(queries, before);
                    if changes.is_empty() {
                        continue;
                    }
                    News::Delta(changes)
                }
                (_, last) => {
                    let answers = queries.iter().map(|query| observed.get(query).copied());
                    let Some(answers) = answers
                        .map(Option::<&_>::cloned)
                        .collect::<Option<Vec<_>>>()
                    else {
                        continue;
                    };
                    let is_due = !self.is_pattern || last == Some(Last::Outdated);
                    if !is_due && !answers.iter().any(is_shown) {
                        continue;
                    }
                    group.note(name, Last::Snapshot(tick), tick);
                    News::Snapshot(answers)
                }
            };
            if group.presence == Presence::Present {
                let out = self.unsent.entry(queries.clone()).or_default();
                let event = Event { name, stamp, news };
                group.spelling.write(event, Some(self.place), out);
            }
        }
    }

    /// A document has left the pattern.
    pub(super) fn gone(&mut self, name: &DocumentName) {
        let Some(Tracked { stamp, .. }) = self.documents.remove(name) else {
            return;
        };
        self.place.tick += 1;
        let tick: Tick = self.place.tick;
        for (queries, group) in self
            .groups
            .iter_mut()
            .filter(|(_, group)| group.holds(name))
        {
            group.note(name, Last::Deleted(tick), tick);
            if group.presence == Presence::Present {
                let out = self.unsent.entry(queries.clone()).or_default();
                let news = News::Deleted;
                let event = Event { name, stamp, news };
                group.spelling.write(event, Some(self.place), out);
            }
        }
    }

    /// The events since the last call, as one frame for each group that has any.
    pub(super) fn take_frames(&mut self) -> Vec<(Queries, Bytes)> {
        let frame = |(queries, events): (Queries, Reply)| {
            let mut frame = Vec::new();
            events.take_all(&mut frame);
            (queries, self.memory.charged(frame))
        };
        std::mem::take(&mut self.unsent)
            .into_iter()
            .map(frame)
            .collect()
    }

    pub(super) fn heartbeat(&self, queries: &Queries) -> Option<Bytes> {
        let mut event = Reply::default();
        let group = self.groups.get(queries)?;
        group.spelling.heartbeat(self.place, &mut event);
        Some(std::mem::take(event.text()).into())
    }

    /// Notes which groups still have subscribers, and forgets those that have had none for
    /// `max_absence`, and the changes that are older than that.
    pub(super) fn sweep(
        &mut self,
        has_subscribers: impl Fn(&Queries) -> bool,
        now: Instant,
        max_absence: Duration,
    ) {
        let count = self.groups.len();
        let is_short_of_memory = self.memory.is_over();
        self.groups.retain(|queries, group| match group.presence {
            Presence::Absent(since) => now - since < max_absence && !is_short_of_memory,
            Presence::Present if has_subscribers(queries) => true,
            Presence::Present | Presence::Joining => {
                group.presence = Presence::Absent(now);
                true
            }
        });
        if self.groups.len() < count {
            self.forget_unwatched();
        }
        for tracked in self.documents.values_mut() {
            for topic in tracked.topics.values_mut() {
                topic.expire(now, max_absence, &self.memory);
            }
        }
    }

    fn forget_unwatched(&mut self) {
        let watched: AHashSet<&Query> = self.groups.keys().flat_map(|all| all.iter()).collect();
        for query in self.queries.extract_if(|query| !watched.contains(query)) {
            self.interests.remove(&query);
        }
        let told: BTreeSet<_> = self.groups.values().flat_map(|g| g.told.keys()).collect();
        self.documents.retain(|name, tracked| {
            tracked.topics.retain(|query, _| watched.contains(query));
            told.contains(name)
        });
    }
}
