//! Planning with the cache of an earlier version at hand.

use std::sync::Arc;

use minview_xml::Document;
use minview_xpath::{Answer, Expr, Type};

use super::{CachePlan, Supply, Way};
use crate::base::{Base, base_reply};
use crate::{Cache, Order, Query};

impl Cache {
    /// The answers to `queries` and the excerpt that has their nodes, if the views give all of
    /// that.
    pub fn answers_with_paths(&self, queries: &[Query]) -> Option<(Vec<Answer>, Arc<Document>)> {
        let plan = self.plan(queries, Order::Document);
        if plan.wanted().next().is_some() {
            return None;
        }
        let rebuilt = plan.rebuild(Supply::default(), None).ok()?;
        Some((rebuilt.answers, rebuilt.excerpt?))
    }
}

impl CachePlan {
    /// Takes as its [base](Self::base) those wanted views that `earlier`, the cache at `version`,
    /// can answer.
    pub fn use_earlier(&mut self, version: String, earlier: &Cache) {
        let asked = self
            .steps
            .iter()
            .filter(|(_, way)| matches!(way, Way::Refresh(_) | Way::Fetch(_)));
        let was_held = |(_, (query, way)): &(usize, &(Query, Way))| {
            matches!(way, Way::Fetch(_))
                && (query.expr().value_type() == Type::Nodes
                    || matches!(query.expr(), Expr::Table(..)))
                && earlier
                    .plan(std::slice::from_ref(query), Order::Document)
                    .wanted()
                    .next()
                    .is_none()
        };
        let (views, queries): (Vec<usize>, Vec<Query>) = asked
            .enumerate()
            .filter(was_held)
            .map(|(index, (query, _))| (index, query.clone()))
            .unzip();
        if !views.is_empty()
            && let Some((answers, excerpt)) = earlier.answers_with_paths(&queries)
        {
            self.base = Some(Base {
                version,
                views,
                reply: base_reply(&queries, &answers, &excerpt).into(),
            });
        }
    }

    /// What the replies to its requests may be compressed against.
    pub fn base(&self) -> Option<&Base> {
        self.base.as_ref()
    }
}
