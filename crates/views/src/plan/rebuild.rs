//! Carrying out a plan once its views have come.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use minview_pattern::Pattern;
use minview_xml::{Document, Garbled, NodeId, PathSet, Unparsed};
use minview_xpath::{Answer, Nodes, Stopped};

use super::run::Ingredients;
use super::{CachePlan, Way};
use crate::cache::{UnparsedViews, View, merged};
use crate::derive::Recipe;
use crate::extract::{Copies, Selection};
use crate::upkeep::copies;
use crate::{Learned, Order, Query, plain};

/// What came from the origin for the [wanted](CachePlan::wanted) views.
#[derive(Debug, Default)]
pub struct Supply {
    views: Vec<View<PathSet>>,
    copies: Option<Document>,
    /// The copies that its sliced views lie in.
    unparsed: Option<Unparsed>,
}

/// The answers to a query set.
#[derive(Debug)]
pub struct Rebuilt {
    /// One for each query.
    pub answers: Vec<Answer>,
    /// The excerpt that all their nodes are in, if they all have paths.
    pub excerpt: Option<Arc<Document>>,
    /// For the cache.
    pub learned: Learned,
    /// Each view that the origin was asked for, with the size of its answer.
    pub fetched: Vec<(Query, u64)>,
}

/// Why a plan gave no answers.
#[derive(Debug, thiserror::Error)]
pub enum Unanswered {
    /// Evaluating on the views was stopped.
    #[error(transparent)]
    Stopped(#[from] Stopped),
    /// The origin did not send what it named.
    #[error(transparent)]
    Garbled(#[from] Garbled),
}

pub(super) const MISSING: Garbled = Garbled("a selected node has no copy");

impl Supply {
    /// From an origin that gives paths.
    pub fn extracted(selections: Vec<Selection>, copies: Option<Document>) -> Self {
        let view = |selection| match selection {
            Selection::Paths(nodes) => View::Placed {
                nodes,
                stale: PathSet::default(),
            },
            Selection::Data(answer) => View::Detached {
                answer,
                order: Order::Document,
                nests: false,
            },
        };
        Self {
            views: selections.into_iter().map(view).collect(),
            copies,
            unparsed: None,
        }
    }

    /// The same, from what [`CachePlan::read_reply`] gave.
    pub fn of_reply(selections: Vec<Selection>, copies: Option<Copies>) -> Self {
        let (unparsed, slices) = match copies {
            None => return Self::extracted(selections, None),
            Some(Copies::Parsed(copies)) => return Self::extracted(selections, Some(copies)),
            Some(Copies::Unparsed(unparsed, slices)) => (unparsed, slices),
        };
        let mut slices = slices.into_iter();
        let sliced = |selection: Selection| match selection.paths().and_then(|_| slices.next()) {
            Some(slices) => Selection::Data(Answer::Nodes(Nodes::Sliced(slices.into()))),
            None => selection,
        };
        Self {
            unparsed: Some(unparsed),
            ..Self::extracted(selections.into_iter().map(sliced).collect(), None)
        }
    }

    /// What came for both [halves](CachePlan::halves) of a plan, at one version.
    pub fn and(mut self, second: Self) -> Self {
        self.views.extend(second.views);
        self.copies = self
            .copies
            .into_iter()
            .chain(second.copies)
            .reduce(|one, other| merged(&one, &other));
        self
    }

    /// From a plain origin.
    pub fn copied(fetched: Vec<plain::Fetched>) -> Self {
        let each = |plain::Fetched { answers, nests }| {
            answers.into_iter().map(move |(index, answer, order)| {
                (
                    index,
                    View::Detached {
                        answer,
                        order,
                        nests,
                    },
                )
            })
        };
        let mut views: Vec<_> = fetched.into_iter().flat_map(each).collect();
        views.sort_by_key(|(index, _)| *index);
        Self {
            views: views.into_iter().map(|(_, view)| view).collect(),
            ..Self::default()
        }
    }
}

impl CachePlan {
    /// Whether any of the nodes that `supply` selects were held already, in whole or in part.
    pub fn reuses(&self, supply: &Supply) -> bool {
        supply.views.iter().filter_map(View::nodes).any(|nodes| {
            self.excerpt
                .held_within_if_few(nodes, 64)
                .is_none_or(|held| !held.is_empty())
        })
    }

    /// Rebuilds every answer.
    pub fn rebuild(
        mut self,
        supply: Supply,
        stop: Option<&AtomicBool>,
    ) -> Result<Rebuilt, Unanswered> {
        let excerpt = match supply.copies {
            None => self.excerpt.clone(),
            Some(copies) => merged(&self.excerpt, &copies).into(),
        };
        let mut supplied = supply.views.into_iter();
        let mut learned = Vec::new();
        for (query, way) in &self.steps {
            let (Way::Refresh(_) | Way::Fetch(_)) = way else {
                continue;
            };
            let view = match (supplied.next().ok_or(MISSING)?, self.cached.get(query)) {
                (
                    View::Placed {
                        nodes: new,
                        stale: none,
                    },
                    Some(View::Placed { nodes, stale }),
                ) => View::Placed {
                    nodes: nodes.outside(stale).union(&new),
                    stale: none,
                },
                (view, _) => with_nodes(query, view),
            };
            self.cached.insert(query.clone(), view.clone());
            learned.push((query.for_keeping(), view));
        }
        let unparsed = supply.unparsed.map(|copies| {
            let sliced = learned.iter().filter(|(_, view)| view.is_sliced());
            let queries = sliced.map(|(query, _)| query.clone()).collect();
            Arc::new(UnparsedViews { queries, copies })
        });
        self.check_covers()?;
        let mut own = self.own_answers(&excerpt)?.into_iter();
        let mut answers = Vec::new();
        let mut all_placed = true;
        let mut fetched = Vec::new();
        for (query, way) in &self.steps {
            let (answer, is_placed) = match way {
                Way::Derived(recipe) => {
                    let (answer, view) = self.derive(recipe, &excerpt, stop)?;
                    (
                        answer,
                        matches!(
                            learned.push_mut((query.for_keeping(), view)).1,
                            View::Placed { .. }
                        ),
                    )
                }
                _ => (
                    own.next().ok_or(MISSING)?,
                    matches!(self.cached[query], View::Placed { .. }),
                ),
            };
            all_placed &= is_placed || !matches!(answer, Answer::Nodes(_));
            if let Way::Refresh(_) | Way::Fetch(_) = way {
                fetched.push((query.clone(), answer.text_size() as u64));
            }
            answers.push(answer);
        }
        let recipes = || {
            self.steps.iter().filter_map(|(query, way)| match way {
                Way::Derived(recipe) => Some((query, recipe)),
                _ => None,
            })
        };
        Ok(Rebuilt {
            answers: self
                .indexes
                .iter()
                .map(|&index| answers[index].clone())
                .collect(),
            excerpt: all_placed.then(|| excerpt.clone()),
            fetched,
            learned: Learned {
                derived: recipes().map(|(query, _)| query.clone()).collect(),
                read: recipes()
                    .flat_map(|(_, recipe)| recipe.sources.clone())
                    .collect(),
                has_scanned: recipes().next().is_some(),
                unparsed,
                ..Learned::new(self.excerpt.clone(), excerpt, learned)
            },
        })
    }

    /// The answers of the steps that have a view of their own.
    fn own_answers(&self, excerpt: &Arc<Document>) -> Result<Vec<Answer>, Garbled> {
        let steps = self
            .steps
            .iter()
            .filter(|(_, way)| !matches!(way, Way::Derived(_)));
        let views = steps.map(|(query, _)| self.cached.get(query).ok_or(MISSING));
        let views: Vec<&View<PathSet>> = views.collect::<Result<_, _>>()?;
        let sets: Vec<&PathSet> = views.iter().filter_map(|view| view.nodes()).collect();
        let mut lists = excerpt.resolve_each(&sets).ok_or(MISSING)?.into_iter();
        let answer = |view: &View<PathSet>| match view {
            View::Placed { .. } => Ok(Answer::of_nodes(whole(excerpt, lists.next())?, excerpt)),
            View::Detached { answer, .. } => Ok(answer.clone()),
            View::Packed(_) => Err(MISSING),
        };
        views.into_iter().map(answer).collect()
    }

    fn derive(
        &self,
        recipe: &Recipe,
        excerpt: &Arc<Document>,
        stop: Option<&AtomicBool>,
    ) -> Result<(Answer, View<PathSet>), Unanswered> {
        let memo = self.memo.as_ref().and_then(|memo| memo.of(excerpt));
        let (value, document) = recipe.run(Ingredients {
            excerpt,
            views: &self.cached,
            memo,
            stop,
        })?;
        let answer = Answer::new(value, document);
        let view = match &answer {
            Answer::Nodes(Nodes::Stored(_, nodes)) if Arc::ptr_eq(document, excerpt) => {
                View::Placed {
                    nodes: excerpt.paths(nodes),
                    stale: PathSet::default(),
                }
            }
            _ => View::Detached {
                answer: answer.clone(),
                order: Order::Document,
                nests: true,
            },
        };
        Ok((answer, view))
    }
}

/// A proxy in front of a plain origin passes on elements as text. Queries can run on them only once
/// they are read again.
fn with_nodes(query: &Query, view: View<PathSet>) -> View<PathSet> {
    let is_element = |pattern: &Pattern| {
        pattern
            .nodes
            .last()
            .is_some_and(|last| last.label().is_element())
    };
    if let View::Detached {
        answer: Answer::Nodes(written @ Nodes::Written(texts)),
        order,
        ..
    } = &view
        && query
            .patterns()
            .is_some_and(|patterns| patterns.iter().all(is_element))
        && let Some((forest, nodes)) = copies::detached(written)
        && nodes
            .iter()
            .map(|&node| forest.xml(node))
            .eq(texts.iter().map(|text| &**text))
    {
        return View::Detached {
            answer: Answer::of_nodes(nodes, &forest.into()),
            order: *order,
            nests: false,
        };
    }
    view
}

pub(super) fn whole(
    excerpt: &Document,
    nodes: Option<Vec<NodeId>>,
) -> Result<Vec<NodeId>, Garbled> {
    nodes
        .filter(|nodes| nodes.iter().all(|&node| excerpt.is_whole(node)))
        .ok_or(MISSING)
}
