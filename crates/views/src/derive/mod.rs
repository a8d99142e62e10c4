//! Answering a query from views.
//!
//! Two rules work together. Where a view contains a path of the query, the path becomes a
//! *compensation*: a filter on the view's nodes and steps below them, with what the view guarantees
//! left out. That is the method of Balmin, Özcan, Beyer, Cochrane and Pirahesh. And whatever the
//! result still [reads](crate::reads) must be held for some view. If it all is, evaluating on the
//! excerpt gives the origin's answer.
//!
//! A compensation reads all the nodes of its view. Where the excerpt has an index, a path from the
//! root is quicker, so the query runs as it is written if all it reads is held. Failing that, a
//! variable need only have the nodes that a [`Lookup`] finds.
//!
//! A path that no one view contains may be put together from [parts].

mod lookup;
mod miss;
mod parts;
mod providers;
mod recipe;

use std::cell::Cell;

pub(crate) use lookup::Lookup;
use minview_pattern::{Edge, Label, Node, Pattern};
use minview_xpath::{Axis, Expr, Path, Step, Test, Type};
pub use miss::Miss;
use parts::is_ranked;
pub(crate) use providers::Providers;
pub(crate) use recipe::{Recipe, Variable};

use crate::Query;
use crate::backward::matches;
use crate::logic::with_condition;
use crate::reads::{Read, Reads, Usage};

/// How many views that contain a path are tried for its compensation.
const MAX_TRIES: usize = 16;
/// How many times a path is split on an `or`.
const MAX_SPLITS: usize = 2;

/// What a view offers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Offer {
    Nothing,
    /// Its nodes at their places in the excerpt.
    Placed,
    /// Copies with nothing around them. If they do not nest, one inside another is a second copy.
    Copies {
        nests: bool,
    },
}

pub(crate) struct Deriver<'a> {
    pub(crate) providers: &'a Providers,
    pub(crate) offer: &'a dyn Fn(&Query) -> Offer,
    pub(crate) whole: Whole,
    /// Whether the excerpt has an index.
    pub(crate) is_indexed: bool,
    /// How many more containment tests may be made. Without them the origin is asked.
    pub(crate) tests: &'a Cell<usize>,
}

/// The largest part of the document that is held in one piece.
#[derive(Clone, Default)]
pub(crate) struct Whole {
    pub(crate) extent: Extent,
    /// The view whose copy it is. With none, it is in the excerpt.
    pub(crate) copy: Option<Query>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Extent {
    #[default]
    Less,
    RootElement,
    Root,
}

/// Some views, and the patterns that their common nodes match.
type Common = (Vec<Query>, Vec<Pattern>);

/// The variables of a recipe in the making, and the patterns that the nodes of each match.
#[derive(Default)]
struct Variables {
    list: Vec<Variable>,
    patterns: Vec<Vec<Pattern>>,
}

impl Variables {
    fn push(&mut self, variable: Variable, patterns: Vec<Pattern>) -> usize {
        self.list.push(variable);
        self.patterns.push(patterns);
        self.list.len() - 1
    }

    /// The index of the variable for these nodes, which is added if need be.
    fn index_of(&mut self, (views, patterns): Common) -> usize {
        let mut known = self.list.iter().zip(&self.patterns);
        let known = known.position(|(old, own)| old.views() == views && *own == patterns);
        let lookups = Some(Vec::new());
        known.unwrap_or_else(|| self.push(Variable::Common { views, lookups }, patterns))
    }

    fn views(&self) -> impl Iterator<Item = &Query> {
        self.list.iter().flat_map(Variable::views)
    }

    /// If `work` fails, the variables that it added are taken back.
    fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let known = self.list.len();
        let outcome = work(self);
        if outcome.is_none() {
            self.list.truncate(known);
            self.patterns.truncate(known);
        }
        outcome
    }
}

impl Extent {
    fn holds(self, read: &Read) -> bool {
        let is_in_root_element = |first: &Node| {
            read.pattern.nodes.len() > 1
                || first.label().is_element()
                || first.label().is_attribute()
                || *first.label().test() == Test::Text
        };
        match self {
            Self::Less => false,
            Self::RootElement => read.pattern.nodes.first().is_some_and(is_in_root_element),
            Self::Root => true,
        }
    }
}

impl Deriver<'_> {
    pub(crate) fn derive(&self, query: &Query) -> Result<Recipe, Miss> {
        let or_equivalent = |miss| {
            query
                .equivalents()
                .iter()
                .find_map(|form| self.derive_form(form).ok())
                .ok_or(miss)
        };
        self.derive_form(query.expr()).or_else(or_equivalent)
    }

    fn derive_form(&self, query: &Expr) -> Result<Recipe, Miss> {
        if query.calls_id() {
            return Err(Miss::Identifiers);
        } else if let Some(recipe) = self.on_whole_copy(query) {
            return Ok(recipe);
        }
        let mut expr = query.clone();
        let mut variables = Variables::default();
        let as_written = (self.in_excerpt() == Extent::Root || self.is_indexed)
            .then(|| self.sources(&expr, &variables).ok())
            .flatten();
        let sources = match as_written {
            Some(sources) => sources,
            None => {
                self.substitute(&mut expr, true, &mut variables);
                self.sources(&expr, &variables)?
            }
        };
        Ok(Recipe {
            expr,
            variables: variables.list,
            sources,
        })
    }

    /// A copy of the root element is a document of its own, on which a query can run as written.
    fn on_whole_copy(&self, query: &Expr) -> Option<Recipe> {
        let Whole { extent, copy } = &self.whole;
        let copy = copy.as_ref()?;
        let reads = Reads::of(query, &[]);
        let is_held = *extent == Extent::Root
            || !reads.is_total && reads.list.iter().all(|read| extent.holds(read));
        is_held.then(|| Recipe::on_view(query.clone(), copy.clone()))
    }

    fn in_excerpt(&self) -> Extent {
        match self.whole.copy {
            Some(_) => Extent::Less,
            None => self.whole.extent,
        }
    }

    /// Puts a compensation in the place of each path from the root that has one.
    fn substitute(&self, expr: &mut Expr, at_root: bool, variables: &mut Variables) {
        if expr.value_type() == Type::Nodes && (at_root || expr.is_context_free()) {
            let mut head = expr.clone();
            let mut rest = Vec::new();
            // Steps that no pattern can express are taken from the nodes of the steps before them.
            let patterns = loop {
                match (Pattern::of(&head), &mut head) {
                    (None, Expr::Path(Path { steps, .. }))
                        if steps.len() > 1 && rest.len() < MAX_TRIES =>
                    {
                        rest.extend(steps.pop())
                    }
                    (patterns, _) => break patterns.filter(|patterns| !patterns.is_empty()),
                }
            };
            let parts = variables.attempt(|variables| {
                let patterns = patterns?;
                let compensate = |pattern| self.compensate(pattern, MAX_SPLITS, variables);
                patterns.iter().map(compensate).collect()
            });
            if let Some(parts) = parts {
                *expr = Expr::union(parts).then(rest.into_iter().rev());
                return;
            }
        }
        expr.operands_mut()
            .into_iter()
            .for_each(|operand| self.substitute(operand, at_root, variables));
        expr.predicates_mut()
            .into_iter()
            .for_each(|predicate| self.substitute(predicate, false, variables));
    }

    /// An expression on variables with the answer of `pattern`. It may be split on an `or` this
    /// many times.
    fn compensate(
        &self,
        pattern: &Pattern,
        splits: usize,
        variables: &mut Variables,
    ) -> Option<Expr> {
        let as_written = || {
            Some(pattern.to_expr()).filter(|expr| self.sources(expr, &Variables::default()).is_ok())
        };
        self.by_containment(pattern, variables)
            .or_else(|| self.by_rank(pattern, splits, variables))
            .or_else(as_written)
            .or_else(|| self.by_alternatives(pattern, splits, variables))
            .or_else(|| self.by_stretches(pattern, variables))
    }

    /// The compensation from one view that contains `pattern`, or from what several have in common.
    fn by_containment(&self, pattern: &Pattern, variables: &mut Variables) -> Option<Expr> {
        let mut containing = Vec::new();
        for (view, wide) in self.candidates(pattern) {
            let Some(cut) = wide
                .contains_cuts(pattern)
                .iter()
                .rposition(|&contains| contains)
                .filter(|&cut| cut > 0)
            else {
                continue;
            };
            let known = view.patterns().unwrap_or_default().to_vec();
            if let Some(expr) = self.try_on(pattern, cut, (vec![view.clone()], known), variables) {
                return Some(expr);
            }
            containing.push((cut, view));
            if containing.len() == MAX_TRIES {
                break;
            }
        }
        containing.iter().find_map(|&(cut, _)| {
            self.try_on(pattern, cut, self.in_common(&containing, cut)?, variables)
        })
    }

    /// The compensation from some views' common nodes, among which are all at step `cut` that lead
    /// to answers.
    fn try_on(
        &self,
        pattern: &Pattern,
        cut: usize,
        variable: Common,
        variables: &mut Variables,
    ) -> Option<Expr> {
        let (head, rest) = pattern.nodes.split_at(cut);
        let known = if let [only] = &variable.1[..] {
            Some(&only.nodes[..])
        } else {
            None
        };
        let own = if known.is_some_and(|known| Node::spine_contains(head, known)) {
            None
        } else if is_ranked(&head[cut - 1]) && !has_ranking(known, &head[cut - 1]) {
            // Testing each node for its position takes quadratic time, and `by_rank` does not.
            return None;
        } else if head[cut - 1].label().is_element() {
            Some(with_condition(
                Step::new(Axis::Itself, Test::Any),
                matches(head, known),
            ))
        } else {
            return None;
        };
        let is_placed = variable
            .0
            .iter()
            .all(|view| (self.offer)(view) == Offer::Placed);
        let (index, expr) = variables.attempt(|variables| {
            let index = variables.index_of(variable);
            let expr = Expr::Variable(index).then(own.iter().cloned().chain(Pattern::steps(rest)));
            self.sources(&expr, variables).ok().map(|_| (index, expr))
        })?;
        if let Variable::Common { lookups, .. } = &mut variables.list[index] {
            let lookup = Lookup::of(head, own, is_placed).filter(|_| self.is_indexed || !is_placed);
            match (lookups.as_mut(), lookup) {
                (Some(lookups), Some(lookup)) => lookups.push(lookup),
                _ => *lookups = None,
            }
        }
        Some(expr)
    }

    /// The views that select nodes at one depth, and the pattern that their common nodes match.
    fn in_common(&self, containing: &[(usize, &Query)], cut: usize) -> Option<Common> {
        let is_simple =
            |node: &Node| node.edge == Edge::Child && node.split_predicates().0.is_empty();
        let mut views = Vec::new();
        let mut common = vec![Node::new(Edge::Child, Label::CHILD, Vec::new()); cut];
        for (_, view) in containing
            .iter()
            .filter(|(own, view)| *own == cut && (self.offer)(view) == Offer::Placed)
        {
            let Some([Pattern { nodes }]) = view
                .patterns()
                .filter(|all| all[0].nodes.len() == cut && all[0].nodes.iter().all(is_simple))
            else {
                continue;
            };
            for (all, one) in common.iter_mut().zip(nodes) {
                let label = if one.label().covers(all.label()) {
                    all.label()
                } else {
                    one.label()
                };
                *all = Node::new(
                    Edge::Child,
                    label.clone(),
                    [all.predicates(), one.predicates()].concat(),
                );
            }
            views.push((*view).clone());
        }
        (views.len() > 1).then(|| (views, vec![Pattern { nodes: common }]))
    }

    /// The views that `expr` rests on, if they hold all that it reads.
    fn sources(&self, expr: &Expr, variables: &Variables) -> Result<Vec<Query>, Miss> {
        let patterns: Vec<&[Pattern]> = variables.patterns.iter().map(Vec::as_slice).collect();
        let reads = Reads::of(&recipe::written_out(expr, &variables.list), &patterns);
        let mut sources: Vec<Query> = variables.views().cloned().collect();
        if let Some(copies) = sources
            .iter()
            .find(|view| (self.offer)(view) != Offer::Placed)
        {
            let may_nest =
                |pattern: &Pattern| patterns[0].iter().any(|other| pattern.overlap(other).above);
            let is_sound = (self.offer)(copies) == Offer::Copies { nests: true }
                || !patterns[0].iter().any(may_nest);
            return if sources.len() == 1 && is_sound && !reads.leaves_variables {
                Ok(sources)
            } else {
                Err(Miss::OutsideCopies)
            };
        }
        let whole = self.in_excerpt();
        if reads.is_total && whole != Extent::Root {
            return Err(Miss::Unbounded);
        }

        for read in reads.list.iter().filter(|read| !whole.holds(read)) {
            sources.push(
                self.holder(read)
                    .ok_or_else(|| Miss::Uncovered(read.pattern.to_string()))?
                    .clone(),
            );
        }
        Ok(sources)
    }

    fn holder(&self, read: &Read) -> Option<&Query> {
        let holds = |wide: &Pattern| {
            // The ancestors of a view's nodes are held as shells.
            let in_shells = |length| wide.cut(length).contains(&read.pattern);
            wide.contains_cuts(&read.pattern).contains(&true)
                || read.usage == Usage::Presence && (1..wide.nodes.len()).any(in_shells)
        };
        self.candidates(&read.pattern)
            .find(|(view, wide)| (self.offer)(view) == Offer::Placed && holds(wide))
            .map(|(view, _)| view)
    }

    fn candidates(&self, pattern: &Pattern) -> impl Iterator<Item = (&Query, &Pattern)> {
        let all = self.providers.candidates(pattern).into_iter();
        let may_test = |_: &_| self.tests.replace(self.tests.get().saturating_sub(1)) > 0;
        all.take_while(may_test)
            .filter(|(view, _)| (self.offer)(view) != Offer::Nothing)
    }
}

/// Whether the nodes of the pattern `known` have passed the positions of `node` already.
fn has_ranking(known: Option<&[Node]>, node: &Node) -> bool {
    known.and_then(<[Node]>::last).is_some_and(|known| {
        known.label() == node.label() && known.predicates().starts_with(node.split_predicates().0)
    })
}
