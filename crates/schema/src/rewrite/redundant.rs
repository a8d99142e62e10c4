//! A condition goes if it holds of every node that it is tested on, or if another on the same node
//! implies it.
//!
//! The second is not valid before a position, which counts the nodes that the condition has let
//! through.

use minview_xpath::{Axis, Expr, Path, Step, Test};

use super::Scope;
use super::facts::{Children, conditions};
use super::graph::{Graph, Types};

/// How many implied conditions are spelled out on one step.
const MAX_IMPLIED: usize = 8;

pub(super) fn apply(expr: &Expr, Scope { graph, context, .. }: Scope<'_>) -> Option<Expr> {
    let Expr::Path(path) = expr else { return None };
    let mut types = graph.start_of(path, context);
    for (at, step) in path.steps.iter().enumerate() {
        types = graph.tested(&types, step);
        let parts = step.predicates.iter().flat_map(|whole| {
            if whole.is_positional() {
                vec![whole]
            } else {
                whole.conjuncts()
            }
        });
        let parts: Vec<Expr> = parts.cloned().collect();
        let free = parts
            .iter()
            .rposition(Expr::is_positional)
            .map_or(0, |last| last + 1);
        // Of two that imply each other, the later one goes.
        for index in (0..parts.len())
            .rev()
            .filter(|&index| !parts[index].is_positional())
        {
            let others = [&parts[..index], &parts[index + 1..]].concat();
            let known = if index >= free {
                Known::of(graph, &types, &others, &path.steps[at + 1..])
            } else {
                Known::of(graph, &types, &[], &[])
            };
            if known.implies(graph, &parts[index]) {
                return Some(with_predicates(path, at, others));
            }
        }
    }
    None
}

/// For each step, the path with the children spelled out that its conditions imply.
pub(super) fn with_implied(expr: &Expr, Scope { graph, context, .. }: Scope<'_>) -> Vec<Expr> {
    let Expr::Path(path) = expr else {
        return Vec::new();
    };
    let mut types = graph.start_of(path, context);
    let mut forms = Vec::new();
    for (at, step) in path.steps.iter().enumerate() {
        types = graph.tested(&types, step);
        let known = Known::of(graph, &types, &step.predicates, &path.steps[at + 1..]);
        let anyway = Known::of(graph, &types, &[], &[]);
        let is_implied = |&id: &usize| {
            let child = graph.set([id]);
            !known.children.needs.contains(&child)
                && known.has_one_of(graph, &child)
                && !anyway.has_one_of(graph, &child)
        };
        let children = &graph.along(&known.types, Axis::Child) & &graph.elements;
        if known.children.needs.is_empty() || known.types.count_ones(..) > MAX_IMPLIED {
            continue;
        }
        let names = children
            .ones()
            .filter(is_implied)
            .filter_map(|id| graph.name_test(id))
            .take(MAX_IMPLIED);
        let implied: Vec<Expr> = names
            .map(|name| Expr::relative(vec![Step::new(Axis::Child, Test::Name(name))]))
            .collect();
        forms.extend(
            (!implied.is_empty())
                .then(|| with_predicates(path, at, [&step.predicates[..], &implied].concat())),
        );
    }
    forms
}

/// What is known of the nodes of a step that lead to an answer.
struct Known {
    types: Types,
    children: Children,
}

impl Known {
    fn of(graph: &Graph, tested: &Types, predicates: &[Expr], rest: &[Step]) -> Self {
        let mut types = tested.clone();
        let mut children = Children {
            needs: Vec::new(),
            avoided: graph.set([]),
        };
        let rest = (!rest.is_empty()).then(|| Expr::relative(rest.to_vec()));
        conditions(predicates)
            .chain(&rest)
            .for_each(|condition| types &= graph.may_noting(condition, &mut children));
        Self { types, children }
    }

    fn implies(&self, graph: &Graph, condition: &Expr) -> bool {
        let open = Self {
            types: &self.types & &graph.not(&graph.must(condition)),
            children: self.children.clone(),
        };
        !self.types.is_clear() && open.has_one_of(graph, &graph.sure_children(condition))
    }

    fn has_one_of(&self, graph: &Graph, children: &Types) -> bool {
        let avoided = &self.children.avoided | children;
        self.types
            .ones()
            .all(|id| !graph.allows(id, &self.children.needs, &avoided))
    }
}

fn with_predicates(path: &Path, at: usize, predicates: Vec<Expr>) -> Expr {
    let mut path = path.clone();
    path.steps[at].predicates = predicates;
    Expr::Path(path)
}
