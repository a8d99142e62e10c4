//! The part of [`Views`] that deals with the wide views which families have bought.

use std::time::SystemTime;

use ahash::AHashSet;
use minview_views::Query;
use minview_views::family::{Need, Setback};

use super::{Contents, Views};

/// A view that no client has asked for.
#[derive(Clone)]
pub(super) struct Wide {
    /// What the ledger calls it. The cache has it as the DTD rewrites it.
    view: Query,
    pub(super) bought: SystemTime,
}

impl Views {
    /// What this document lacks of a wide view.
    pub(in crate::cache) fn need(&self, view: &Query) -> Need {
        let held = self.held.read();
        let view = held.rewrite(view);
        let was_held = || held.earlier.iter().any(|(_, cache)| cache.contains(&view));
        let is_current = held.cache.is_current(&view) && !held.cache.is_packed(&view);
        let is_known = held.cache.contains(&view) && !held.cache.is_packed(&view) || was_held();
        Need {
            absent: (!is_known).into(),
            outdated: (is_known && !is_current).into(),
        }
    }

    /// About how many bytes of a view's XML are held for other views.
    pub(in crate::cache) fn held_text(&self, view: &Query) -> u64 {
        self.held.read().cache.held_text(view)
    }

    /// Notes that `view` was bought, and drops the views that it stands in for. Those of
    /// subscribers stay, as the wide view may be evicted.
    pub(in crate::cache) fn adopt_wide(
        &self,
        view: &Query,
        bought: SystemTime,
        is_member: &dyn Fn(&Query) -> bool,
    ) {
        let pins = self.pins.queries();
        let mut held = self.held.write();
        let key = held.rewrite(view);
        if !held.cache.is_current(&key) {
            return;
        }
        let pinned: AHashSet<Query> = pins.iter().map(|query| held.rewrite(query)).collect();
        let views = held.cache.views().map(|(query, _)| query);
        let covered: Vec<Query> = views
            .filter(|query| is_member(query) && !pinned.contains(query))
            .cloned()
            .collect();
        covered
            .iter()
            .for_each(|query| self.forget(&mut held, query));
        // It has earned the place in the order of eviction that its members had together.
        self.context.budget.favour(self.id, &key);
        let view = view.clone();
        held.wide.entry(key).or_insert(Wide { view, bought });
        self.publish_size(&held);
    }

    /// Tells the ledger of the wide views that a write has left stale, and forgets those that are
    /// gone.
    pub(super) fn review_wide<'a>(
        &self,
        held: &mut Contents,
        touched: impl Iterator<Item = &'a Query>,
    ) {
        for key in touched.filter(|key| !held.cache.is_current(key)) {
            if !held.cache.contains(key) {
                held.wide.remove(key);
            } else if let Some(Wide { view, .. }) = held.wide.get(key) {
                self.context
                    .widening
                    .set_back(&self.name, Setback::Stale(view));
            }
        }
    }
}
