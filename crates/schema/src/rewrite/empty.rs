//! A path that no valid document has a node for selects nothing, and adds nothing to a union or an
//! `or`.

use minview_xpath::{Expr, Type};

use super::scope::{Scope, nothing};

pub(super) fn apply(
    expr: &Expr,
    Scope {
        graph,
        context,
        is_condition,
    }: Scope<'_>,
) -> Option<Expr> {
    if expr.value_type() == Type::Nodes && graph.selected(expr, context).is_clear() {
        return Some(nothing()).filter(|nothing| nothing != expr);
    }
    let (Expr::Union(operands) | Expr::Or(operands)) = expr else {
        return None;
    };
    let is_or = matches!(expr, Expr::Or(_));
    let is_possible = |operand: &&Expr| {
        **operand != nothing() && !(is_or && graph.may(operand).is_disjoint(context))
    };
    let kept: Vec<Expr> = operands.iter().filter(is_possible).cloned().collect();
    match &kept[..] {
        _ if kept.len() == operands.len() => None,
        _ if !is_or => Some(Expr::union(kept)),
        [] => Some(Expr::boolean(false)),
        [only] if is_condition && only.value_type() != Type::Number => Some(only.clone()),
        [only] => Some(only.clone().pass_to(minview_xpath::Function::Boolean)),
        _ => Some(Expr::Or(kept)),
    }
}
