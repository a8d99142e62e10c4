//! `//` becomes child steps if what follows lies at just one depth, and `*` becomes a name if only
//! one can stand there.
//!
//! Both make patterns that more views contain and fewer updates touch. A union of expansions would
//! do neither, so none is made. A name is not valid before a position, which would then count other
//! siblings.

use minview_xpath::{Axis, Expr, Path, Step, Test};

use super::Scope;
use super::graph::{Graph, Types};

const MAX_DEPTH: usize = 10;

pub(super) fn apply(expr: &Expr, Scope { graph, context, .. }: Scope<'_>) -> Option<Expr> {
    let Expr::Path(path) = expr else { return None };
    let types = graph.along_path(path, context);
    path.steps.iter().enumerate().find_map(|(at, step)| {
        let from = &types[at];
        let to = &types[at + 1];
        let any_children = |depth| vec![Step::new(Axis::Child, Test::Any); depth];
        let goes_down = |next: &Step| matches!(next.axis, Axis::Child | Axis::Attribute);
        let steps = match step.axis {
            _ if step.is_positional() => return None,
            Axis::DescendantOrSelf
                if step.is_double_slash() && path.steps.get(at + 1).is_some_and(goes_down) =>
            {
                any_children(only_depth(graph, from, to)?)
            }
            Axis::Descendant => {
                let above =
                    any_children(only_depth(graph, from, &graph.back_along(to, Axis::Child))?);
                [
                    above,
                    vec![Step {
                        axis: Axis::Child,
                        ..step.clone()
                    }],
                ]
                .concat()
            }
            Axis::Child if step.test == Test::Any && to.count_ones(..) == 1 => {
                vec![Step {
                    test: Test::Name(graph.name_test(to.minimum()?)?),
                    ..step.clone()
                }]
            }
            _ => return None,
        };
        Some(Expr::Path(Path {
            start: path.start.clone(),
            steps: [&path.steps[..at], &steps, &path.steps[at + 1..]].concat(),
        }))
    })
}

/// How many levels below a node of `from` those of `to` are, if it is always the same.
fn only_depth(graph: &Graph, from: &Types, to: &Types) -> Option<usize> {
    let on_the_way = graph.back_along(to, Axis::DescendantOrSelf);
    let mut level = from & &on_the_way;
    let mut depths = Vec::new();
    for depth in 0..MAX_DEPTH {
        depths.extend((!level.is_disjoint(to)).then_some(depth));
        level = &graph.along(&level, Axis::Child) & &on_the_way;
    }
    if let ([only], true) = (&depths[..], level.is_clear()) {
        Some(*only)
    } else {
        None
    }
}
