//! In a condition, the last steps of a path go if they always select something.
//!
//! It is not valid where the nodes themselves are wanted, nor where their values are.

use minview_xpath::{Expr, Path};

use super::Scope;

pub(super) fn apply(
    expr: &Expr,
    Scope {
        graph,
        context,
        is_condition,
    }: Scope<'_>,
) -> Option<Expr> {
    let Expr::Path(path) = Some(expr).filter(|_| is_condition)? else {
        return None;
    };
    let mut types = graph.start_of(path, context);
    let length = (1..path.steps.len()).find(|&length| {
        types = graph.tested(&types, &path.steps[length - 1]);
        types.is_subset(&graph.must_lead_on(&path.steps[length..]))
    })?;
    Some(Expr::Path(Path {
        start: path.start.clone(),
        steps: path.steps[..length].to_vec(),
    }))
}
