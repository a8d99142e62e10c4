//! How to compute an answer from views.

use minview_xpath::Expr;

use super::Lookup;
use crate::Query;

#[derive(Clone, Debug)]
pub(crate) struct Recipe {
    pub(crate) expr: Expr,
    /// Each may use those before it.
    pub(crate) variables: Vec<Variable>,
    /// The views that hold what it reads.
    pub(crate) sources: Vec<Query>,
}

/// A set of nodes that a [`Recipe`] starts from.
#[derive(Clone, Debug)]
pub(crate) enum Variable {
    /// The nodes that some views have in common.
    Common {
        views: Vec<Query>,
        /// Paths that find all of those nodes which the recipe needs.
        lookups: Option<Vec<Lookup>>,
    },
    /// Those of `nodes` that pass `predicates`, where positions count among the children of each
    /// parent. XPath has no way to say that of a variable.
    Ranked { nodes: Expr, predicates: Vec<Expr> },
}

impl Recipe {
    /// `expr`, where variable 0 is all the nodes of `view`.
    pub(crate) fn on_view(expr: Expr, view: Query) -> Self {
        Self {
            expr,
            variables: vec![Variable::Common {
                views: vec![view.clone()],
                lookups: None,
            }],
            sources: vec![view],
        }
    }

    /// The expression, for people.
    pub(crate) fn describe(&self) -> String {
        let whole = written_out(&self.expr, &self.variables);
        if whole == self.expr {
            whole.to_string()
        } else {
            format!("{whole}, with positions counted among siblings")
        }
    }
}

impl Variable {
    pub(crate) fn views(&self) -> &[Query] {
        match self {
            Self::Common { views, .. } => views,
            Self::Ranked { .. } => &[],
        }
    }
}

/// `expr` with a filter in place of each [ranked](Variable::Ranked) variable. It counts positions
/// differently, but reads the very same nodes.
pub(super) fn written_out(expr: &Expr, variables: &[Variable]) -> Expr {
    let mut whole = expr.clone();
    whole.rewrite(&mut |part| {
        if let Expr::Variable(index) = *part
            && let Some(Variable::Ranked { nodes, predicates }) = variables.get(index)
        {
            *part = Expr::Filter(written_out(nodes, variables).into(), predicates.clone());
        }
    });
    whole
}
