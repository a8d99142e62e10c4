//! Comparisons. The right side is gathered into a form that answers each value of the left in one probe, so a join
//! costs the sum of its sides and not their product.

use std::borrow::Cow;

use ahash::AHashSet;
use minview_xml::NodeId;

use super::compile::CompareOp;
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
        let CompareOp { left, comparison, right, .. } = op;
        let has = |wanted| left.value_type == wanted || right.value_type == wanted;
        if has(Type::Boolean) {
            let as_booleans = comparison.is_equality() || has(Type::Nodes);
            let side =
                |op| if as_booleans { u8::from(self.boolean(op, context)).into() } else { self.number(op, context) };
            return comparison.holds(&side(left), &side(right));
        }

        let fresh;
        let right = if let Some(kept) = self.kept_comparand(op) {
            kept
        } else {
            fresh = self.comparand(op, context);
            &fresh
        };
        match left.value_type {
            Type::Nodes => self.any_node(left, context, &mut |node| {
                !self.budget.allows(1) || right.admits_string(*comparison, &self.document.string_value(node))
            }),
            Type::String => right.admits_string(*comparison, &self.string(left, context)),
            Type::Number | Type::Boolean => right.admits_number(*comparison, self.number(left, context)),
        }
    }

    /// The test on each node of the left side, where no context changes the right and it is no boolean.
    pub(super) fn comparing(&self, op: &CompareOp) -> impl Fn(NodeId) -> bool {
        let right = self.kept_comparand(op);
        move |node| right.is_some_and(|right| right.admits_string(op.comparison, &self.document.string_value(node)))
    }

    fn kept_comparand<'o>(&self, op: &'o CompareOp) -> Option<&'o Comparand<'static>> {
        Some(op.kept_right.as_ref()?.get_or_init(|| self.comparand(op, Context::of(NodeId::ROOT)).into_owned()))
    }

    fn comparand<'o>(&'o self, compare: &'o CompareOp, context: Context) -> Comparand<'o> {
        let op = &compare.right;
        let as_numbers =
            !compare.comparison.is_equality() || [&compare.left, op].iter().any(|side| side.value_type == Type::Number);
        if op.value_type != Type::Nodes {
            return if as_numbers {
                Comparand::Number(self.number(op, context))
            } else {
                Comparand::String(self.string(op, context))
            };
        }
        let nodes = self.nodes(op, context);
        let values = nodes.iter().take_while(|_| self.budget.allows(1)).map(|&node| self.document.string_value(node));
        match nodes[..] {
            _ if as_numbers => {
                let mut sorted: Vec<f64> = values.map(|text| parse_number(&text)).filter(|n| !n.is_nan()).collect();
                sorted.sort_unstable_by(f64::total_cmp);
                Comparand::Numbers { has_nan: sorted.len() < nodes.len(), sorted }
            }
            [only] => Comparand::String(self.document.string_value(only)),
            _ => Comparand::Strings(self.while_allowed(values).collect()),
        }
    }
}
