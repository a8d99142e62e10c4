//! The parts of a channel's round that wait for nothing.

use std::collections::BTreeSet;

use ahash::{AHashMap, AHashSet};
use minview_protocol::{DocumentName, Stamp};
use minview_views::Query;

use super::source::{Found, Source};
use super::tracker::{Observed, Queries, Start, Tracker};
use crate::{Answers, QuerySet};

/// Brings some documents up to date, and with them the answers of those who join.
///
/// [`Self::adopt`] comes first. [`Self::plan`] and [`Self::take_in`] then take turns until no
/// document is open, and [`Self::admit`] ends it.
pub(super) struct Round {
    source: Source,
    /// The documents that are not up to date yet.
    pub(super) open: BTreeSet<DocumentName>,
    joining: Vec<(Queries, Found)>,
}

impl Round {
    pub(super) fn new(
        source: Source,
        open: BTreeSet<DocumentName>,
        joining: Vec<(Queries, Found)>,
    ) -> Self {
        Self {
            source,
            open,
            joining,
        }
    }

    /// Takes in the answers that those who join have brought. A document is opened unless all of
    /// them, and any subscribers, have it at one state.
    pub(super) fn adopt(&mut self, tracker: &mut Tracker, has_subscribers: bool) {
        let mut states: AHashMap<&DocumentName, Stamp> = AHashMap::new();
        for (queries, found) in &self.joining {
            tracker.expect(queries);
            for (name, (stamp, _)) in found {
                let others = tracker.marked(name).filter(|_| has_subscribers);
                if states.entry(name).or_insert(others.unwrap_or(*stamp)) != stamp {
                    self.open.insert(name.clone());
                }
            }
        }
        for name in tracker.names().chain(states.keys().copied()) {
            if self
                .joining
                .iter()
                .any(|(_, found)| !found.contains_key(name))
            {
                self.open.insert(name.clone());
            }
        }
        for (name, stamp) in states {
            if self.open.contains(name) {
                continue;
            }
            let each = self.joining.iter();
            let observed = each.flat_map(|(queries, found)| queries.iter().zip(&found[name].1));
            let feed = self.source.feed(name);
            tracker.mark(name, stamp, feed.as_deref());
            tracker.advance(name, stamp, &observed.collect(), feed.as_deref());
        }
    }

    /// Closes the documents whose changes touch no query, and says what to ask the others.
    pub(super) fn plan(&mut self, tracker: &mut Tracker, asks_all: bool) -> QuerySet {
        let joining = self.joining.iter().flat_map(|(queries, _)| queries.iter());
        let mut wanted: AHashSet<Query> = joining.cloned().collect();
        let mut at = None;
        self.open.retain(|name| {
            let feed = self.source.feed(name).filter(|feed| !feed.is_closed());
            let head = feed.as_ref().map(|feed| feed.head());
            if let Some(head) = head {
                tracker.mark(name, head, feed.as_deref());
                if self.joining.is_empty() && tracker.wanted(name, false).next().is_none() {
                    tracker.advance(name, head, &Observed::new(), feed.as_deref());
                    return false;
                }
            }
            wanted.extend(tracker.wanted(name, asks_all).cloned());
            at = head;
            true
        });
        QuerySet {
            queries: wanted.into_iter().collect(),
            // Answers at a later state might not be all that is wanted by then.
            at: at.filter(|_| self.open.len() == 1),
            ..QuerySet::default()
        }
    }

    /// Closes the documents whose answers to `queries` are all that is wanted at their state.
    pub(super) fn take_in(
        &mut self,
        tracker: &mut Tracker,
        queries: &[Query],
        outcomes: Vec<(DocumentName, Option<Answers>)>,
    ) {
        for (name, answers) in outcomes {
            let Some(Answers { stamp, answers, .. }) = answers else {
                tracker.gone(&name);
                for (_, found) in &mut self.joining {
                    found.remove(&name);
                }
                self.open.remove(&name);
                continue;
            };
            let observed: Observed<'_> = queries.iter().zip(&answers).collect();
            let feed = self.source.feed(&name);
            tracker.mark(&name, stamp, feed.as_deref());
            if !tracker
                .wanted(&name, false)
                .all(|query| observed.contains_key(query))
            {
                continue;
            }
            tracker.advance(&name, stamp, &observed, feed.as_deref());
            for (queries, found) in &mut self.joining {
                let own = queries.iter().filter_map(|query| observed.get(query));
                found.insert(name.clone(), (stamp, own.map(|&a| a.clone()).collect()));
            }
            self.open.remove(&name);
        }
    }

    /// The first events for each who joins, whose last ids are given in the same order.
    pub(super) fn admit(
        &mut self,
        tracker: &mut Tracker,
        last_ids: &[Option<String>],
    ) -> Vec<Option<Start>> {
        let admit = |((queries, found), last_id): ((Queries, Found), &Option<String>)| {
            tracker.admit(&queries, last_id.as_deref(), found, &self.source)
        };
        self.joining.drain(..).zip(last_ids).map(admit).collect()
    }
}
