//! Finding a variable's nodes by a path from the root, which can use the excerpt's index.
//!
//! With the view `//item[@price > 10]`, the query `//item[@price > 10][@id = '7']/name` has the
//! lookup `//item[@price > 10][@id = '7']`. The view contains that, so each true answer is held
//! whole. A whole node has all that its predicates read, so those that the lookup finds are true
//! answers. Shells are passed over.
//!
//! Copies have no path from the root. There the lookup is the last step at any depth, and those of
//! its finds count that are in the view.

use minview_pattern::{Edge, Node, Pattern};
use minview_xpath::{Expr, Path, Start, Step};

/// What one use of a variable needs of it.
#[derive(Clone, Debug)]
pub(crate) struct Lookup {
    pub(crate) path: Expr,
    /// The step that picks the same nodes from all of the variable's.
    filter: Option<Step>,
}

impl Lookup {
    /// The lookup for the nodes of `path`, if its only predicates are on its last node and read
    /// nothing outside that node.
    pub(super) fn of(path: &[Node], filter: Option<Step>, is_placed: bool) -> Option<Self> {
        let (last, above) = path.split_last()?;
        let is_decided_by_last = last.predicates().iter().all(Expr::is_local)
            && above.iter().all(|node| node.predicates().is_empty());
        let mut at_any_depth = [last.clone()];
        at_any_depth[0].edge = Edge::Descendant;
        let path = if is_placed { path } else { &at_any_depth };
        is_decided_by_last.then(|| Self {
            path: Expr::absolute(Pattern::steps(path)),
            filter,
        })
    }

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
