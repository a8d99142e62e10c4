//! The view of a group: the targets that lie inside no other target.

use ahash::AHashMap;
use minview_pattern::{Edge, Label, Node, Pattern};
use minview_xpath::Expr;

use crate::backward::{ancestor_matches, matches};
use crate::logic::{and, constant, not, or};

/// Servers merge large node-sets slowly, so from this many paths with `//` on, one scan is quicker
/// than their union.
const PATHS_WORTH_A_SCAN: usize = 3;

pub(super) struct View {
    pub(super) branches: Vec<Branch>,
}

/// The top-most targets of one shape.
pub(super) struct Branch {
    /// The shape, with the predicates that all its targets have.
    pub(super) spine: Pattern,
    condition: Expr,
}

impl View {
    pub(super) fn new<'a>(targets: impl Iterator<Item = &'a Pattern>) -> Self {
        let mut shapes: Vec<Vec<&Pattern>> = Vec::new();
        let mut indexes = AHashMap::new();
        for target in targets {
            let index = *indexes.entry(target.skeleton()).or_insert(shapes.len());
            shapes.resize_with(shapes.len().max(index + 1), Vec::new);
            shapes[index].push(target);
        }
        let mut shapes: Vec<(Pattern, Vec<&Pattern>)> = shapes
            .into_iter()
            .map(|same| (common_spine(&same), same))
            .collect();
        for (spine, same) in &mut shapes {
            if let Some(widest) = same.iter().copied().find(|&target| target == spine) {
                *same = vec![widest];
            }
        }
        // A shape whose targets another target selects anyway adds nothing.
        for index in (0..shapes.len()).rev() {
            let others = shapes
                .iter()
                .enumerate()
                .filter(|(other, _)| *other != index)
                .flat_map(|(_, (_, same))| same);
            if others
                .into_iter()
                .any(|target| target.contains(&shapes[index].0))
            {
                shapes.remove(index);
            }
        }
        let branches = shapes.iter().filter_map(|(spine, same)| {
            let known = Some(&spine.nodes[..]);
            let inside = or(shapes
                .iter()
                .flat_map(|(_, same)| same)
                .map(|target| ancestor_matches(&target.nodes, known)));
            let condition = and([
                or(same.iter().map(|target| matches(&target.nodes, known))),
                not(inside),
            ]);
            (constant(&condition) != Some(false)).then(|| Branch {
                spine: spine.clone(),
                condition,
            })
        });
        Self {
            branches: branches.collect(),
        }
    }

    /// Selects the whole view.
    pub(super) fn nodes(&self) -> Expr {
        union(&self.branches.iter().collect::<Vec<_>>())
    }
}

/// Selects the nodes of some branches.
pub(super) fn union(branches: &[&Branch]) -> Expr {
    let is_recursive = |branch: &Branch| {
        branch
            .spine
            .nodes
            .iter()
            .any(|node| node.edge == Edge::Descendant)
    };
    let (mut scanned, mut listed): (Vec<&Branch>, Vec<&Branch>) =
        branches.iter().partition(|branch| is_recursive(branch));
    if scanned.len() < PATHS_WORTH_A_SCAN {
        listed.append(&mut scanned);
    }
    let mut paths: Vec<Expr> = listed
        .iter()
        .map(|branch| select(&branch.spine, branch.condition.clone()))
        .collect();
    if !scanned.is_empty() || paths.is_empty() {
        let tests = scanned
            .iter()
            .map(|branch| and([matches(&branch.spine.nodes, None), branch.condition.clone()]));
        paths.push(select(
            &Pattern::default().then(Node::new(Edge::Descendant, Label::ELEMENT, Vec::new())),
            or(tests),
        ));
    }
    Expr::union(paths)
}

/// A spine that the nodes of all `branches` match, if they have one length.
pub(super) fn generalise(branches: &[&Branch]) -> Option<Pattern> {
    let (first, rest) = branches.split_first()?;
    rest.iter().try_fold(first.spine.clone(), |spine, branch| {
        let widen = |(a, b): (&Node, &Node)| match a.label() == b.label() {
            _ if a == b => Some(a.clone()),
            _ if a.edge != b.edge => None,
            true => Some(a.with_predicates(Vec::new())),
            false => Some(Node::new(a.edge, Label::ELEMENT, Vec::new())),
        };
        let theirs = &branch.spine.nodes;
        if spine.nodes.len() == theirs.len() {
            spine.nodes.iter().zip(theirs).map(widen).collect()
        } else {
            None
        }
    })
}

fn select(spine: &Pattern, condition: Expr) -> Expr {
    let mut steps = Pattern::steps(&spine.nodes);
    let last = steps
        .pop()
        .map(|last| crate::logic::with_condition(last, condition));
    Expr::absolute(steps.into_iter().chain(last).collect())
}

/// The skeleton of `same`, with the leading predicates that all have at each node.
fn common_spine(same: &[&Pattern]) -> Pattern {
    let nodes = same[0].nodes.iter().enumerate().map(|(at, node)| {
        let is_shared = |(nth, predicate): &(usize, &Expr)| {
            same.iter()
                .all(|other| other.nodes[at].predicates().get(*nth) == Some(predicate))
        };
        node.with_predicates(
            node.predicates()
                .iter()
                .enumerate()
                .take_while(is_shared)
                .map(|(_, p)| p.clone())
                .collect(),
        )
    });
    nodes.collect()
}
