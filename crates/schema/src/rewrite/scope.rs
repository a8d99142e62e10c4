//! What the rules share.

use minview_xpath::{Axis, Expr, Step, Test};

use super::graph::{Graph, Types};

/// What a rule knows besides the expression.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    pub(super) graph: &'a Graph,
    pub(super) context: &'a Types,
    /// Whether it matters only if the expression is true or selects anything.
    pub(super) is_condition: bool,
}

/// `/..`, which selects nothing.
pub(super) fn nothing() -> Expr {
    Expr::absolute(vec![Step::new(Axis::Parent, Test::Node)])
}
