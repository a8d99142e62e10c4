//! Syntax trees with their constants taken out.

use std::hash::Hash;
use std::sync::LazyLock;

use minview_xpath::{Expr, Function};

static HASHER: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);

/// A hash that stays the same for the life of the process. Clients cannot predict it.
pub(crate) fn digest(value: impl Hash) -> u64 {
    HASHER.hash_one(value)
}

/// A hash that is the same for expressions which differ only in their constants.
///
/// A list of alternatives has the same shape at any length, so `@id = 'a' or @id = 'b'` has that of
/// `@id = 'c'`.
pub(crate) fn shape_of(expr: &Expr) -> u64 {
    let mut shape = expr.clone();
    shape.rewrite(&mut |part| {
        if is_constant(part) {
            *part = Expr::number(0.0);
        } else if let Expr::Or(alternatives) = part {
            alternatives.dedup();
            if let [only] = &mut alternatives[..] {
                *part = std::mem::replace(only, Expr::number(0.0));
            }
        }
    });
    digest(shape)
}

/// Whether there is a constant anywhere in it.
pub(crate) fn has_constant(expr: &Expr) -> bool {
    expr.any(&mut |part| matches!(part, Expr::Literal(_) | Expr::Number(_)))
}

/// Whether it is one of the forms that the value of a variable is written in.
fn is_constant(expr: &Expr) -> bool {
    match expr {
        Expr::Literal(_) | Expr::Number(_) => true,
        Expr::Negate(_) | Expr::Arithmetic(..) | Expr::Call(Function::Concat, _) => {
            expr.operands().all(is_constant)
        }
        _ => false,
    }
}
