//! Planning for an origin that is asked only [simple paths](crate::simple_path).

use ahash::AHashSet;

use super::{CachePlan, Miss, Order, Way};
use crate::derive::{Offer, Recipe};
use crate::simple_path::SimplePath;
use crate::{Cache, Query};

impl Cache {
    /// Plans a query set so that every view it wants is a simple path, and none lies inside
    /// another's copies.
    ///
    /// Those paths are cached as views of their own, so later queries run on the same copies.
    pub fn plan_with_simple_paths(&self, queries: &[Query]) -> CachePlan {
        let mut plan = self.plan(queries, Order::Document);
        let own_path = |(query, way): &(Query, Way)| match way {
            Way::Fetch(miss) => Some((SimplePath::holding(query.expr()), miss.clone())),
            _ => None,
        };
        let missing: Vec<Option<(SimplePath, Miss)>> = plan.steps.iter().map(own_path).collect();
        let needed: AHashSet<&SimplePath> =
            missing.iter().flatten().map(|(path, _)| path).collect();
        let mut wanted = Vec::new();
        for (index, missing) in missing.iter().enumerate() {
            let Some((own, miss)) = missing else { continue };
            let query = plan.steps[index].0.clone();
            let (view, expr) = self.widest_source(&query, own, &needed);
            match self.view(&view).filter(|_| self.holds_copies(&view)) {
                Some(cached) => drop(plan.cached.insert(view.clone(), cached)),
                None => wanted.push((view.clone(), miss.clone())),
            }
            plan.steps[index].1 = Way::Derived(Recipe::on_view(expr, view));
        }
        let mut seen = AHashSet::new();
        for (view, miss) in wanted
            .into_iter()
            .filter(|(view, _)| seen.insert(view.clone()))
        {
            match plan.steps.iter_mut().find(|(query, _)| *query == view) {
                Some((_, way)) => *way = Way::Fetch(miss),
                None => plan.steps.push((view, Way::Fetch(miss))),
            }
        }
        plan
    }

    /// The view to answer `query` from, and how: one that is cached, or else the widest that the
    /// set needs anyway.
    fn widest_source(
        &self,
        query: &Query,
        own: &SimplePath,
        needed: &AHashSet<&SimplePath>,
    ) -> (Query, minview_xpath::Expr) {
        let paths = own.and_wider();
        let cached = paths
            .iter()
            .filter(|path| self.holds_copies(&path.to_expr().into()));
        let fetched = paths.iter().rev().filter(|path| needed.contains(path));
        let source = cached
            .chain(fetched)
            .find_map(|path| Some((path.to_expr().into(), path.rewrite(query.expr())?)));
        source.unwrap_or_else(|| (SimplePath::default().to_expr().into(), query.expr().clone()))
    }

    fn holds_copies(&self, view: &Query) -> bool {
        self.offer(view) == Offer::Copies { nests: true }
    }
}
