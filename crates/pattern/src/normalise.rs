//! From XPath to a union of patterns that selects exactly the same nodes.
//!
//! It covers the axes child, descendant, descendant-or-self, self, attribute and parent.

use minview_xpath::{Axis, Expr, Path, Start, Step, Test};

use crate::{Edge, Label, Node, Pattern};

/// `descendant-or-self` and `parent` can each double the union.
const MAX_PATTERNS: usize = 64;
/// Proofs take time in the product of two patterns' lengths, and stack in their sum.
const MAX_NODES: usize = 32;

impl Pattern {
    /// The patterns whose union is `expr`, evaluated at the root, or `None` if it has no such form.
    pub fn of(expr: &Expr) -> Option<Vec<Self>> {
        let mut found = patterns(expr, true)?;
        // A cache keeps those of thousands of views.
        found
            .iter_mut()
            .for_each(|pattern| pattern.nodes.shrink_to_fit());
        found.shrink_to_fit();
        Some(found)
    }

    /// The same for a path from any context node, which takes the place of the root.
    pub(crate) fn of_relative(expr: &Expr) -> Option<Vec<Self>> {
        patterns(expr, false)
    }
}

fn patterns(expr: &Expr, at_root: bool) -> Option<Vec<Pattern>> {
    let found = match expr {
        Expr::Union(operands) => operands
            .iter()
            .map(|operand| patterns(operand, at_root))
            .collect::<Option<Vec<_>>>()?
            .concat(),
        Expr::Filter(nodes, predicates) if !predicates.iter().any(Expr::is_positional) => {
            let step = Step {
                axis: Axis::Itself,
                test: Test::Node,
                predicates: predicates.clone(),
            };
            extend(patterns(nodes, at_root)?, &[step], at_root)?
        }
        Expr::Path(Path {
            start: Start::Root, ..
        }) if !at_root => return None,
        Expr::Path(Path {
            start: Start::Nodes(nodes),
            steps,
        }) => extend(patterns(nodes, at_root)?, steps, at_root)?,
        Expr::Path(path) => extend(vec![Pattern::default()], &path.steps, at_root)?,
        _ => return None,
    };
    (found.len() <= MAX_PATTERNS).then_some(found)
}

fn extend(mut patterns: Vec<Pattern>, mut steps: &[Step], at_root: bool) -> Option<Vec<Pattern>> {
    while let Some(mut step) = steps.split_off_first() {
        let mut edge = Edge::Child;
        if step.is_double_slash()
            && let Some(next) = steps.first()
            && (matches!(next.axis, Axis::Child | Axis::Attribute)
                || next.axis == Axis::Descendant && !next.is_positional())
        {
            step = steps.split_off_first()?;
            edge = Edge::Descendant;
        }
        let mut extended = Vec::new();
        for pattern in patterns {
            take_step(pattern, edge, step, at_root, &mut extended)?;
        }
        if extended.len() > MAX_PATTERNS
            || extended
                .iter()
                .any(|pattern| pattern.nodes.len() > MAX_NODES)
        {
            return None;
        }
        patterns = extended;
    }
    Some(patterns)
}

fn take_step(
    mut pattern: Pattern,
    edge: Edge,
    step: &Step,
    at_root: bool,
    out: &mut Vec<Pattern>,
) -> Option<()> {
    let node = |edge, label| Node::new(edge, label, step.predicates.clone());
    let child = Label::child(step.test.clone());
    match step.axis {
        Axis::Child | Axis::Attribute => {
            let label = if step.axis == Axis::Child {
                Some(child)
            } else {
                Label::attribute(step.test.clone())
            };
            if let Some(label) = label {
                pattern.nodes.push(node(edge, label));
                out.push(pattern);
            }
        }
        _ if step.is_positional() => return None,
        Axis::Descendant => out.push(pattern.then(node(Edge::Descendant, child))),
        Axis::Itself => narrow(pattern, step, at_root, out)?,
        Axis::DescendantOrSelf => {
            out.push(pattern.then(node(Edge::Descendant, child)));
            narrow(pattern, step, at_root, out)?;
        }
        Axis::Parent => {
            let last = pattern.nodes.pop()?;
            let having = Step::new(Axis::Itself, step.test.clone())
                .filtered(Expr::relative(vec![last.step()]));
            let having = step.predicates.iter().cloned().fold(having, Step::filtered);
            if last.edge == Edge::Descendant {
                narrow(
                    pattern.then(Node::new(Edge::Descendant, Label::ELEMENT, Vec::new())),
                    &having,
                    at_root,
                    out,
                )?;
            }
            narrow(pattern, &having, at_root, out)?;
        }
        _ => return None,
    }
    Some(())
}

/// Applies a step that stays on the pattern's last node.
fn narrow(mut pattern: Pattern, step: &Step, at_root: bool, out: &mut Vec<Pattern>) -> Option<()> {
    let wanted = Label::child(step.test.clone());
    let Some(last) = pattern.nodes.last_mut() else {
        // The root passes no test but `node()`, and has no place for a predicate.
        if step.test == Test::Node && step.predicates.is_empty() {
            out.push(pattern);
        } else if step.test == Test::Node || !at_root {
            return None;
        }
        return Some(());
    };
    let mut predicates = last.predicates().to_vec();
    let label = if step.test == Test::Node || wanted.covers(last.label()) {
        last.label().clone()
    } else if !last.label().covers(&wanted) {
        return Some(());
    } else if predicates.iter().any(Expr::is_positional) {
        // A narrower label would change what the positions count.
        predicates.push(Expr::relative(vec![Step::new(
            Axis::Itself,
            step.test.clone(),
        )]));
        last.label().clone()
    } else {
        wanted
    };
    predicates.extend_from_slice(&step.predicates);
    *last = Node::new(last.edge, label, predicates);
    out.push(pattern);
    Some(())
}
