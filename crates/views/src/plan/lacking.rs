//! Planning for an origin that has only the functions of XPath 1.0.
//!
//! A query that needs more is never sent to it. It is asked for *covers* instead: views in XPath 1.0
//! that hold all that the query [reads](crate::reads). The query is then evaluated on those.
//!
//! | query | covers, where the origin gives paths |
//! | --- | --- |
//! | `/r/i[@g = '1'][matches(n, 'x')]/v` | `/r/i/@g`, `/r/i[@g = '1']/n` and `/r/i[@g = '1']/v` |
//! | `max(/r/i/@n)` | `/r/i/@n` |
//!
//! They are cached like any view, so the next pattern that is searched for costs the link nothing.

use std::cell::Cell;

use minview_pattern::Pattern;
use minview_xml::Garbled;
use minview_xpath::{Axis, Expr, Function, Step, Test, follow};

use super::{CachePlan, Way};
use crate::cache::View;
use crate::derive::Recipe;
use crate::family::{Form, recipe_from, relaxed, wide_views};
use crate::reads::{Reads, Usage};
use crate::{Cache, Miss, Order, Query};

/// What an origin cannot evaluate, and what it gives in place of that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lacks {
    /// Whether it lacks [tables](Expr::Table) too, beside the added functions.
    pub tables: bool,
    /// What it gives of a cover.
    pub form: Form,
}

impl Lacks {
    /// Whether `query` may be sent.
    pub fn allows(self, query: &Expr) -> bool {
        match query {
            Expr::Table(rows, columns) if !self.tables => {
                rows.is_core() && columns.iter().all(Expr::is_core)
            }
            _ => query.is_core(),
        }
    }
}

impl Cache {
    /// Plans a query set so that every view which it wants is one that `lacks` allows. Only a query
    /// that also calls `id()` is left as it is, since no view tells which attributes are identifiers.
    pub fn plan_lacking(&self, queries: &[Query], order: Order, lacks: Lacks) -> CachePlan {
        let mut asked = Vec::new();
        let mut covers = Vec::new();
        // For each query, its place in `asked` or else its recipe.
        let mut ways = Vec::new();
        for query in queries {
            match self.covering(query, lacks) {
                Some(recipe) => {
                    covers.extend_from_slice(&recipe.sources);
                    ways.push(Err(recipe));
                }
                None => {
                    ways.push(Ok(asked.len()));
                    asked.push(query.clone());
                }
            }
        }
        asked.extend_from_slice(&covers);
        let mut plan = match lacks.form {
            Form::Paths => self.plan_with_paths(&asked),
            Form::Copies if covers.is_empty() => self.plan(&asked, order),
            Form::Copies => self.plan_own_copies(&asked, &covers),
        };
        let index = |(query, way): (&Query, Result<usize, Recipe>)| match way {
            Ok(place) => plan.indexes[place],
            Err(recipe) => {
                plan.steps.push((query.clone(), Way::Derived(recipe)));
                plan.steps.len() - 1
            }
        };
        plan.indexes = queries.iter().zip(ways).map(index).collect();
        plan.covers = (!covers.is_empty()).then_some((lacks.form, covers));
        plan
    }

    /// How to answer `query` from covers, if it may not be sent and the cache cannot answer it.
    fn covering(&self, query: &Query, lacks: Lacks) -> Option<Recipe> {
        let expr = query.expr();
        if lacks.allows(expr) || expr.calls_id() {
            return None;
        }
        let tests = Cell::new(super::CACHE_TESTS);
        let (_, way) = self.step(query, Order::Document, &tests, &mut Default::default());
        if matches!(way, Way::Cached | Way::Derived(_)) {
            return None;
        }
        if lacks.form == Form::Copies {
            let cover = wide_views(query, &is_beyond_core, Form::Copies)
                .into_iter()
                .next()?;
            return recipe_from(&cover, query, Form::Copies);
        }
        Some(Recipe {
            expr: expr.clone(),
            variables: Vec::new(),
            sources: covers_with_paths(expr),
        })
    }

    /// A recipe on copies needs the nodes of its very view, so no cover may be derived.
    fn plan_own_copies(&self, queries: &[Query], covers: &[Query]) -> CachePlan {
        let mut plan = self.plan(queries, Order::Document);
        for (query, way) in &mut plan.steps {
            if matches!(way, Way::Derived(_)) && covers.contains(query) {
                *way = Way::Fetch(Miss::OutsideCopies);
            }
        }
        plan
    }
}

impl CachePlan {
    /// Whether it evaluates queries that the origin cannot. Their covers must come in document
    /// order.
    pub fn has_covers(&self) -> bool {
        self.covers.is_some()
    }

    /// The origin has the last word on the form of a view. This fails if a cover has come in one
    /// that its recipe would give a wrong answer on.
    pub(super) fn check_covers(&self) -> Result<(), Garbled> {
        let Some((form, covers)) = &self.covers else {
            return Ok(());
        };
        for cover in covers {
            let Some(view @ View::Detached { nests, .. }) = self.cached.get(cover) else {
                continue;
            };
            if *form == Form::Paths {
                return Err(Garbled(
                    "it gives neither paths nor the functions beyond XPath 1.0",
                ));
            } else if !nests && may_repeat(cover, view) {
                return Err(Garbled(
                    "it gives copies of the same nodes, which cannot be told apart",
                ));
            }
        }
        Ok(())
    }
}

fn is_beyond_core(condition: &Expr) -> bool {
    !condition.is_core()
}

/// One view for each thing that `query` reads, without the conditions that are beyond XPath 1.0.
/// An excerpt that holds them all gives the answer.
fn covers_with_paths(query: &Expr) -> Vec<Query> {
    let reads = Reads::of(query, &[]);
    if reads.is_total {
        return vec![Expr::absolute(Vec::new()).into()];
    }
    let wider = |pattern: &Pattern| {
        let nodes = pattern.nodes.iter();
        nodes
            .map(|node| relaxed(node, &is_beyond_core))
            .collect::<Pattern>()
    };
    let cover = |(pattern, usage): (Pattern, Usage)| {
        let is_element = pattern
            .nodes
            .last()
            .is_some_and(|last| last.label().is_element());
        if usage == Usage::Presence && is_element {
            pattern.to_expr().then([first_leaf()])
        } else {
            pattern.to_expr()
        }
    };
    let patterns = reads
        .list
        .iter()
        .map(|read| (wider(&read.pattern), read.usage));
    patterns.map(cover).map(Query::from).collect()
}

/// `descendant-or-self::node()[not(node())][1]`. One small node inside an element brings its shell,
/// which shows that it is there.
fn first_leaf() -> Step {
    let children = Expr::relative(vec![Step::new(Axis::Child, Test::Node)]);
    Step::new(Axis::DescendantOrSelf, Test::Node)
        .filtered(children.pass_to(Function::Not))
        .filtered(Expr::number(1.0))
}

/// Whether one of some separate copies may also lie inside another.
fn may_repeat<N>(cover: &Query, view: &View<N>) -> bool {
    let (Some((forest, tops)), Some(patterns)) = (view.copies(), cover.patterns()) else {
        return false;
    };
    let lies_inside = |pattern: &Pattern| {
        let last = pattern.nodes.last().map(|last| last.label().test().clone());
        let inside = last.map(|test| Step::new(Axis::Descendant, test));
        inside.is_some_and(|inside| !follow(&[inside], forest, tops).is_empty())
    };
    let may_nest = |pattern: &Pattern| patterns.iter().any(|other| pattern.overlap(other).above);
    patterns.iter().any(may_nest) && patterns.iter().any(lies_inside)
}
