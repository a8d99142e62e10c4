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

mod lookup;
mod miss;
mod providers;

use std::cell::Cell;

pub(crate) use lookup::Lookup;
use minview_pattern::{Edge, Label, Node, Pattern};
use minview_xpath::{Axis, Expr, Function, Path, Step, Test, Type};
pub use miss::Miss;
pub(crate) use providers::Providers;

use crate::Query;
use crate::backward::matches;
use crate::logic::with_condition;
use crate::reads::{Read, Reads, Usage};

/// How many views that contain a path are tried for its compensation.
const MAX_TRIES: usize = 16;
/// How many times a path is split on an `or`.
const MAX_SPLITS: usize = 2;

/// How to compute an answer from views.
#[derive(Clone, Debug)]
pub(crate) struct Recipe {
    pub(crate) expr: Expr,
    pub(crate) variables: Vec<Variable>,
    /// The views that hold what it reads.
    pub(crate) sources: Vec<Query>,
}

/// A set of nodes that a [`Recipe`] starts from.
#[derive(Clone, Debug)]
pub(crate) struct Variable {
    /// The views whose common nodes it stands for.
    pub(crate) views: Vec<Query>,
    /// Paths whose whole nodes in the excerpt are all of those that the recipe needs.
    pub(crate) lookups: Option<Vec<Lookup>>,
}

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
    pub(crate) holds_root: bool,
    pub(crate) holds_root_element: bool,
    /// Whether the excerpt has an index.
    pub(crate) is_indexed: bool,
    /// How many more containment tests may be made. Without them the origin is asked.
    pub(crate) tests: &'a Cell<usize>,
}

/// Some views, and the patterns that their common nodes match.
type Common = (Vec<Query>, Vec<Pattern>);

/// A recipe's variables, each with its lookups if every use of it has one.
type Variables = Vec<(Common, Option<Vec<Lookup>>)>;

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
        if query.any(&mut |expr| matches!(expr, Expr::Call(Function::Id, _))) {
            return Err(Miss::Identifiers);
        }
        let mut expr = query.clone();
        let mut variables = Vec::new();
        let runs_as_written =
            self.holds_root || self.is_indexed && self.sources(&expr, &variables).is_ok();
        if !runs_as_written {
            self.substitute(&mut expr, true, &mut variables);
        }
        let sources = self.sources(&expr, &variables)?;
        let variables = variables
            .into_iter()
            .map(|((views, _), lookups)| Variable { views, lookups })
            .collect();
        Ok(Recipe {
            expr,
            variables,
            sources,
        })
    }

    /// Puts a compensation in the place of each path from the root that has one.
    fn substitute(&self, expr: &mut Expr, at_root: bool, variables: &mut Variables) {
        if expr.value_type() == Type::Nodes && (at_root || expr.is_context_free()) {
            let known = variables.len();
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
            let parts = patterns.map(|patterns| {
                patterns
                    .iter()
                    .map(|p| self.compensate(p, MAX_SPLITS, variables))
                    .collect()
            });
            if let Some(Some(parts)) = parts {
                *expr = Expr::union(parts).then(rest.into_iter().rev());
                return;
            }
            variables.truncate(known);
        }
        expr.operands_mut()
            .into_iter()
            .for_each(|operand| self.substitute(operand, at_root, variables));
        expr.predicates_mut()
            .into_iter()
            .for_each(|predicate| self.substitute(predicate, false, variables));
    }

    fn compensate(
        &self,
        pattern: &Pattern,
        splits: usize,
        variables: &mut Variables,
    ) -> Option<Expr> {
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
        let common = |&(cut, _): &(usize, _)| {
            self.try_on(pattern, cut, self.in_common(&containing, cut)?, variables)
        };
        containing.iter().find_map(common).or_else(|| {
            let as_written =
                Some(pattern.to_expr()).filter(|expr| self.sources(expr, &Vec::new()).is_ok());
            as_written.or_else(|| {
                let parts = alternatives(pattern).filter(|_| splits > 0)?;
                Some(Expr::union(
                    parts
                        .iter()
                        .map(|part| self.compensate(part, splits - 1, variables))
                        .collect::<Option<_>>()?,
                ))
            })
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
        } else if head[cut - 1].label().is_element() {
            Some(with_condition(
                Step::new(Axis::Itself, Test::Any),
                matches(head, known),
            ))
        } else {
            return None;
        };
        let index = variables
            .iter()
            .position(|(old, _)| *old == variable)
            .unwrap_or(variables.len());
        let known_variables = variables.len();
        variables.extend((index == known_variables).then_some((variable, Some(Vec::new()))));
        let expr = Expr::Variable(index).then(own.iter().cloned().chain(Pattern::steps(rest)));
        let is_covered = self.sources(&expr, variables).is_ok();
        if !is_covered {
            variables.truncate(known_variables);
            return None;
        }
        let lookups = &mut variables[index].1;
        match lookups
            .as_mut()
            .filter(|_| self.is_indexed && is_decided_by_last(head))
        {
            Some(lookups) => lookups.push(Lookup {
                path: Expr::absolute(Pattern::steps(head)),
                filter: own,
            }),
            None => *lookups = None,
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
        let patterns: Vec<&[Pattern]> = variables
            .iter()
            .map(|((_, patterns), _)| &patterns[..])
            .collect();
        let reads = Reads::of(expr, &patterns);
        let mut sources: Vec<Query> = variables
            .iter()
            .flat_map(|((views, _), _)| views)
            .cloned()
            .collect();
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
        if reads.is_total && !self.holds_root {
            return Err(Miss::Unbounded);
        }

        for read in reads.list.iter().filter(|read| !self.holds_whole(read)) {
            sources.push(
                self.holder(read)
                    .ok_or_else(|| Miss::Uncovered(read.pattern.to_string()))?
                    .clone(),
            );
        }
        Ok(sources)
    }

    fn holds_whole(&self, read: &Read) -> bool {
        let is_in_root_element = |first: &Node| {
            read.pattern.nodes.len() > 1
                || first.label().is_element()
                || first.label().is_attribute()
                || *first.label().test() == Test::Text
        };
        self.holds_root
            || self.holds_root_element && read.pattern.nodes.first().is_some_and(is_in_root_element)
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
        let all = self.providers.candidates(pattern);
        let may_test = |_: &_| self.tests.replace(self.tests.get().saturating_sub(1)) > 0;
        all.take_while(may_test)
            .filter(|(view, _)| (self.offer)(view) != Offer::Nothing)
    }
}

/// Whether a path's only predicates are on its last node, and read nothing outside that node.
fn is_decided_by_last(path: &[Node]) -> bool {
    path.split_last().is_some_and(|(last, above)| {
        last.predicates().iter().all(Expr::is_local)
            && above.iter().all(|node| node.predicates().is_empty())
    })
}

/// One pattern for each operand of the first `or` on the spine.
fn alternatives(pattern: &Pattern) -> Option<Vec<Pattern>> {
    pattern.nodes.iter().enumerate().find_map(|(at, node)| {
        let (ranking, plain) = node.split_predicates();
        let mut conjuncts: Vec<&Expr> = plain.iter().flat_map(Expr::conjuncts).collect();
        let is_choice = |expr: &&Expr| match expr {
            Expr::Or(any) => any.len() <= 4 && !any.iter().any(Expr::is_positional),
            _ => false,
        };
        let choice = conjuncts.remove(conjuncts.iter().position(is_choice)?);
        let with = |operand: &Expr| {
            let mut nodes = pattern.nodes.clone();
            nodes[at] = node.with_predicates(
                ranking
                    .iter()
                    .chain(conjuncts.iter().copied())
                    .chain([operand])
                    .cloned()
                    .collect(),
            );
            Pattern { nodes }
        };
        Some(choice.operands().map(with).collect())
    })
}
