//! The views of one document at one version.
//!
//! Their nodes lie in one excerpt, so a subtree is stored once however many views hold it. A view
//! itself is only bookmarks into that. Scalars, and copies from a plain origin, have no place there
//! and are kept beside it.

mod index;
mod memory;
mod packed;
mod part;
mod saved;
mod stated;
mod tables;
mod unparsed;
mod update;

use std::sync::{Arc, LazyLock, OnceLock};

use ahash::{AHashMap, AHashSet};
pub(crate) use index::ExcerptMemo;
use minview_xml::{Bookmarks, Document, Marks, NodeId, PathSet};
use minview_xpath::{Answer, Axis, Expr, Nodes, Step, Test};
pub(crate) use unparsed::UnparsedViews;

use crate::derive::{Extent, Offer, Providers, Whole};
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
    /// See [`Self::take_outdated_tables`].
    outdated_tables: Vec<(Query, View<PathSet>)>,
    /// The replies whose copies are not in the excerpt yet.
    unparsed: Vec<Arc<UnparsedViews>>,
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
    /// [`Cache::view`] gives it as a detached one.
    Packed(packed::Packed),
}

/// Views that a [`CachePlan`](crate::CachePlan) has fetched or derived, at the version that it was
/// made for.
#[derive(Clone, Debug)]
pub struct Learned {
    /// The excerpt that the plan started from, and the same with the new nodes.
    pub(crate) base: Arc<Document>,
    pub(crate) excerpt: Arc<Document>,
    pub(crate) views: Vec<(Query, View<PathSet>)>,
    /// The queries among those that were answered from other views.
    pub(crate) derived: Vec<Query>,
    /// The views that those answers rest on.
    pub(crate) read: Vec<Query>,
    /// Whether any query was evaluated on held nodes.
    pub(crate) has_scanned: bool,
    /// The reply that its sliced views lie in.
    pub(crate) unparsed: Option<Arc<UnparsedViews>>,
}

impl Learned {
    /// The queries of the views.
    pub fn queries(&self) -> impl Iterator<Item = &Query> {
        self.views.iter().map(|(query, _)| query)
    }

    /// The views that its derived answers rest on.
    pub fn sources(&self) -> &[Query] {
        &self.read
    }

    /// Leaves out each answer that was derived from other views, unless `keep` holds for it.
    pub fn retain_derived(&mut self, mut keep: impl FnMut(&Query) -> bool) {
        let unwanted: AHashSet<Query> = self.derived.extract_if(.., |query| !keep(query)).collect();
        self.views.retain(|(query, _)| !unwanted.contains(query));
    }

    /// Views that were not derived. Their nodes are in `excerpt`, which has all of `base`.
    pub(crate) fn new(
        base: Arc<Document>,
        excerpt: Arc<Document>,
        views: Vec<(Query, View<PathSet>)>,
    ) -> Self {
        Self {
            base,
            excerpt,
            views,
            derived: Vec::new(),
            read: Vec::new(),
            has_scanned: false,
            unparsed: None,
        }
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
            Self::Packed(packed) => View::Packed(packed.clone()),
        }
    }

    pub(crate) fn is_sliced(&self) -> bool {
        matches!(
            self,
            Self::Detached {
                answer: Answer::Nodes(Nodes::Sliced(_)),
                ..
            }
        )
    }

    /// The nodes of a view of copies, and the forest that they are in.
    pub(crate) fn copies(&self) -> Option<(&Arc<Document>, &[NodeId])> {
        match self {
            Self::Detached {
                answer: Answer::Nodes(Nodes::Stored(forest, nodes)),
                ..
            } => Some((forest, nodes)),
            _ => None,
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

impl View<Marks> {
    fn is_stale(&self) -> bool {
        matches!(self, Self::Placed { stale, .. } if !stale.is_empty())
    }
}

static NOTHING: LazyLock<Arc<Document>> = LazyLock::new(|| Document::empty_excerpt().into());

/// `/` and `/*`.
pub(crate) static WHOLE_VIEWS: LazyLock<[(Extent, Query); 2]> = LazyLock::new(|| {
    let root_element = Expr::absolute(vec![Step::new(Axis::Child, Test::Any)]);
    [
        (Extent::Root, Expr::absolute(Vec::new()).into()),
        (Extent::RootElement, root_element.into()),
    ]
});

/// An excerpt with all that either holds.
pub(crate) fn merged(one: &Document, other: &Document) -> Document {
    // A merge copies the nodes of its argument, and shares most of the others.
    if other.text_size() > one.text_size() {
        other.merge(one)
    } else {
        one.merge(other)
    }
}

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
            outdated_tables: Vec::new(),
            unparsed: Vec::new(),
        }
    }
}

impl Cache {
    /// The queries of the views, each with whether the origin must be asked before it can answer.
    pub fn views(&self) -> impl ExactSizeIterator<Item = (&Query, bool)> {
        self.views
            .iter()
            .map(|(query, view)| (query, view.is_stale()))
    }

    /// Whether it has a view of this very query.
    pub fn contains(&self, query: &Query) -> bool {
        self.views.contains_key(query)
    }

    /// Whether it has a view of this very query that needs nothing from the origin.
    pub fn is_current(&self, query: &Query) -> bool {
        self.views.get(query).is_some_and(|view| !view.is_stale())
    }

    /// Adds views. `since` has the operations that this cache has followed since the version that
    /// they are of.
    pub fn learn<'a>(&mut self, learned: Learned, since: impl IntoIterator<Item = &'a Operation>) {
        let since: Vec<&Operation> = since.into_iter().collect();
        if !since.is_empty() && learned.views.is_empty() {
            return;
        } else if !since.is_empty() {
            let mut late = Self::default();
            late.learn(learned, []);
            late.update_all(&since, &|_| Timing::Unknown);
            let views = late.views.iter().map(|(query, view)| {
                (query.clone(), view.map(|marks| late.bookmarks.paths(marks)))
            });
            let views = views
                .filter(|(query, _)| self.offer(query) == Offer::Nothing)
                .collect();
            return self.learn(Learned::new(late.excerpt.clone(), late.excerpt, views), []);
        }
        let is_scan = learned.has_scanned;
        self.unparsed.extend(learned.unparsed);
        self.excerpt = if Arc::ptr_eq(&learned.base, &self.excerpt) {
            learned.excerpt
        } else if learned.views.iter().all(|(_, view)| view.nodes().is_none()) {
            self.excerpt.clone()
        } else if learned.excerpt.text_size() > 2 * self.excerpt.text_size() {
            merged(&self.excerpt, &learned.excerpt).into()
        } else {
            let nodes =
                PathSet::union_of(learned.views.iter().filter_map(|(_, view)| view.nodes()));
            self.excerpt
                .merge(&learned.excerpt.excerpt(&nodes, &PathSet::default()))
                .into()
        };
        if is_scan {
            self.count_scan(&learned.read);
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
        self.drop_unused_replies();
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
            if view.is_sliced() {
                self.drop_unused_replies();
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
        match self.views.get(query)? {
            View::Packed(packed) => packed.unpack(),
            view => Some(view.map(|marks| self.bookmarks.paths(marks))),
        }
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

    pub(crate) fn whole(&self) -> Whole {
        let root_element = self.excerpt.root_element();
        let in_excerpt = |extent| Whole { extent, copy: None };
        if self.excerpt.is_whole(NodeId::ROOT) {
            return in_excerpt(Extent::Root);
        } else if root_element.is_some_and(|element| self.excerpt.is_whole(element)) {
            return in_excerpt(Extent::RootElement);
        }
        let is_document = |view: &Query| {
            self.views
                .get(view)
                .and_then(View::copies)
                .is_some_and(|(forest, nodes)| {
                    // A forest can have other copies beside the view's own.
                    let tops = || forest.children(NodeId::ROOT);
                    *nodes == [NodeId::ROOT] || nodes.iter().copied().eq(tops())
                })
        };
        let copied = WHOLE_VIEWS.iter().find(|(_, view)| is_document(view));
        copied.map_or_else(Whole::default, |(extent, view)| Whole {
            extent: *extent,
            copy: Some(view.clone()),
        })
    }
}
