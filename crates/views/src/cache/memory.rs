//! What a cache really holds, and whose it is.

use std::sync::Arc;

use ahash::AHashMap;
use minview_xml::{Bookmarks, Document, Marks, NodeId, PathSet};
use minview_xpath::{Answer, Evaluation, Nodes, Value};

use super::{Cache, View};
use crate::Query;
use crate::shape::digest;

/// A share of the memory is judged by this many of a view's nodes.
const SAMPLES: usize = 16;
/// The nodes that may be visited to tell how much of an answer is held.
const GUESS_VISITS: usize = 1 << 22;

/// The memory that is not in the excerpt or the bookmarks.
#[derive(Clone, Debug, Default)]
pub(super) struct Beside {
    bytes: usize,
    /// The part of that which is queries.
    queries: usize,
    /// The sum of their hashes.
    pub(super) digest: u64,
    /// How many views hold each forest of copies, by its address.
    forests: AHashMap<usize, usize>,
}

impl Beside {
    pub(super) fn add(&mut self, query: &Query, view: &View<Marks>) {
        self.bytes += own_size(query, view);
        self.queries += query.memory_size();
        self.digest = self.digest.wrapping_add(digest(query));
        if let View::Detached {
            answer: Answer::Nodes(Nodes::Stored(forest, _)),
            ..
        } = view
        {
            let holders = self.forests.entry(Arc::as_ptr(forest).addr()).or_default();
            self.bytes += if *holders == 0 {
                forest_size(forest)
            } else {
                0
            };
            *holders += 1;
        }
    }

    pub(super) fn remove(&mut self, query: &Query, view: &View<Marks>) {
        self.bytes -= own_size(query, view);
        self.queries -= query.memory_size();
        self.digest = self.digest.wrapping_sub(digest(query));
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
                self.bytes -= forest_size(forest);
            }
        }
    }
}

/// The index of a forest grows as it is used, so it counts at about its full size from the start.
fn forest_size(forest: &Document) -> usize {
    let nodes = forest.memory_size();
    let index = if forest.is_indexed() {
        nodes.saturating_sub(forest.text_size())
    } else {
        0
    };
    nodes + index
}

fn own_size(query: &Query, view: &View<Marks>) -> usize {
    query.memory_size()
        + match view {
            View::Placed { nodes, stale } => nodes.memory_size() + stale.memory_size(),
            View::Detached {
                answer: Answer::Nodes(Nodes::Stored(_, nodes)),
                ..
            } => size_of_val(&**nodes),
            View::Detached {
                answer: Answer::Nodes(Nodes::Sliced(slices)),
                ..
            } => slices.memory_size(),
            View::Detached { answer, .. } => answer.text_size(),
            View::Packed(packed) => packed.memory_size(),
        }
}

impl Cache {
    /// About how many bytes it holds. Each subtree counts once.
    pub fn memory_size(&self) -> usize {
        // The first update makes it work out and index what each view reads.
        let interests = self
            .interests
            .get()
            .map_or(0, |_| self.beside.queries * 3 / 2);
        interests
            + self.excerpt.memory_size()
            + self.excerpt.index_size()
            + self.memo.as_ref().map_or(0, |memo| memo.max_bytes)
            + self.bookmarks.memory_size()
            + self.beside.bytes
            + self.unparsed_size()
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
                View::Packed(_) => 0,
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
        // A view whose nodes were held already keeps them from being freed all the same.
        let per_byte = (bytes.saturating_sub(own) as f64 / nodes as f64).max(1.0);
        sizes
            .into_iter()
            .map(|(query, own, nodes)| (query, own + (nodes as f64 * per_byte) as usize))
            .collect()
    }

    /// About how many bytes of the answer to `query` are held, whichever views they are held for.
    pub fn held_text(&self, query: &Query) -> u64 {
        let evaluation = Evaluation {
            max_visits: GUESS_VISITS,
            ..Evaluation::on(&self.excerpt)
        };
        let found = evaluation.value(query.expr(), NodeId::ROOT);
        let found = found.map(Value::into_nodes).unwrap_or_default().into_iter();
        let whole = found.filter(|&node| self.excerpt.is_whole(node));
        whole
            .map(|node| self.excerpt.stored_size(node) as u64)
            .sum()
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
