//! The views of one document at one version.
//!
//! Their nodes lie in one excerpt, so a subtree is stored once however many views hold it. A view
//! itself is only bookmarks into that. Scalars, and copies from a plain origin, have no place there
//! and are kept beside it.

mod index;
mod memory;
mod saved;
mod stated;
mod update;

use std::sync::{Arc, LazyLock, OnceLock};

use ahash::AHashMap;
pub(crate) use index::ExcerptMemo;
use minview_xml::{Bookmarks, Document, Marks, NodeId, PathSet};
use minview_xpath::{Answer, Nodes};

use crate::derive::{Offer, Providers};
use crate::{Interests, Operation, Order, Query, Timing};

/// The views of one document at one version.
#[derive(Clone, Debug)]
pub struct Cache {
    pub(crate) excerpt: Arc<Document>,
    bookmarks: Bookmarks,
    views: AHashMap<Query, View<Marks>>,
    /// These two are built when first needed, as most caches of a large folder never need them.
    interests: OnceLock<Box<Interests>>,
    providers: OnceLock<Box<Providers>>,
    beside: memory::Beside,
    /// How often views have been learned with no new nodes, since the excerpt last had an index.
    scans: u8,
    pub(crate) memo: Option<Arc<ExcerptMemo>>,
}

/// A view, whose nodes are named by `N`.
#[derive(Clone, Debug)]
pub(crate) enum View<N> {
    /// Inside the subtrees at `stale`, `nodes` is only what they were.
    Placed { nodes: N, stale: N },
    Detached {
        answer: Answer,
        order: Order,
        nests: bool,
    },
}

/// Views that a [`CachePlan`](crate::CachePlan) has fetched or derived, at the version that it was
/// made for.
#[derive(Clone, Debug)]
pub struct Learned {
    /// The excerpt that the plan started from, and the same with the new nodes.
    pub(crate) base: Arc<Document>,
    pub(crate) excerpt: Arc<Document>,
    pub(crate) views: Vec<(Query, View<PathSet>)>,
}

impl Learned {
    /// The queries of the views.
    pub fn queries(&self) -> impl Iterator<Item = &Query> {
        self.views.iter().map(|(query, _)| query)
    }
}

impl<N> View<N> {
    fn map<M>(&self, mut rename: impl FnMut(&N) -> M) -> View<M> {
        match self {
            Self::Placed { nodes, stale } => View::Placed {
                nodes: rename(nodes),
                stale: rename(stale),
            },
            Self::Detached {
                answer,
                order,
                nests,
            } => View::Detached {
                answer: answer.clone(),
                order: *order,
                nests: *nests,
            },
        }
    }

    pub(crate) fn nodes(&self) -> Option<&N> {
        if let Self::Placed { nodes, .. } = self {
            Some(nodes)
        } else {
            None
        }
    }
}

static NOTHING: LazyLock<Arc<Document>> = LazyLock::new(|| Document::empty_excerpt().into());

impl Default for Cache {
    fn default() -> Self {
        Self {
            excerpt: NOTHING.clone(),
            bookmarks: Bookmarks::default(),
            views: AHashMap::new(),
            interests: OnceLock::new(),
            providers: OnceLock::new(),
            beside: memory::Beside::default(),
            scans: 0,
            memo: None,
        }
    }
}

impl Cache {
    /// The queries of the views, each with whether the origin must be asked before it can answer.
    pub fn views(&self) -> impl ExactSizeIterator<Item = (&Query, bool)> {
        self.views.iter().map(|(query, view)| {
            (
                query,
                matches!(view, View::Placed { stale, .. } if !stale.is_empty()),
            )
        })
    }

    /// Whether it has a view of this very query.
    pub fn contains(&self, query: &Query) -> bool {
        self.views.contains_key(query)
    }

    /// Adds views. `since` has the operations that this cache has followed since the version that
    /// they are of.
    pub fn learn<'a>(&mut self, learned: Learned, since: impl IntoIterator<Item = &'a Operation>) {
        let since: Vec<&Operation> = since.into_iter().collect();
        if !since.is_empty() {
            let mut late = Self::default();
            late.learn(learned, []);
            late.update_all(&since, &|_| Timing::Unknown);
            let views = late.views.iter().map(|(query, view)| {
                (query.clone(), view.map(|marks| late.bookmarks.paths(marks)))
            });
            let views = views
                .filter(|(query, _)| self.offer(query) == Offer::Nothing)
                .collect();
            return self.learn(
                Learned {
                    base: late.excerpt.clone(),
                    excerpt: late.excerpt,
                    views,
                },
                [],
            );
        }
        let is_scan = Arc::ptr_eq(&learned.base, &learned.excerpt);
        self.excerpt = if Arc::ptr_eq(&learned.base, &self.excerpt) {
            learned.excerpt
        } else {
            let nodes =
                PathSet::union_of(learned.views.iter().filter_map(|(_, view)| view.nodes()));
            self.excerpt
                .merge(&learned.excerpt.excerpt(&nodes, &PathSet::default()))
                .into()
        };
        if is_scan {
            self.count_scan();
        }
        for (query, view) in learned.views {
            // The key that is held may have been weighed with other equivalents.
            let query = self
                .views
                .get_key_value(&query)
                .map_or(query.clone(), |(held, _)| held.clone());
            let view = view.map(|paths| self.bookmarks.mark(paths));
            self.beside.add(&query, &view);
            if let Some(old) = self.views.insert(query.clone(), view) {
                self.beside.remove(&query, &old);
            } else {
                if let Some(interests) = self.interests.get_mut() {
                    interests.insert(&query);
                }
                if let Some(providers) = self.providers.get_mut() {
                    providers.insert(&query);
                }
            }
        }
    }

    /// Drops a view. Its nodes stay until the cache is [compacted](Self::compact).
    pub fn forget(&mut self, query: &Query) {
        if let Some((query, view)) = self.views.remove_entry(query) {
            self.beside.remove(&query, &view);
            if let Some(interests) = self.interests.get_mut() {
                interests.remove(&query);
            }
            if let Some(providers) = self.providers.get_mut() {
                providers.remove(&query);
            }
        }
    }

    fn interests(&self) -> &Interests {
        self.interests.get_or_init(|| {
            let mut interests = Box::<Interests>::default();
            self.views.keys().for_each(|view| interests.insert(view));
            interests
        })
    }

    pub(crate) fn providers(&self) -> &Providers {
        self.providers.get_or_init(|| {
            let mut providers = Box::<Providers>::default();
            self.views.keys().for_each(|view| providers.insert(view));
            providers
        })
    }

    pub(crate) fn view(&self, query: &Query) -> Option<View<PathSet>> {
        self.views
            .get(query)
            .map(|view| view.map(|marks| self.bookmarks.paths(marks)))
    }

    pub(crate) fn offer(&self, query: &Query) -> Offer {
        match self.views.get(query) {
            Some(View::Placed { stale, .. }) if stale.is_empty() => Offer::Placed,
            Some(View::Detached {
                answer: Answer::Nodes(Nodes::Stored(..)),
                order: Order::Document,
                nests,
            }) => Offer::Copies { nests: *nests },
            _ => Offer::Nothing,
        }
    }

    /// Whether the root node is held whole, and whether the root element is.
    pub(crate) fn holds_root(&self) -> (bool, bool) {
        let root_element = self.excerpt.root_element();
        (
            self.excerpt.is_whole(NodeId::ROOT),
            root_element.is_some_and(|element| self.excerpt.is_whole(element)),
        )
    }
}
