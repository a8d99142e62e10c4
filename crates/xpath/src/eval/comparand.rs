//! The right side of a comparison, in a form that answers each value of the left in one probe.

use std::borrow::Cow;

use ahash::AHashSet;

use crate::{Comparison, Value, parse_number};

/// The values of a comparison's right side, as the type that they are compared in.
pub(super) enum Comparand<'a> {
    Number(f64),
    String(Cow<'a, str>),
    /// Sorted, without NaN.
    Numbers {
        sorted: Vec<f64>,
        has_nan: bool,
    },
    Strings(AHashSet<Cow<'a, str>>),
}

impl<'a> Comparand<'a> {
    pub(super) fn numbers(numbers: impl Iterator<Item = f64>) -> Self {
        let mut sorted: Vec<f64> = numbers.collect();
        let count = sorted.len();
        sorted.retain(|number| !number.is_nan());
        sorted.sort_unstable_by(f64::total_cmp);
        Self::Numbers {
            has_nan: sorted.len() < count,
            sorted,
        }
    }

    /// `keys` are all strings or all numbers.
    pub(super) fn any_of(keys: &'a [Value], as_numbers: bool) -> Self {
        let text = |key: &'a Value| match key {
            Value::String(text) => text.as_str(),
            _ => "",
        };
        let number = |key: &'a Value| match key {
            Value::Number(number) => *number,
            other => parse_number(text(other)),
        };
        if as_numbers {
            Self::numbers(keys.iter().map(number))
        } else {
            Self::Strings(keys.iter().map(|key| text(key).into()).collect())
        }
    }

    pub(super) fn into_owned(self) -> Comparand<'static> {
        match self {
            Self::Number(number) => Comparand::Number(number),
            Self::String(text) => Comparand::String(text.into_owned().into()),
            Self::Numbers { sorted, has_nan } => Comparand::Numbers { sorted, has_nan },
            Self::Strings(texts) => Comparand::Strings(
                texts
                    .into_iter()
                    .map(|text| text.into_owned().into())
                    .collect(),
            ),
        }
    }

    pub(super) fn admits_string(&self, comparison: Comparison, left: &str) -> bool {
        match self {
            Self::String(right) => comparison.holds(left, right),
            Self::Strings(right) if comparison == Comparison::Equal => right.contains(left),
            Self::Strings(right) => right.iter().any(|right| right != left),
            Self::Number(_) | Self::Numbers { .. } => {
                self.admits_number(comparison, parse_number(left))
            }
        }
    }

    pub(super) fn admits_number(&self, comparison: Comparison, left: f64) -> bool {
        match self {
            Self::Number(right) => comparison.holds(&left, right),
            Self::Numbers { sorted, .. } if comparison == Comparison::Equal => {
                sorted.get(sorted.partition_point(|&right| right < left)) == Some(&left)
            }
            Self::Numbers { sorted, has_nan } => {
                let extremes = [sorted.first(), sorted.last(), has_nan.then_some(&f64::NAN)];
                extremes
                    .into_iter()
                    .flatten()
                    .any(|right| comparison.holds(&left, right))
            }
            Self::String(_) | Self::Strings(_) => false,
        }
    }
}
