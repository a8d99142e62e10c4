//! Self-maintenance: finding a view's nodes in the subtrees where an update may have changed them.
//!
//! The view's patterns are matched down the way to each subtree. A predicate up there may be
//! undecidable, as the excerpt has only shells. A subtree that a match may enter, and that is not
//! held or not surely entered, stays open.
//!
//! Say an `item` is inserted into an `aisle`, under the view `/shop/aisle[@open]/item`. The aisle
//! is a shell, so `[@open]` cannot be evaluated. But if another of its items is in the view, the
//! predicate held before, and the update has not touched it: that member *vouches* for the aisle.
//! With no such member, the new item stays open.

use ahash::AHashSet;
use minview_pattern::{Edge, Label, Node, Pattern};
use minview_xml::{Document, Kind, NodeId, PathSet};
use minview_xpath::{Axis, Evaluation, Expr, Step, Test};

use super::touch::{described, named};

/// Upkeep holds up readers, so past this many visits to nodes the origin is asked instead.
const MAX_VISITS: usize = 200_000;
const MAX_REGIONS: usize = 4096;

pub(crate) struct Repair<'a> {
    pub(crate) excerpt: &'a Document,
    pub(crate) patterns: &'a [Pattern],
    /// Nodes that were in the view, and vouch for the predicates on their ancestors above the
    /// subtrees.
    pub(crate) members: &'a PathSet,
    /// What the statement says of the ancestors of every subtree, from the root element down.
    pub(crate) stated: &'a [Node],
}

/// How many nodes of which pattern are matched.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    pattern: usize,
    matched: usize,
    is_unsure: bool,
}

impl Repair<'_> {
    /// The view's nodes in `regions`, which lie apart, and those regions that stay open.
    pub(crate) fn run(&self, regions: &PathSet) -> (PathSet, PathSet) {
        if regions.len() > MAX_REGIONS {
            return (PathSet::default(), regions.clone());
        }
        let vouched = self.vouched(regions);
        let mut open = Vec::<(Option<NodeId>, Option<Vec<State>>)>::new();
        let mut found = Vec::new();
        let mut is_open = Vec::new();
        for (depth, is_region, node) in self.excerpt.walk(regions) {
            open.truncate(depth);
            let above = open.last().map(|(_, states)| states.as_deref());
            let is_in_whole = open.last().is_some_and(|(parent, _)| {
                parent.is_some_and(|parent| self.excerpt.is_whole(parent))
            });
            let states = match (above, node) {
                (None, _) => Some(
                    (0..self.patterns.len())
                        .map(|pattern| State {
                            pattern,
                            matched: 0,
                            is_unsure: false,
                        })
                        .collect(),
                ),
                (Some(Some(above)), Some(node)) => {
                    Some(self.advance(above, node, (!is_region).then_some((depth, &vouched))))
                }
                (Some(Some(above)), None)
                    if is_in_whole || !above.iter().any(|state| self.may_take_leaf(state)) =>
                {
                    Some(Vec::new())
                }
                _ => None,
            };
            if is_region {
                let inside = states.as_ref().and_then(|states| self.finish(states, node));
                is_open.push(inside.is_none());
                found.extend(inside.into_iter().flatten());
            }
            open.push((node, states));
        }
        found.sort();
        found.dedup();
        (
            self.excerpt.paths(&found),
            regions.those(is_open.into_iter()),
        )
    }

    /// Whether its next node may be one that is no element. Every element on the way to a region is
    /// held.
    fn may_take_leaf(&self, state: &State) -> bool {
        self.patterns[state.pattern]
            .nodes
            .get(state.matched)
            .is_some_and(|next| !next.label().is_element())
    }

    /// The states below `node`. `unchanged` is given for a node above the subtrees: its depth, and
    /// those vouched for.
    fn advance(
        &self,
        above: &[State],
        node: NodeId,
        unchanged: Option<(usize, &AHashSet<NodeId>)>,
    ) -> Vec<State> {
        let label = self.label_of(node);
        let mut states = Vec::new();
        for &state in above {
            let nodes = &self.patterns[state.pattern].nodes;
            let Some(next) = nodes.get(state.matched) else {
                continue;
            };
            states.extend((next.edge == Edge::Descendant && label.is_element()).then_some(state));
            if !next.label().covers(&label) {
                continue;
            }
            let is_known = |(depth, vouched): (usize, &AHashSet<NodeId>)| {
                self.stated
                    .get(depth - 1)
                    .is_some_and(|stated| stated.implies(next))
                    || vouched.contains(&node)
                        && nodes[..=state.matched]
                            .iter()
                            .all(|node| node.edge == Edge::Child)
            };
            let verdict = if next.predicates().is_empty() || unchanged.is_some_and(is_known) {
                Some(true)
            } else {
                self.test(next, node)
            };
            let is_unsure = state.is_unsure || verdict.is_none();
            states.extend((verdict != Some(false)).then_some(State {
                matched: state.matched + 1,
                is_unsure,
                ..state
            }));
        }
        states.sort_unstable();
        states.dedup_by_key(|state| (state.pattern, state.matched));
        states
    }

    /// Whether `node` passes the predicates, if what is held decides it.
    fn test(&self, wanted: &Node, node: NodeId) -> Option<bool> {
        let is_ranked = !wanted.split_predicates().0.is_empty();
        let parent = self.excerpt.parent(node)?;
        if self.holds_reads_of(wanted, node, 0) {
            let own = Step {
                predicates: wanted.predicates().to_vec(),
                ..Step::new(Axis::Itself, Test::Node)
            };
            let (step, from) = if is_ranked {
                (wanted.step(), parent)
            } else {
                (own, node)
            };
            return Some(
                self.evaluation()
                    .follow(&[step], &[from])
                    .ok()?
                    .binary_search(&node)
                    .is_ok(),
            );
        }
        let mut seen =
            (self.excerpt.kind(node) == Kind::Element).then(|| described(self.excerpt, node))?;
        seen.edge = wanted.edge;
        let is_excluded =
            !Node::spine_overlap(std::slice::from_ref(&seen), std::slice::from_ref(wanted)).same;
        if is_excluded {
            Some(false)
        } else {
            seen.implies(wanted).then_some(true)
        }
    }

    /// Whether the predicates of a node at least `below` levels under `top` read only what is held.
    fn holds_reads_of(&self, wanted: &Node, top: NodeId, below: usize) -> bool {
        let height = |predicate: &Expr| {
            Some(
                predicate
                    .reach()?
                    .max(predicate.is_positional().into())
                    .saturating_sub(below),
            )
        };
        let way_up = || [top].into_iter().chain(self.excerpt.ancestors(top));
        wanted.predicates().iter().all(|p| {
            height(p)
                .and_then(|height| way_up().nth(height))
                .is_some_and(|up| self.excerpt.is_whole(up))
        })
    }

    fn finish(&self, states: &[State], region: Option<NodeId>) -> Option<Vec<NodeId>> {
        let mut found = Vec::new();
        for state in states {
            let region =
                region.filter(|&region| !state.is_unsure && self.excerpt.is_whole(region))?;
            let rest = &self.patterns[state.pattern].nodes[state.matched..];
            rest.iter()
                .zip(1..)
                .all(|(node, below)| self.holds_reads_of(node, region, below))
                .then_some(())?;
            found.extend(
                self.evaluation()
                    .follow(&Pattern::steps(rest), &[region])
                    .ok()?,
            );
        }
        Some(found)
    }

    /// The ancestors of the regions that have a member under them.
    fn vouched(&self, regions: &PathSet) -> AHashSet<NodeId> {
        let [pattern] = self.patterns else {
            return AHashSet::new();
        };
        let tested = pattern
            .nodes
            .iter()
            .zip(1..)
            .take_while(|(node, _)| node.edge == Edge::Child);
        let depths = tested
            .filter(|(node, _)| !node.predicates().is_empty())
            .map(|(_, depth)| depth);
        let at = |depth| {
            self.excerpt.resolve_held(
                &regions
                    .at_depth(depth)
                    .intersection(&self.members.at_depth(depth)),
            )
        };
        depths.flat_map(at).collect()
    }

    fn label_of(&self, node: NodeId) -> Label {
        let name = self.excerpt.name(node);
        match self.excerpt.kind(node) {
            Kind::Text => Label::child(Test::Text),
            Kind::Comment => Label::child(Test::Comment),
            Kind::Instruction => Label::child(Test::Instruction(Some(name.local().into()))),
            kind => named(name, kind == Kind::Attribute),
        }
    }

    fn evaluation(&self) -> Evaluation<'_> {
        Evaluation {
            max_visits: MAX_VISITS,
            ..Evaluation::on(self.excerpt)
        }
    }
}
