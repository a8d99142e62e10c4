//! The normal form of predicates: a tree of conditions on one node.

use minview_xpath::{Axis, Comparison, Expr, Function, Path, Start, Step, Test, Type};

use crate::values::ValueTest;
use crate::{Edge, Label, Node, Pattern};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Not(Box<Condition>),
    /// Some node at the end of the edge has the label and meets the condition.
    Has(Edge, Label, Box<Condition>),
    /// The node's own string value passes the test.
    Value(ValueTest),
    /// A string or a number that is computed from the node passes the test.
    Computed(Expr, ValueTest),
    /// Two nodes compare. Each side leads down to an [`Self::Operand`].
    Join(Box<Condition>, Comparison, Box<Condition>),
    Operand,
    /// The node passes these predicates among its siblings with the label.
    Ranked(Label, Vec<Expr>),
    /// Known only to be the same as itself.
    Other(Expr),
}

/// Paths in predicates, and the predicates on them, make the tree deeper. Proofs recurse on it.
const MAX_DEPTH: usize = 48;

impl Condition {
    pub(crate) const TRUE: Self = Self::All(Vec::new());

    pub(crate) fn of_node(node: &Node) -> Self {
        Self::of_predicates(node, 0)
    }

    fn all(conditions: impl IntoIterator<Item = Self>) -> Self {
        let mut flat = Vec::new();
        for condition in conditions {
            match condition {
                Self::All(inner) => flat.extend(inner),
                other => flat.push(other),
            }
        }
        <[Self; 1]>::try_from(flat).map_or_else(Self::All, |[only]| only)
    }

    fn any(conditions: Vec<Self>) -> Self {
        <[Self; 1]>::try_from(conditions).map_or_else(Self::Any, |[only]| only)
    }

    fn of_predicates(node: &Node, depth: usize) -> Self {
        let (ranking, _) = node.split_predicates();
        let ranked =
            (!ranking.is_empty()).then(|| Self::Ranked(node.label().clone(), ranking.to_vec()));
        let plain = node
            .predicates()
            .iter()
            .filter(|predicate| !predicate.is_positional());
        Self::all(
            plain
                .map(|predicate| Self::of(predicate, depth))
                .chain(ranked),
        )
    }

    /// `expr`, converted to a boolean.
    fn of(expr: &Expr, depth: usize) -> Self {
        let inner = |expr| Self::of(expr, depth + 1);
        let known = match expr {
            _ if depth > MAX_DEPTH => None,
            Expr::And(operands) => Some(Self::all(operands.iter().map(inner))),
            Expr::Or(operands) => Some(Self::any(operands.iter().map(inner).collect())),
            Expr::Call(Function::True, _) => Some(Self::TRUE),
            Expr::Call(Function::Boolean, argument) => Some(inner(&argument[0])),
            Expr::Call(Function::Not, argument) => Some(match inner(&argument[0]) {
                Self::Not(twice) => *twice,
                other => Self::Not(other.into()),
            }),
            // Only the empty string is found in the value of no node.
            Expr::Call(Function::Contains | Function::StartsWith, arguments) if matches!(&arguments[1], Expr::Literal(part) if !part.is_empty()) => {
                Self::leading_to(&arguments[0], &Self::TRUE, depth)
                    .map(|is_there| Self::all([Self::Other(expr.clone()), is_there]))
            }
            Expr::Compare(left, comparison, right) => {
                Self::of_comparison(left, *comparison, right, depth)
            }
            Expr::Path(Path {
                start: Start::Context,
                steps,
            }) if steps[0].axis == Axis::Itself && steps[0] != DOT => {
                Self::of_self_step(steps, depth)
            }
            _ => Self::leading_to(expr, &Self::TRUE, depth),
        };
        known.unwrap_or_else(|| Self::Other(expr.clone()))
    }

    /// `self::a[p]/rest` is `self::a and p and rest`.
    fn of_self_step(steps: &[Step], depth: usize) -> Option<Self> {
        let (first, rest) = steps
            .split_first()
            .filter(|(first, _)| !first.is_positional())?;
        let test = Expr::relative(vec![Step::new(Axis::Itself, first.test.clone())]);
        let test = (first.test != Test::Node).then_some(Self::Other(test));
        let rest = Expr::relative(rest.to_vec());
        Some(Self::all(
            test.into_iter().chain(
                first
                    .predicates
                    .iter()
                    .chain([&rest])
                    .map(|expr| Self::of(expr, depth + 1)),
            ),
        ))
    }

    fn of_comparison(
        left: &Expr,
        comparison: Comparison,
        right: &Expr,
        depth: usize,
    ) -> Option<Self> {
        match (left.value_type(), right.value_type()) {
            (Type::Nodes, Type::Nodes) => {
                let side = |expr, end| Self::leading_to(expr, end, depth);
                let join = Self::Join(
                    side(left, &Self::Operand)?.into(),
                    comparison,
                    side(right, &Self::Operand)?.into(),
                );
                Some(Self::all([
                    join,
                    side(left, &Self::TRUE)?,
                    side(right, &Self::TRUE)?,
                ]))
            }
            (Type::Nodes, _) => Self::leading_to(
                left,
                &Self::Value(ValueTest::new(comparison, right)?),
                depth,
            ),
            (_, Type::Nodes) => Self::of_comparison(right, comparison.flipped(), left, depth),
            _ => Self::of_computed(left, comparison, right)
                .or_else(|| Self::of_computed(right, comparison.flipped(), left)),
        }
    }

    fn of_computed(subject: &Expr, comparison: Comparison, constant: &Expr) -> Option<Self> {
        let test = ValueTest::new(comparison, constant)?;
        let fits = match subject.value_type() {
            Type::String => true,
            Type::Number => matches!(test, ValueTest::Number(..)),
            Type::Nodes | Type::Boolean => false,
        };
        fits.then(|| Self::Computed(subject.clone(), test))
    }

    /// Some node that `path` selects meets `end`.
    fn leading_to(path: &Expr, end: &Self, depth: usize) -> Option<Self> {
        let chain = |pattern: &Pattern| {
            let depth = depth + pattern.nodes.len();
            pattern.nodes.iter().rfold(end.clone(), |below, node| {
                Self::Has(
                    node.edge,
                    node.label().clone(),
                    Self::all([Self::of_predicates(node, depth + 1), below]).into(),
                )
            })
        };
        // A union would copy the predicates before it, and nested ones again.
        let patterns = Pattern::of_relative(path)
            .filter(|patterns| patterns.len() == 1 || path.size() < 32 && depth < 8)?;
        Some(Self::any(patterns.iter().map(chain).collect()))
    }
}

const DOT: Step = Step {
    axis: Axis::Itself,
    test: Test::Node,
    predicates: Vec::new(),
};
