//! Finding a variable's nodes by a path from the root, which can use the excerpt's index.
//!
//! With the view `//item[@price > 10]`, the query `//item[@price > 10][@id = '7']/name` has the
//! lookup `//item[@price > 10][@id = '7']`. The view contains that, so each true answer is held
//! whole. A whole node has all that its predicates read, so those that the lookup finds are true
//! answers. Shells are passed over.

use minview_xpath::{Expr, Path, Start, Step};

/// What one use of a variable needs of it.
#[derive(Clone, Debug)]
pub(crate) struct Lookup {
    pub(crate) path: Expr,
    /// The step that picks the same nodes from all of the variable's.
    pub(super) filter: Option<Step>,
}

impl Lookup {
    /// Takes the filter out of `expr`. This must be the only lookup of `variable`, so that all its
    /// nodes have passed already.
    pub(crate) fn remove_filter(&self, expr: &mut Expr, variable: usize) {
        if let Expr::Path(Path {
            start: Start::Nodes(start),
            steps,
        }) = expr
            && **start == Expr::Variable(variable)
            && steps.first() == self.filter.as_ref()
        {
            *expr = Expr::Variable(variable).then(std::mem::take(steps).into_iter().skip(1));
            return;
        }
        for operand in expr.operands_mut() {
            self.remove_filter(operand, variable);
        }
    }
}
