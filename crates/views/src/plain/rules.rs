//! How answers are found inside the copies of a view.
//!
//! A match of a query's steps enters a copy at some step: on the copy's own element, or by `//`
//! somewhere below it. So each step gives at most two rules, and the number of rules is linear in
//! the query set.
//!
//! For `//a/b` and `//b`, the view is the top-most `b`. The first query gets these rules:
//!
//! | the match enters | steps from the copy | applies to |
//! | --- | --- | --- |
//! | below the copy, at `//a` | `.//a/b` | every copy |
//! | on the copy, at `b` | `self::b` | copies whose parent is an `a` |
//!
//! A copy does not show its parent, so the second rule leaves a [`Question`] for the
//! [probes](super::probes).
//!
//! **Why it is sound.** Every answer lies in exactly one copy. The nodes that match a query's steps
//! lie on one way down, so there is a first of them inside that copy, and a rule for that step.
//! What matched before it is the rule's [`Precondition`], and what matches after it is found by the
//! rule's steps, which must not read outside the copy.
//!
//! These are the leftover steps of Tajima and Fukui, sections 5 to 7. They list a view for each set
//! of preconditions, which is exponential. Here the view is one, and only the preconditions differ
//! between copies.

use std::sync::Arc;

use ahash::AHashMap;
use minview_pattern::{Edge, Label, Node, Pattern};
use minview_xml::{Document, NodeId};
use minview_xpath::{Axis, Expr, Step, Test, follow};

use super::link::portable;
use super::member::Member;
use super::view::{Branch, View, generalise, union};
use crate::backward::{Known, ancestor_matches, is_reached, matches, may_match};
use crate::logic::{constant, or};

pub(super) struct Rules {
    rules: Vec<Rule>,
    pub(super) questions: Vec<Question>,
}

struct Rule {
    query: usize,
    /// From a copy to answers.
    steps: Vec<Step>,
    /// The copies that it applies to, where it is not all.
    question: Option<usize>,
}

/// What only the origin can tell of the copies.
pub(super) struct Question {
    /// True of the copies for which it matters. It reads only their content.
    pub(super) matters: Expr,
    /// Selects the elements of those copies, and of others, at the origin. Many questions share it.
    among: Arc<Expr>,
    /// The test on each of them.
    pub(super) test: Expr,
}

impl Question {
    /// Selects the elements of the copies for which it matters.
    pub(super) fn nodes(&self) -> Expr {
        Expr::clone(&self.among).filtered(self.matters.clone())
    }

    /// Questions that differ only in their predicates have the same.
    pub(super) fn family(&self) -> Family {
        let bare = |step: &Step| Step::new(step.axis, step.test.clone());
        let steps = if let Expr::Path(path) = &self.matters {
            path.steps.iter().map(bare).collect()
        } else {
            Vec::new()
        };
        (Arc::as_ptr(&self.among).addr(), Expr::relative(steps))
    }

    /// Selects at least the nodes of every question in its family.
    pub(super) fn family_nodes(&self) -> Expr {
        Expr::clone(&self.among).filtered(self.family().1)
    }
}

pub(super) type Family = (usize, Expr);

/// What must have matched outside a copy for a rule to apply to it.
enum Precondition<'a> {
    /// The copy's element matches the last node of the spine. The node has the predicates that the
    /// copy cannot settle.
    On(&'a [Node], Node),
    /// An ancestor matches the spine.
    Below(&'a [Node]),
}

impl Precondition<'_> {
    fn test(&self, known: Known<'_>) -> Expr {
        match self {
            Self::Below(spine) => ancestor_matches(spine, known),
            Self::On(spine, _) if known.is_some_and(|known| !may_match(spine, known)) => {
                Expr::boolean(false)
            }
            Self::On(spine, last) if last.predicates().is_empty() => {
                is_reached(&spine[..spine.len() - 1], last.edge, known)
            }
            Self::On(spine, last) => matches(
                &[&spine[..spine.len() - 1], std::slice::from_ref(last)].concat(),
                known,
            ),
        }
    }
}

/// A rule, before it is known which copies it applies to.
struct Draft<'a> {
    /// Of the copies that it can find anything in.
    label: &'a Label,
    on_copy: Vec<Expr>,
    inside: &'a [Node],
    preconditions: Vec<Precondition<'a>>,
}

impl Draft<'_> {
    fn steps(&self) -> Vec<Step> {
        let test = if *self.label == Label::ELEMENT && self.on_copy.is_empty() {
            &Test::Node
        } else {
            self.label.test()
        };
        let own = Step {
            axis: Axis::Itself,
            test: test.clone(),
            predicates: self.on_copy.clone(),
        };
        [own]
            .into_iter()
            .chain(Pattern::steps(self.inside))
            .collect()
    }

    fn stays_inside(&self) -> bool {
        let fits = |predicate: &Expr, depth| predicate.reach().is_some_and(|reach| reach <= depth);
        self.inside.iter().zip(1..).all(|(node, depth)| {
            node.predicates()
                .iter()
                .all(|predicate| fits(predicate, depth))
        })
    }

    fn test(&self, known: Known<'_>) -> Expr {
        or(self
            .preconditions
            .iter()
            .map(|precondition| precondition.test(known)))
    }
}

fn drafts(member: &Member) -> Vec<Draft<'_>> {
    let mut drafts: Vec<Draft<'_>> = Vec::new();
    for nodes in member.patterns.iter().map(|pattern| &pattern.nodes) {
        for (at, node) in nodes.iter().enumerate() {
            let on = node.label().meets(&Label::ELEMENT).then(|| {
                let (ranking, plain) = node.split_predicates();
                let (on_copy, outside): (Vec<Expr>, Vec<Expr>) =
                    plain.iter().cloned().partition(Expr::is_local);
                let precondition = Precondition::On(
                    &nodes[..=at],
                    node.with_predicates([ranking, &outside].concat()),
                );
                Draft {
                    label: node.label(),
                    on_copy,
                    inside: &nodes[at + 1..],
                    preconditions: vec![precondition],
                }
            });
            let below = (node.edge == Edge::Descendant).then(|| {
                let preconditions = vec![Precondition::Below(&nodes[..at])];
                Draft {
                    label: const { &Label::ELEMENT },
                    on_copy: Vec::new(),
                    inside: &nodes[at..],
                    preconditions,
                }
            });
            for new in on.into_iter().chain(below) {
                let same = |old: &&mut Draft<'_>| {
                    (old.label, old.inside, &old.on_copy) == (new.label, new.inside, &new.on_copy)
                };
                match drafts.iter_mut().find(same) {
                    Some(old) => old.preconditions.extend(new.preconditions),
                    None => drafts.push(new),
                }
            }
        }
    }
    drafts
}

impl Rules {
    /// Fails with the queries that would have to read outside the copies.
    pub(super) fn new(members: &[Member], view: &View) -> Result<Self, Vec<usize>> {
        let mut rules = Vec::new();
        let mut unfit = Vec::new();
        let mut questions = Questions::default();
        for (query, draft) in members.iter().flat_map(|member| {
            drafts(member)
                .into_iter()
                .map(|draft| (member.query, draft))
        }) {
            let is_candidate = |branch: &&Branch| {
                branch
                    .spine
                    .nodes
                    .last()
                    .is_some_and(|last| last.label().meets(draft.label))
            };
            let branches: Vec<&Branch> = view.branches.iter().filter(is_candidate).collect();
            let mut verdicts = branches
                .iter()
                .map(|branch| constant(&draft.test(Some(&branch.spine.nodes))));
            let verdict = verdicts
                .next()
                .unwrap_or(Some(false))
                .filter(|&first| verdicts.all(|other| other == Some(first)));
            if verdict == Some(false) {
                continue;
            } else if !draft.stays_inside() {
                unfit.push(query);
            } else if unfit.is_empty() {
                let question = verdict.is_none().then(|| questions.add(&draft, &branches));
                rules.push(Rule {
                    query,
                    steps: draft.steps(),
                    question,
                });
            }
        }
        unfit.dedup();
        if unfit.is_empty() {
            Ok(Self {
                rules,
                questions: questions.list,
            })
        } else {
            Err(unfit)
        }
    }

    /// The answers of `query`. `holders` has, for each question, the copies whose test is true.
    pub(super) fn rebuild(
        &self,
        query: usize,
        forest: &Document,
        copies: &[NodeId],
        holders: &[Vec<NodeId>],
    ) -> Vec<NodeId> {
        let rules = self.rules.iter().filter(|rule| rule.query == query);
        let found = rules.flat_map(|rule| {
            follow(
                &rule.steps,
                forest,
                rule.question.map_or(copies, |q| &holders[q]),
            )
        });
        let mut found: Vec<NodeId> = found.collect();
        found.sort();
        found.dedup();
        found
    }

    /// The queries that need an answer to one of `questions`.
    pub(super) fn asking(&self, questions: &[usize]) -> Vec<usize> {
        let rules = self.rules.iter().filter(|rule| {
            rule.question
                .is_some_and(|question| questions.contains(&question))
        });
        let mut queries: Vec<usize> = rules.map(|rule| rule.query).collect();
        queries.dedup();
        queries
    }

    pub(super) fn explain(&self) -> Vec<(usize, String)> {
        let explain = |rule: &Rule| {
            let condition = rule
                .question
                .map(|question| format!(" where {}", portable(&self.questions[question].test)));
            (
                rule.query,
                format!(
                    "{} on each copy{}",
                    Expr::relative(rule.steps.clone()),
                    condition.unwrap_or_default()
                ),
            )
        };
        self.rules.iter().map(explain).collect()
    }
}

#[derive(Default)]
struct Questions {
    list: Vec<Question>,
    indexes: AHashMap<(Expr, Expr), usize>,
    /// By the label that chose the branches.
    unions: AHashMap<Label, Arc<Expr>>,
}

impl Questions {
    fn add(&mut self, draft: &Draft<'_>, branches: &[&Branch]) -> usize {
        let test = draft.test(generalise(branches).as_ref().map(|spine| &spine.nodes[..]));
        *self
            .indexes
            .entry((Expr::relative(draft.steps()), test))
            .or_insert_with_key(|(matters, test)| {
                self.list.push(Question {
                    matters: matters.clone(),
                    among: self
                        .unions
                        .entry(draft.label.clone())
                        .or_insert_with(|| union(branches).into())
                        .clone(),
                    test: test.clone(),
                });
                self.list.len() - 1
            })
    }
}
