//! Taking some views out of a cache, to be kept elsewhere.

use std::sync::Arc;

use minview_xml::PathSet;

use super::{Cache, Learned};
use crate::Query;

impl Cache {
    /// A cache that has only these of its views, and only their nodes.
    pub fn part(&self, queries: &[Query]) -> Self {
        let view = |query: &Query| Some((query.clone(), self.view(query)?));
        let views: Vec<_> = queries.iter().filter_map(view).collect();
        let nodes = PathSet::union_of(views.iter().filter_map(|(_, view)| view.nodes()));
        let excerpt = Arc::new(self.excerpt.excerpt(&nodes.topmost(), &PathSet::default()));
        let mut part = Self {
            excerpt: excerpt.clone(),
            unparsed: self.unparsed.clone(),
            ..Self::default()
        };
        part.learn(Learned::new(excerpt.clone(), excerpt, views), []);
        part
    }
}
