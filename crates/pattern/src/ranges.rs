//! The numbers that a pattern confines a value to, as in `row[@t >= 5 and @t < 10]`.

use minview_xpath::{Comparison, Expr, Type, parse_number};

use crate::Pattern;
use crate::values::ValueTest;

/// What the conditions of one node demand of one value.
///
/// A path may have several values, each of which meets one of the ends. So `low` can be above
/// `high`.
#[derive(Clone, Copy, Debug)]
pub struct Range<'a> {
    /// What is compared.
    pub subject: &'a Expr,
    /// Some value is at least this.
    pub low: f64,
    /// Some value is at most this.
    pub high: f64,
    node: usize,
    /// The condition that sets `high`, as it is written.
    end: (Comparison, f64),
}

impl Pattern {
    /// Each value that a condition on the spine compares with a number, in the order of writing.
    pub fn ranges(&self) -> Vec<Range<'_>> {
        let mut ranges: Vec<Range<'_>> = Vec::new();
        for (index, node) in self.nodes.iter().enumerate() {
            let conditions = node.split_predicates().1.iter().flat_map(Expr::conjuncts);
            for (subject, comparison, number) in conditions.filter_map(bound) {
                let known = ranges
                    .iter()
                    .position(|range| range.node == index && range.subject == subject);
                let range = match known {
                    Some(known) => &mut ranges[known],
                    None => ranges.push_mut(Range::open(subject, index)),
                };
                range.confine(comparison, number);
            }
        }
        ranges
    }

    /// Two patterns whose union is this one: the part up to the end of `other`, and the part
    /// after it. `own` is one of its [ranges](Self::ranges).
    ///
    /// `row[@t >= 2 and @t < 8]`, split at the end of `row[@t < 5]`, gains `[@t < 5]` in one part
    /// and `[@t >= 5]` in the other. No node is lost, as `own` shows that `@t` is a number.
    pub fn split(&self, own: &Range<'_>, other: &Range<'_>) -> [Self; 2] {
        let (within, number) = other.end;
        let beyond = match within {
            Comparison::Less => Comparison::GreaterOrEqual,
            _ => Comparison::Greater,
        };
        [within, beyond].map(|comparison| {
            let mut part = self.clone();
            let condition = own
                .subject
                .clone()
                .compare(comparison, Expr::number(number));
            part.nodes[own.node] = part.nodes[own.node].filtered(condition);
            part
        })
    }
}

impl<'a> Range<'a> {
    /// Whether it is more than one number.
    pub fn is_wide(&self) -> bool {
        self.low < self.high
    }

    fn open(subject: &'a Expr, node: usize) -> Self {
        Self {
            subject,
            low: f64::NEG_INFINITY,
            high: f64::INFINITY,
            node,
            end: (Comparison::LessOrEqual, f64::INFINITY),
        }
    }

    fn confine(&mut self, comparison: Comparison, number: f64) {
        let (low, high) = match comparison {
            Comparison::Equal => (number, number),
            Comparison::Greater => (number.next_up(), f64::INFINITY),
            Comparison::GreaterOrEqual => (number, f64::INFINITY),
            Comparison::Less => (f64::NEG_INFINITY, number.next_down()),
            Comparison::LessOrEqual => (f64::NEG_INFINITY, number),
            Comparison::NotEqual => (f64::NEG_INFINITY, f64::INFINITY),
        };
        self.low = self.low.max(low);
        if high < self.high {
            self.high = high;
            self.end = match comparison {
                Comparison::Less => (Comparison::Less, number),
                _ => (Comparison::LessOrEqual, number),
            };
        }
    }
}

/// A condition as `subject <comparison> number`, if only a subject that is a number can meet it.
fn bound(condition: &Expr) -> Option<(&Expr, Comparison, f64)> {
    let Expr::Compare(left, comparison, right) = condition else {
        return None;
    };
    let as_written = |subject: &Expr, comparison, constant| {
        let (comparison, number) = match ValueTest::new(comparison, constant)? {
            ValueTest::Is(text) => (Comparison::Equal, parse_number(&text)),
            ValueTest::Number(Comparison::NotEqual, _) | ValueTest::IsNot(_) => return None,
            ValueTest::Number(comparison, number) => (comparison, number),
        };
        (subject.value_type() != Type::Boolean && !number.is_nan()).then_some((comparison, number))
    };
    match as_written(left, *comparison, right) {
        Some((comparison, number)) => Some((left, comparison, number)),
        None => as_written(right, comparison.flipped(), left)
            .map(|(comparison, number)| (&**right, comparison, number)),
    }
}
