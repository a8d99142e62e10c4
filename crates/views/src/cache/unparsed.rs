//! Views whose copies have not been parsed.
//!
//! Most answers are only ever sent on as text. So a reply is kept as it came, and its views are
//! slices of it. They answer their own queries and no others. The reply is parsed into the excerpt
//! when another query may need its nodes, and before any update.

use std::sync::Arc;

use minview_pattern::Pattern;
use minview_xml::{PathSet, Unparsed};
use minview_xpath::Type;

use super::{Cache, Learned, View};
use crate::Query;

/// Each new query is compared with every such view, so there are never more than this.
pub(crate) const MAX_VIEWS: usize = 128;

/// One reply.
#[derive(Debug)]
pub(crate) struct UnparsedViews {
    /// One for each set of its paths.
    pub(crate) queries: Vec<Query>,
    pub(crate) copies: Unparsed,
}

impl Cache {
    /// Whether it has any copies that are not parsed.
    pub fn has_unparsed(&self) -> bool {
        !self.unparsed.is_empty()
    }

    /// Whether it has copies to [parse](Self::parse_for) before `queries` are planned. With
    /// `takes_text`, their answers need not have nodes.
    pub fn has_unparsed_for(&self, queries: &[Query], takes_text: bool) -> bool {
        let lacks_nodes = !takes_text && queries.iter().any(|query| self.is_packed(query));
        lacks_nodes
            || self
                .unparsed
                .iter()
                .any(|reply| self.is_needed(reply, queries, takes_text))
    }

    /// Parses the copies that `queries` may need the nodes of. Packed views have none to give, so
    /// those of `queries` are dropped if their text will not do.
    pub fn parse_for(&mut self, queries: &[Query], takes_text: bool) {
        for query in queries {
            if !takes_text && self.is_packed(query) {
                self.forget(query);
            }
        }
        let replies = std::mem::take(&mut self.unparsed).into_iter();
        let (needed, others): (Vec<_>, Vec<_>) =
            replies.partition(|reply| self.is_needed(reply, queries, takes_text));
        self.unparsed = others;
        needed.iter().for_each(|reply| self.parse(reply));
    }

    /// Parses all copies.
    pub fn parse_all(&mut self) {
        std::mem::take(&mut self.unparsed)
            .iter()
            .for_each(|reply| self.parse(reply));
    }

    /// A hash of its set of views, if it is plain to see that it holds no node of the answers to
    /// `queries`, nor any inside them.
    ///
    /// Where one such cache must fetch all of `queries`, so must those with the same hash. They can
    /// all use the plan of an empty cache.
    pub fn digest_if_apart_from(&self, queries: &[Query]) -> Option<u64> {
        let is_apart = |copies: &Unparsed, query: &Query| {
            let lacks_last = |pattern: &Pattern| {
                let name = pattern
                    .nodes
                    .last()
                    .and_then(|last| last.label().name()?.local.as_ref());
                name.is_some_and(|name| !copies.may_have(name))
            };
            copies.is_empty()
                || query.expr().value_type() != Type::Nodes
                || query
                    .patterns()
                    .is_some_and(|patterns| patterns.iter().all(lacks_last))
        };
        let is_new = |query: &Query| {
            !self.contains(query)
                && self
                    .unparsed
                    .iter()
                    .all(|reply| is_apart(&reply.copies, query))
        };
        let has_room = self.unparsed.is_empty() || queries.len() <= self.room_for_unparsed();
        (self.excerpt.root_element().is_none() && has_room && queries.iter().all(is_new))
            .then_some(self.beside.digest)
    }

    /// How many more views it can keep unparsed.
    pub(crate) fn room_for_unparsed(&self) -> usize {
        MAX_VIEWS.saturating_sub(self.unparsed.iter().map(|reply| reply.queries.len()).sum())
    }

    /// Lets go of the replies that no view is left of.
    pub(super) fn drop_unused_replies(&mut self) {
        let mut replies = std::mem::take(&mut self.unparsed);
        replies.retain(|reply| reply.queries.iter().any(|query| self.is_sliced(query)));
        self.unparsed = replies;
    }

    pub(super) fn unparsed_size(&self) -> usize {
        self.unparsed
            .iter()
            .map(|reply| reply.copies.memory_size())
            .sum()
    }

    fn is_sliced(&self, query: &Query) -> bool {
        self.views.get(query).is_some_and(View::is_sliced)
    }

    fn is_needed(&self, reply: &UnparsedViews, queries: &[Query], takes_text: bool) -> bool {
        let is_new =
            |query: &&Query| !self.is_current(query) || !takes_text && self.is_sliced(query);
        let may_need = |query: &Query| {
            reply
                .queries
                .iter()
                .any(|view| view == query || may_read(query, view))
        };
        queries.iter().filter(is_new).any(may_need)
    }

    /// The views of a reply that does not parse are dropped.
    fn parse(&mut self, reply: &UnparsedViews) {
        let Ok((copies, sets)) = reply.copies.parse() else {
            let sliced: Vec<&Query> = reply
                .queries
                .iter()
                .filter(|query| self.is_sliced(query))
                .collect();
            return sliced.into_iter().for_each(|query| self.forget(query));
        };
        let views = reply
            .queries
            .iter()
            .zip(sets)
            .filter(|(query, _)| self.is_sliced(query));
        let placed = |(query, nodes): (&Query, PathSet)| {
            (
                query.clone(),
                View::Placed {
                    nodes,
                    stale: PathSet::default(),
                },
            )
        };
        let views = views.map(placed).collect();
        let excerpt = Arc::new(super::merged(&self.excerpt, &copies));
        self.learn(Learned::new(self.excerpt.clone(), excerpt, views), []);
    }
}

/// Whether `query` may read a node that is in a copy for `view`, or on the way to one.
fn may_read(query: &Query, view: &Query) -> bool {
    let meets = |held: &Pattern| {
        query
            .reads()
            .list
            .iter()
            .any(|read| read.pattern.overlap(held).any())
    };
    query.reads().is_total
        || view
            .patterns()
            .is_none_or(|patterns| patterns.iter().any(meets))
}
