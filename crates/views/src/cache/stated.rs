//! Following an operation of which only the statement is known.

use minview_xpath::{Answer, Nodes};

use super::{Cache, View};
use crate::upkeep::touch::Touch;
use crate::upkeep::{Operation, Timing, Upkeep, conditions, copies, counts};
use crate::{Order, Query};

impl Cache {
    pub(super) fn follow_statement(
        &mut self,
        operation: &Operation,
        timing: &dyn Fn(&Query) -> Timing,
    ) -> Vec<(Query, Upkeep)> {
        if operation.touches().is_some_and(<[Touch]>::is_empty) {
            return Vec::new();
        }
        let touched = self.interests().touched_by(operation);
        let moved: Vec<Query> = self
            .views
            .keys()
            .filter(|query| !touched.contains(query) && self.may_have_moved(query, operation))
            .cloned()
            .collect();
        let mut outcomes = Vec::new();
        // Their paths are lost, but their copies are as they were.
        for query in moved {
            let detached = self
                .copies_of(&query)
                .and_then(|(copies, _)| copies::detached(&copies));
            let answer =
                detached.map(|(document, nodes)| Answer::of_nodes(nodes, &document.into()));
            outcomes.push((query.clone(), self.replace(&query, answer, Order::Document)));
        }
        let is_idempotent = !touched.is_empty() && conditions::is_idempotent(operation);
        for query in touched {
            let copies = (!self.is_packed(&query)).then(|| self.copies_of(&query));
            let upkeep = match (timing(&query), copies.flatten()) {
                (Timing::Before, None) => self.follow_count(&query, operation, operation.matched),
                (Timing::Before, Some(held)) => {
                    self.follow_copies(&query, held, operation, operation.matched)
                }
                (Timing::Either, Some(held)) if is_idempotent => {
                    self.follow_copies(&query, held, operation, None)
                }
                _ => self.replace(&query, None, Order::Document),
            };
            outcomes.push((query, upkeep));
        }
        // What no view vouches for may have changed too.
        self.compact();
        outcomes
    }

    /// For a view that has no place in the excerpt.
    pub(super) fn follow_count(
        &mut self,
        query: &Query,
        operation: &Operation,
        matched: Option<usize>,
    ) -> Upkeep {
        let after = match self.views.get(query) {
            Some(View::Detached { answer, .. }) => {
                counts::maintain(query, answer, operation, matched)
            }
            _ => None,
        };
        self.replace(query, after, Order::Document)
    }

    fn follow_copies(
        &mut self,
        query: &Query,
        (before, order): (Nodes, Order),
        operation: &Operation,
        matched: Option<usize>,
    ) -> Upkeep {
        let is_placed = matches!(self.views.get(query), Some(View::Placed { .. }));
        let after = copies::maintain(query, &before, operation, matched).and_then(|after| {
            if !is_placed {
                return Some(Answer::Nodes(after));
            }
            copies::detached(&after)
                .map(|(document, nodes)| Answer::of_nodes(nodes, &document.into()))
        });
        self.replace(query, after, order)
    }

    fn may_have_moved(&self, query: &Query, operation: &Operation) -> bool {
        let Some(View::Placed { stale, .. }) = self.views.get(query) else {
            return false;
        };
        let moves = |touch: &Touch| {
            query
                .reads()
                .list
                .iter()
                .any(|read| read.anchor.is_none() && touch.may_move(read))
        };
        !stale.is_empty() || operation.touches().is_none_or(|all| all.iter().any(moves))
    }

    /// The nodes of a view, if it has them all.
    pub(super) fn copies_of(&self, query: &Query) -> Option<(Nodes, Order)> {
        match self.view(query)? {
            View::Detached {
                answer: Answer::Nodes(nodes),
                order,
                ..
            } => Some((nodes, order)),
            View::Placed { nodes, stale } if stale.is_empty() => Some((
                Nodes::Stored(self.excerpt.clone(), self.excerpt.resolve(&nodes)?.into()),
                Order::Document,
            )),
            _ => None,
        }
    }

    /// Gives a view its new answer, or else drops it.
    fn replace(&mut self, query: &Query, answer: Option<Answer>, order: Order) -> Upkeep {
        let Some((answer, query)) = answer.zip(
            self.views
                .get_key_value(query)
                .map(|(held, _)| held.clone()),
        ) else {
            self.set_table_aside(query);
            self.forget(query);
            return Upkeep::Refreshed;
        };
        let view = View::Detached {
            answer,
            order,
            nests: false,
        };
        self.beside.add(&query, &view);
        self.views
            .insert(query.clone(), view)
            .inspect(|old| self.beside.remove(&query, old));
        Upkeep::Patched
    }
}
