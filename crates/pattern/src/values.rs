//! Comparisons of one string value with a constant, under XPath 1.0's rules.

use std::sync::Arc;

use minview_xpath::{Comparison, Expr, Number, parse_number};

/// `= '10'` and `= 10` are different tests, and any test but `!=` fails on a value that is no
/// number.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ValueTest {
    Is(Arc<str>),
    IsNot(Arc<str>),
    Number(Comparison, f64),
}

impl ValueTest {
    /// The test `. <comparison> constant`, if `constant` is one.
    pub(crate) fn new(comparison: Comparison, constant: &Expr) -> Option<Self> {
        Some(match (comparison, constant) {
            (Comparison::Equal, Expr::Literal(text)) => Self::Is(text.clone()),
            (Comparison::NotEqual, Expr::Literal(text)) => Self::IsNot(text.clone()),
            (_, Expr::Literal(text)) => Self::Number(comparison, parse_number(text)),
            (_, Expr::Number(Number(number))) => Self::Number(comparison, *number),
            (_, Expr::Negate(negated)) => match **negated {
                Expr::Number(Number(number)) => Self::Number(comparison, -number),
                _ => return None,
            },
            _ => return None,
        })
    }

    pub(crate) fn implies(&self, other: &Self) -> bool {
        self.never_with(other, false)
    }

    pub(crate) fn excludes(&self, other: &Self) -> bool {
        self.never_with(other, true)
    }

    /// Whether no value passes this test and gets `verdict` from the other.
    fn never_with(&self, other: &Self, verdict: bool) -> bool {
        match (self, other, verdict) {
            (Self::Is(value), _, _) => other.passes(value) != verdict,
            (_, Self::Is(value), true) | (_, Self::IsNot(value), false) => !self.passes(value),
            (Self::Number(ours, a), Self::Number(theirs, b), _) => {
                // Both verdicts are constant between these points.
                let mut points = [a, b]
                    .into_iter()
                    .flat_map(|&n| [n.next_down(), n, n.next_up()])
                    .chain([f64::NAN]);
                !points.any(|point| ours.holds(&point, a) && theirs.holds(&point, b) == verdict)
            }
            _ => false,
        }
    }

    fn passes(&self, value: &str) -> bool {
        match self {
            Self::Is(text) => **text == *value,
            Self::IsNot(text) => **text != *value,
            Self::Number(comparison, number) => comparison.holds(&parse_number(value), number),
        }
    }
}

/// Whether `a <ours> b` implies `a <theirs> b` for any two nodes. `=` compares strings, so it
/// implies no order.
pub(crate) fn join_implies(ours: Comparison, theirs: Comparison) -> bool {
    use Comparison::*;
    ours == theirs
        || matches!(
            (ours, theirs),
            (Less, LessOrEqual | NotEqual) | (Greater, GreaterOrEqual | NotEqual)
        )
}
