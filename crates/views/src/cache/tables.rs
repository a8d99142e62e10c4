//! The cells of tables that an update has outdated.
//!
//! A table is a scalar view, so an update that touches it drops it. Its old cells are still worth
//! keeping as the [base](crate::base) of the next fetch, which then costs only the changed rows.

use minview_xpath::Expr;

use super::{Cache, Learned, View};
use crate::Query;

impl Cache {
    /// Sets the view of `query` aside, if it is a table. It is about to be dropped.
    pub(super) fn set_table_aside(&mut self, query: &Query) {
        if let (Expr::Table(..), Some(view @ View::Detached { .. })) =
            (query.expr(), self.view(query))
        {
            self.outdated_tables.push((query.clone(), view));
        }
    }

    /// A cache of just the tables that updates have dropped since the last call, as they were.
    pub fn take_outdated_tables(&mut self) -> Option<Self> {
        let tables = std::mem::take(&mut self.outdated_tables);
        (!tables.is_empty()).then(|| {
            let mut cache = Self::default();
            let nothing = cache.excerpt.clone();
            cache.learn(Learned::new(nothing.clone(), nothing, tables), []);
            cache
        })
    }
}
