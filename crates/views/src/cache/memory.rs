//! What a cache really holds, and whose it is.

use std::sync::Arc;

use ahash::AHashMap;
use minview_xml::{Bookmarks, Marks, PathSet};
use minview_xpath::{Answer, Nodes};

use super::{Cache, View};
use crate::Query;

/// A share of the memory is judged by this many of a view's nodes.
const SAMPLES: usize = 16;

/// The memory that is not in the excerpt or the bookmarks.
#[derive(Clone, Debug, Default)]
pub(super) struct Beside {
    bytes: usize,
    /// How many views hold each forest of copies, by its address.
    forests: AHashMap<usize, usize>,
}

impl Beside {
    pub(super) fn add(&mut self, query: &Query, view: &View<Marks>) {
        self.bytes += own_size(query, view);
        if let View::Detached {
            answer: Answer::Nodes(Nodes::Stored(forest, _)),
            ..
        } = view
        {
            let holders = self.forests.entry(Arc::as_ptr(forest).addr()).or_default();
            self.bytes += if *holders == 0 {
                forest.memory_size()
            } else {
                0
            };
            *holders += 1;
        }
    }

    pub(super) fn remove(&mut self, query: &Query, view: &View<Marks>) {
        self.bytes -= own_size(query, view);
        if let View::Detached {
            answer: Answer::Nodes(Nodes::Stored(forest, _)),
            ..
        } = view
        {
            let address = Arc::as_ptr(forest).addr();
            if *self
                .forests
                .entry(address)
                .and_modify(|holders| *holders -= 1)
                .or_default()
                == 0
            {
                self.forests.remove(&address);
                self.bytes -= forest.memory_size();
            }
        }
    }
}

fn own_size(query: &Query, view: &View<Marks>) -> usize {
    query.memory_size()
        + match view {
            View::Placed { nodes, stale } => nodes.memory_size() + stale.memory_size(),
            View::Detached {
                answer: Answer::Nodes(Nodes::Stored(_, nodes)),
                ..
            } => size_of_val(&**nodes),
            View::Detached { answer, .. } => answer.text_size(),
        }
}

impl Cache {
    /// About how many bytes it holds. Each subtree counts once.
    pub fn memory_size(&self) -> usize {
        self.excerpt.memory_size()
            + self.excerpt.index_size()
            + self.memo.as_ref().map_or(0, |memo| memo.max_bytes)
            + self.bookmarks.memory_size()
            + self.beside.bytes
    }

    /// Divides `bytes` among some views: each gets what is its own, and of the rest a share by the
    /// size of its nodes.
    pub fn shares<'a>(
        &self,
        queries: impl Iterator<Item = &'a Query>,
        bytes: usize,
    ) -> Vec<(Query, usize)> {
        let size = |(query, view): (&Query, &View<Marks>)| {
            let nodes = match view {
                View::Placed { nodes, .. } => self.estimated_text_size(nodes),
                View::Detached { answer, .. } => answer.text_size(),
            };
            (query.clone(), own_size(query, view), 1 + nodes)
        };
        let sizes: Vec<_> = queries
            .filter_map(|query| self.views.get_key_value(query))
            .map(size)
            .collect();
        let (own, nodes) = sizes
            .iter()
            .fold((0, 0), |(own, nodes), size| (own + size.1, nodes + size.2));
        let per_byte = bytes.saturating_sub(own) as f64 / nodes as f64;
        sizes
            .into_iter()
            .map(|(query, own, nodes)| (query, own + (nodes as f64 * per_byte) as usize))
            .collect()
    }

    fn estimated_text_size(&self, nodes: &Marks) -> usize {
        let tops = self.bookmarks.paths(nodes).topmost();
        let step = tops.len() / SAMPLES + 1;
        let sample = self
            .excerpt
            .resolve_held(&tops.those((0..).map(|index| index % step == 0)));
        let sizes = sample.into_iter().map(|top| self.excerpt.stored_size(top));
        step * sizes.sum::<usize>()
    }

    /// Frees the nodes and bookmarks that no view needs.
    pub fn compact(&mut self) {
        self.memo = None;
        let mut bookmarks = Bookmarks::default();
        let mut held = Vec::new();
        for (query, view) in &mut self.views {
            let paths = view.map(|marks| self.bookmarks.paths(marks));
            let marked = paths.map(|paths| bookmarks.mark(paths));
            self.beside.add(query, &marked);
            self.beside.remove(query, &std::mem::replace(view, marked));
            held.extend(paths.nodes().map(PathSet::topmost));
        }
        self.bookmarks = bookmarks;
        self.excerpt = self
            .excerpt
            .excerpt(&PathSet::union_of(&held), &PathSet::default())
            .into();
    }
}
