//! Comparisons. The right side is gathered into a form that answers each value of the left in one probe, so a join
//! costs the sum of its sides and not their product.

use std::borrow::Cow;

use ahash::AHashSet;

use super::compile::{CompareOp, Op};
use super::{Context, Evaluator};
use crate::{Comparison, Type, parse_number};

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

impl Comparand<'_> {
    fn into_owned(self) -> Comparand<'static> {
        match self {
            Self::Number(number) => Comparand::Number(number),
            Self::String(text) => Comparand::String(text.into_owned().into()),
            Self::Numbers { sorted, has_nan } => Comparand::Numbers { sorted, has_nan },
            Self::Strings(texts) => {
                Comparand::Strings(texts.into_iter().map(|text| text.into_owned().into()).collect())
            }
        }
    }

    fn admits_string(&self, comparison: Comparison, left: &str) -> bool {
        match self {
            Self::String(right) => comparison.holds(left, right),
            Self::Strings(right) if comparison == Comparison::Equal => right.contains(left),
            Self::Strings(right) => right.iter().any(|right| right != left),
            Self::Number(_) | Self::Numbers { .. } => self.admits_number(comparison, parse_number(left)),
        }
    }

    fn admits_number(&self, comparison: Comparison, left: f64) -> bool {
        match self {
            Self::Number(right) => comparison.holds(&left, right),
            Self::Numbers { sorted, .. } if comparison == Comparison::Equal => {
                sorted.get(sorted.partition_point(|&right| right < left)) == Some(&left)
            }
            Self::Numbers { sorted, has_nan } => {
                let extremes = [sorted.first(), sorted.last(), has_nan.then_some(&f64::NAN)];
                extremes.into_iter().flatten().any(|right| comparison.holds(&left, right))
            }
            Self::String(_) | Self::Strings(_) => false,
        }
    }
}

impl Evaluator<'_> {
    pub(super) fn compare(&self, op: &CompareOp, context: Context) -> bool {
        let CompareOp { left, comparison, right, kept_right } = op;
        let has = |wanted| left.value_type == wanted || right.value_type == wanted;
        if has(Type::Boolean) {
            let as_booleans = comparison.is_equality() || has(Type::Nodes);
            let side =
                |op| if as_booleans { u8::from(self.boolean(op, context)).into() } else { self.number(op, context) };
            return comparison.holds(&side(left), &side(right));
        }
        let as_numbers = !comparison.is_equality() || has(Type::Number);
        let fresh;
        let right = if let Some(kept) = kept_right {
            kept.get_or_init(|| self.comparand(right, as_numbers, context).into_owned())
        } else {
            fresh = self.comparand(right, as_numbers, context);
            &fresh
        };
        match left.value_type {
            Type::Nodes => self.any_node(left, context, &mut |node| {
                right.admits_string(*comparison, &self.document.string_value(node))
            }),
            Type::String => right.admits_string(*comparison, &self.string(left, context)),
            Type::Number | Type::Boolean => right.admits_number(*comparison, self.number(left, context)),
        }
    }

    fn comparand<'o>(&'o self, op: &'o Op, as_numbers: bool, context: Context) -> Comparand<'o> {
        if op.value_type != Type::Nodes {
            return if as_numbers {
                Comparand::Number(self.number(op, context))
            } else {
                Comparand::String(self.string(op, context))
            };
        }
        let nodes = self.nodes(op, context);
        let values = nodes.iter().map(|&node| self.document.string_value(node));
        match nodes[..] {
            _ if as_numbers => {
                let mut sorted: Vec<f64> = values.map(|text| parse_number(&text)).filter(|n| !n.is_nan()).collect();
                sorted.sort_unstable_by(f64::total_cmp);
                Comparand::Numbers { has_nan: sorted.len() < nodes.len(), sorted }
            }
            [only] => Comparand::String(self.document.string_value(only)),
            _ => Comparand::Strings(values.collect()),
        }
    }
}
