//! The cache planner, which runs for every query set: what the cache answers, which views to fetch,
//! and how to rebuild the rest from those.
//!
//! A plan takes all that it needs from the cache, so it can be carried out while the cache moves
//! on.

mod earlier;
mod lacking;
mod rebuild;
mod run;
mod simple;
mod text;

use std::cell::Cell;
use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
pub use lacking::Lacks;
use minview_xml::{Document, NodeId, PathSet};
use minview_xpath::{Evaluation, Expr, Type};
pub use rebuild::{Rebuilt, Supply, Unanswered};

use crate::cache::{ExcerptMemo, View};
use crate::derive::{Deriver, Offer, Providers, Recipe, Variable, Whole};
use crate::extract::{self, Parts, Request, Selection};
use crate::family::Form;
use crate::{Base, Cache, Miss, Order, Query};

/// The containment tests that one plan may make among cached views, and that one query may among
/// those of its set.
const CACHE_TESTS: usize = 60_000;
const SET_TESTS: usize = 24;
/// Up to this many held nodes are named in the first request. With more it is cheaper to ask for
/// paths first.
const FEW_HELD: usize = 400;
/// More than this many are named only if the reply is likely to overlap them.
const VERY_FEW_HELD: usize = 16;
/// The nodes that may be visited for the sake of a guess.
const GUESS_VISITS: usize = 1 << 20;

/// Where the answer to one query comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    /// A cached view of this very query.
    Cached,
    /// This expression, where `$nodes1` and so on are the common nodes of each list of views.
    Views {
        /// The compensation.
        expression: String,
        /// What its variables stand for.
        variables: Vec<Vec<Query>>,
        /// Whether some of the views are yet to be fetched.
        awaits: bool,
    },
    /// A cached view, of which this many subtrees are asked about again.
    Refresh(usize),
    /// The origin.
    Origin(Miss),
}

/// How a query set will be answered.
#[derive(Clone, Debug)]
pub struct CachePlan {
    excerpt: Arc<Document>,
    memo: Option<Arc<ExcerptMemo>>,
    /// One for each distinct query.
    steps: Vec<(Query, Way)>,
    /// For each query of the set, its step.
    indexes: Vec<usize>,
    /// The cached views that the steps rest on.
    cached: AHashMap<Query, View<PathSet>>,
    base: Option<Base>,
    is_estimate: bool,
    /// The views that stand in for queries which the origin cannot evaluate, and their form.
    covers: Option<(Form, Vec<Query>)>,
    /// From this size on, the copies that it fetches are left unparsed.
    least_unparsed: usize,
}

#[derive(Clone, Debug)]
enum Way {
    Cached,
    Derived(Recipe),
    Refresh(PathSet),
    Fetch(Miss),
}

impl Cache {
    /// Plans a query set.
    pub fn plan(&self, queries: &[Query], order: Order) -> CachePlan {
        let mut plan = CachePlan {
            excerpt: self.excerpt.clone(),
            memo: self.memo.clone(),
            steps: Vec::new(),
            indexes: Vec::new(),
            cached: AHashMap::new(),
            base: None,
            is_estimate: false,
            covers: None,
            least_unparsed: usize::MAX,
        };
        let mut known = AHashMap::new();
        let tests = Cell::new(CACHE_TESTS);
        for query in queries {
            let index = *plan
                .indexes
                .push_mut(*known.entry(query).or_insert(plan.steps.len()));
            if index == plan.steps.len() {
                let step = self.step(query, order, &tests, &mut plan.cached);
                plan.steps.push(step);
            }
        }
        plan
    }

    /// Plans a query set for an origin that gives paths. A query that the other views of the set
    /// cover is not sent.
    pub fn plan_with_paths(&self, queries: &[Query]) -> CachePlan {
        let mut plan = self.plan(queries, Order::Document);
        let mut missing: Vec<_> = plan
            .steps
            .iter_mut()
            .filter(|(_, way)| matches!(way, Way::Fetch(_)))
            .collect();
        // A short query is the likelier to contain a long one.
        missing.sort_by_cached_key(|(query, _)| {
            (
                query.expr().value_type() != Type::Nodes,
                query.expr().size(),
            )
        });
        let mut providers = Providers::default();
        let mut sent = AHashSet::new();
        for (query, way) in missing {
            let offer = |view: &Query| {
                if sent.contains(view) {
                    Offer::Placed
                } else {
                    Offer::Nothing
                }
            };
            let tests = &Cell::new(SET_TESTS);
            let deriver = Deriver {
                providers: &providers,
                offer: &offer,
                whole: Whole::default(),
                is_indexed: false,
                tests,
            };
            if let Some(recipe) = (!sent.is_empty())
                .then(|| deriver.derive(query).ok())
                .flatten()
            {
                *way = Way::Derived(recipe);
            } else {
                providers.insert(query);
                sent.insert(query.clone());
            }
        }
        plan
    }

    fn step(
        &self,
        query: &Query,
        order: Order,
        tests: &Cell<usize>,
        cached: &mut AHashMap<Query, View<PathSet>>,
    ) -> (Query, Way) {
        let own = self
            .view(query)
            .filter(|view| !matches!(view, View::Detached { order: known, .. } if *known < order));
        let query = query.clone();
        let stale = own.map(|view| match cached.entry(query.clone()).or_insert(view) {
            View::Placed { stale, .. } => stale.clone(),
            View::Detached { .. } | View::Packed(_) => PathSet::default(),
        });
        if stale.as_ref().is_some_and(PathSet::is_empty) {
            return (query, Way::Cached);
        }
        let offer = |view: &Query| self.offer(view);
        let way = match (
            Deriver {
                providers: self.providers(),
                offer: &offer,
                whole: self.whole(),
                is_indexed: self.excerpt.is_indexed(),
                tests,
            }
            .derive(&query),
            stale,
        ) {
            (Ok(mut recipe), _) => {
                for variable in &mut recipe.variables {
                    let Variable::Common { views, lookups } = variable else {
                        continue;
                    };
                    lookups.take_if(|_| !views.iter().all(|view| self.is_worth_a_lookup(view)));
                    // A lookup in the excerpt needs no list of the view's nodes.
                    let is_listed =
                        |view: &&Query| lookups.is_none() || self.offer(view) != Offer::Placed;
                    for view in views.iter().filter(is_listed) {
                        if !cached.contains_key(view) {
                            cached.extend(self.view(view).map(|nodes| (view.clone(), nodes)));
                        }
                    }
                }
                Way::Derived(recipe)
            }
            (Err(_), Some(stale)) => Way::Refresh(stale),
            (Err(miss), None) => Way::Fetch(if self.views().len() == 0 {
                Miss::Cold
            } else {
                miss
            }),
        };
        (query, way)
    }
}

impl CachePlan {
    /// A plan that sends `query` as it stands, to any kind of origin. Its answer is only measured,
    /// and need not be exact.
    pub fn for_estimate(query: Query) -> Self {
        Self {
            steps: vec![(query, Way::Fetch(Miss::Cold))],
            indexes: vec![0],
            is_estimate: true,
            ..Cache::default().plan(&[], Order::Document)
        }
    }

    /// Two plans that each want half of its views, if it wants several. They are only for fetching.
    pub fn halves(&self) -> Option<[Self; 2]> {
        let wanted = self
            .steps
            .iter()
            .filter(|(_, way)| matches!(way, Way::Refresh(_) | Way::Fetch(_)));
        let wanted: Vec<_> = wanted.cloned().collect();
        let (first, second) = wanted.split_at(wanted.len() / 2);
        let half = |steps: &[_]| Self {
            excerpt: self.excerpt.clone(),
            steps: steps.to_vec(),
            ..Cache::default().plan(&[], Order::Document)
        };
        (!first.is_empty()).then(|| [half(first), half(second)])
    }

    /// Whether it is one [for an estimate](Self::for_estimate).
    pub fn is_estimate(&self) -> bool {
        self.is_estimate
    }

    /// Where each answer comes from.
    pub fn sources(&self) -> impl Iterator<Item = Source> {
        let wanted: AHashSet<&Query> = self.wanted().collect();
        self.indexes
            .iter()
            .map(move |&index| match &self.steps[index].1 {
                Way::Cached => Source::Cached,
                Way::Derived(recipe) => Source::Views {
                    expression: recipe.describe(),
                    variables: recipe
                        .variables
                        .iter()
                        .map(|each| each.views().to_vec())
                        .collect(),
                    awaits: recipe.sources.iter().any(|view| wanted.contains(view)),
                },
                Way::Refresh(stale) => Source::Refresh(stale.len()),
                Way::Fetch(miss) => Source::Origin(miss.clone()),
            })
    }

    /// The cached views that it uses.
    pub fn used(&self) -> impl Iterator<Item = &Query> {
        self.steps.iter().flat_map(|(query, way)| match way {
            Way::Cached | Way::Refresh(_) => std::slice::from_ref(query),
            Way::Derived(recipe) => &recipe.sources,
            Way::Fetch(_) => &[],
        })
    }

    /// The views to ask the origin for.
    pub fn wanted(&self) -> impl Iterator<Item = &Query> {
        self.steps
            .iter()
            .filter(|(_, way)| matches!(way, Way::Refresh(_) | Way::Fetch(_)))
            .map(|(query, _)| query)
    }

    /// Whether `query` finds nodes among those that are held, so that its fetch is likely to leave
    /// some out. Only the origin's reply can tell for sure.
    pub fn expects_reuse(&self, query: &Expr) -> bool {
        let evaluation = Evaluation {
            max_visits: GUESS_VISITS,
            ..Evaluation::on(&self.excerpt)
        };
        self.excerpt.root_element().is_some()
            && evaluation
                .value(query, NodeId::ROOT)
                .is_ok_and(|found| !found.into_nodes().is_empty())
    }

    /// What is held.
    pub fn excerpt(&self) -> &Arc<Document> {
        &self.excerpt
    }

    /// The first request to an origin that gives paths.
    pub fn request(&self) -> Request {
        let views = self.steps.iter().filter_map(|(query, way)| match way {
            Way::Refresh(stale) => Some((query.clone(), stale.clone())),
            Way::Fetch(_) => Some((query.clone(), PathSet::root())),
            Way::Cached | Way::Derived(_) => None,
        });
        let views: Vec<(Query, PathSet)> = views.collect();
        let regions = PathSet::union_of(
            views
                .iter()
                .filter(|(view, _)| view.expr().value_type() == Type::Nodes)
                .map(|(_, within)| within),
        );
        let node_views = views
            .iter()
            .filter(|(view, _)| view.expr().value_type() == Type::Nodes)
            .count();
        // What is held of them is in the base too, where it needs no naming.
        let held = match &self.base {
            Some(base) if base.views.len() == node_views => Some(PathSet::default()),
            _ => self
                .excerpt
                .held_within_if_few(&regions, FEW_HELD)
                .filter(|held| {
                    held.len() <= VERY_FEW_HELD
                        || regions != PathSet::root()
                        || views
                            .iter()
                            .any(|(view, _)| self.expects_reuse(view.expr()))
                }),
        };
        Request {
            views,
            parts: if held.is_some() {
                Parts::All
            } else {
                Parts::PathsFirst
            },
            held: held.unwrap_or_default(),
        }
    }

    /// The request for the copies that the reply to [`Self::request`] left out, unless all of them
    /// are held.
    pub fn second_request(&self, selections: &[Selection]) -> Option<Request> {
        let tops = extract::tops(selections);
        let held = self.excerpt.held_within(&tops);
        (held != tops).then(|| Request {
            held,
            parts: Parts::Copies,
            ..self.request()
        })
    }
}
