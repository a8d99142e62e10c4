//! Boolean expressions that are simplified as they are built. Their operands are never positional.

use ahash::AHashSet;
use minview_xpath::{Axis, Expr, Function, Path, Start, Step, Test};

/// The value of `true()` or `false()`.
pub(crate) fn constant(expr: &Expr) -> Option<bool> {
    match expr {
        Expr::Call(Function::True, _) => Some(true),
        Expr::Call(Function::False, _) => Some(false),
        _ => None,
    }
}

pub(crate) fn and(operands: impl IntoIterator<Item = Expr>) -> Expr {
    join(operands, true)
}

pub(crate) fn or(operands: impl IntoIterator<Item = Expr>) -> Expr {
    join(operands, false)
}

pub(crate) fn not(expr: Expr) -> Expr {
    match (constant(&expr), expr) {
        (Some(value), _) => Expr::boolean(!value),
        (None, Expr::Call(Function::Not, mut twice))
            if twice[0].value_type() != minview_xpath::Type::Number =>
        {
            twice.remove(0)
        }
        (None, expr) => expr.pass_to(Function::Not),
    }
}

/// `self::test`
pub(crate) fn is(test: Test) -> Expr {
    Expr::relative(vec![Step::new(Axis::Itself, test)])
}

/// Some element on `axis` meets `condition`.
pub(crate) fn on_axis(axis: Axis, condition: Expr) -> Expr {
    if constant(&condition) == Some(false) {
        return condition;
    }
    let mut conjuncts = if let Expr::And(conjuncts) = condition {
        conjuncts
    } else {
        vec![condition]
    };
    let mut step = Step::new(axis, Test::Any);
    if let Expr::Path(Path {
        start: Start::Context,
        steps,
    }) = &conjuncts[0]
        && let [
            Step {
                axis: Axis::Itself,
                test: test @ Test::Name(_),
                predicates,
            },
        ] = &steps[..]
        && predicates.is_empty()
    {
        step.test = test.clone();
        conjuncts.remove(0);
    }
    Expr::relative(vec![with_condition(step, and(conjuncts))])
}

pub(crate) fn with_condition(step: Step, condition: Expr) -> Step {
    if constant(&condition) == Some(true) {
        step
    } else {
        step.filtered(condition)
    }
}

/// `neutral` is the operand that changes nothing. Operands after one that decides are never drawn.
fn join(operands: impl IntoIterator<Item = Expr>, neutral: bool) -> Expr {
    let mut flat = Vec::new();
    for operand in operands {
        match (constant(&operand), operand) {
            (Some(value), _) if value == neutral => {}
            (Some(_), decisive) => return decisive,
            (_, Expr::And(inner)) if neutral => flat.extend(inner),
            (_, Expr::Or(inner)) if !neutral => flat.extend(inner),
            (_, other) => flat.push(other),
        }
    }
    if flat.len() > 1 {
        let mut seen = AHashSet::new();
        let is_first: Vec<bool> = flat.iter().map(|operand| seen.insert(operand)).collect();
        if flat.iter().any(|operand| matches!(operand, Expr::Call(Function::Not, inner) if seen.contains(&inner[0]))) {
            return Expr::boolean(!neutral);
        }
        flat = flat
            .into_iter()
            .zip(is_first)
            .filter_map(|(operand, is_first)| is_first.then_some(operand))
            .collect();
    }
    match flat.len() {
        0 => Expr::boolean(neutral),
        // Alone, a number would be read as a position.
        1 if flat[0].is_positional() => flat.remove(0).pass_to(Function::Boolean),
        1 => flat.remove(0),
        _ if neutral => Expr::And(flat),
        _ => Expr::Or(flat),
    }
}
