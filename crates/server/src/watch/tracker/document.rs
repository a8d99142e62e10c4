//! What is remembered of one document that subscribers hold answers of.

use std::sync::Arc;

use ahash::AHashMap;
use minview_link::feed::Event;
use minview_protocol::Stamp;
use minview_views::{Interests, Query};

use crate::Feed;
use crate::watch::events::Tick;
use crate::watch::topic::Topic;

pub(super) struct Tracked {
    /// The state that the events sent so far lead to.
    pub(super) stamp: Stamp,
    /// The versions up to this one have marked the topics that they may have changed.
    pub(super) marked: Stamp,
    pub(super) topics: AHashMap<Query, Topic>,
}

impl Tracked {
    pub(super) fn new(stamp: Stamp) -> Self {
        Self {
            stamp,
            marked: stamp,
            topics: AHashMap::new(),
        }
    }

    /// Marks the topics that the versions up to `until` may have changed. It fails if `until` is of
    /// another history, to which no delta leads.
    pub(super) fn mark(
        &mut self,
        until: Stamp,
        feed: Option<&Feed>,
        interests: &Interests,
    ) -> bool {
        let marked = std::mem::replace(&mut self.marked, until);
        let Some(events) = feed.and_then(|feed| events_between(feed, marked, until)) else {
            if until != marked {
                self.mark_all(marked.version.min(self.stamp.version));
            }
            return until == marked
                || until.epoch == self.stamp.epoch && until.version > self.stamp.version;
        };
        for event in events {
            let before = event.stamp.version - 1;
            if event.is_opaque() {
                self.mark_all(before);
            }
            let operations = event.operations.iter();
            for query in operations.flat_map(|operation| interests.touched_by(operation)) {
                if let Some(topic) = self.topics.get_mut(&query) {
                    topic.dirty_since.get_or_insert(before);
                }
            }
        }
        true
    }

    fn mark_all(&mut self, since: u64) {
        for topic in self.topics.values_mut() {
            topic.dirty_since.get_or_insert(since);
        }
    }

    /// Whether the answer to `query` has to be asked for.
    pub(super) fn lacks(&self, query: &Query) -> bool {
        let topic = self.topics.get(query);
        topic.is_none_or(|topic| topic.dirty_since.is_some())
    }

    /// The members of a delta's list, for a subscriber at `tick`. Empty if nothing has changed.
    pub(super) fn changes(&self, queries: &[Query], tick: Tick) -> Vec<u8> {
        let mut changes = Vec::new();
        for (index, query) in queries.iter().enumerate() {
            if let Some(topic) = self.topics.get(query) {
                topic.write_change(index, tick, &mut changes);
            }
        }
        changes
    }

    /// Whether [`Self::changes`] is right for a subscriber at `tick`.
    pub(super) fn can_resume(&self, queries: &[Query], tick: Tick) -> bool {
        let can_resume = |query| self.topics.get(query).is_some_and(|t| t.can_resume(tick));
        queries.iter().all(can_resume)
    }

    /// Lets a subscriber resume from `last`, a state from before its topics were watched here, as
    /// far as the feed shows that nothing has touched them. Ticks must be versions.
    pub(super) fn reach_back(&mut self, queries: &[Query], last: Stamp, feed: &Feed) {
        let Some(events) = events_between(feed, last, self.stamp) else {
            return;
        };
        for query in queries {
            let Some(topic) = self.topics.get_mut(query) else {
                continue;
            };
            let is_harmless = |event: &Arc<Event>| {
                let mut operations = event.operations.iter();
                !event.is_opaque() && operations.all(|op| op.touched_read(query).is_none())
            };
            let unseen = events.partition_point(|event| event.stamp.version <= topic.since);
            if events[..unseen].iter().all(is_harmless) {
                topic.since = topic.since.min(last.version);
            }
        }
    }
}

/// The events that lead from one state to another, if the feed has them.
fn events_between(feed: &Feed, from: Stamp, to: Stamp) -> Option<Vec<Arc<Event>>> {
    if from == to {
        return Some(Vec::new());
    }
    let mut events = feed.since(from)?;
    events.truncate(events.iter().position(|event| event.stamp == to)? + 1);
    Some(events)
}
