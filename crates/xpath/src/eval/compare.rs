//! Comparisons. The right side is gathered into a form that answers each value of the left in one
//! probe, so a join costs the sum of its sides and not their product.

use minview_xml::NodeId;

use super::comparand::Comparand;
use super::compile::{CompareOp, OpKind};
use super::{Context, Evaluator};
use crate::{Type, parse_number};

impl Evaluator<'_> {
    pub(super) fn compare(&self, op: &CompareOp, context: Context) -> bool {
        let CompareOp {
            left,
            comparison,
            right,
            ..
        } = op;
        let has = |wanted| left.value_type == wanted || right.value_type == wanted;
        if has(Type::Boolean) {
            let as_booleans = comparison.is_equality() || has(Type::Nodes);
            let side = |op| {
                if as_booleans {
                    u8::from(self.boolean(op, context)).into()
                } else {
                    self.number(op, context)
                }
            };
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
                !self.budget.allows(1)
                    || right.admits_string(*comparison, &self.document.string_value(node))
            }),
            Type::String => right.admits_string(*comparison, &self.string(left, context)),
            Type::Number | Type::Boolean => {
                right.admits_number(*comparison, self.number(left, context))
            }
        }
    }

    /// The test on each node of the left side, where no context changes the right and it is no
    /// boolean.
    pub(super) fn comparing(&self, op: &CompareOp) -> impl Fn(NodeId) -> bool {
        let right = self.kept_comparand(op);
        move |node| {
            right.is_some_and(|right| {
                right.admits_string(op.comparison, &self.document.string_value(node))
            })
        }
    }

    fn kept_comparand<'o>(&self, op: &'o CompareOp) -> Option<&'o Comparand<'static>> {
        Some(
            op.kept_right
                .as_ref()?
                .get_or_init(|| self.comparand(op, Context::of(NodeId::ROOT)).into_owned()),
        )
    }

    fn comparand<'o>(&'o self, compare: &'o CompareOp, context: Context) -> Comparand<'o> {
        let op = &compare.right;
        let as_numbers = !compare.comparison.is_equality()
            || [&compare.left, op]
                .iter()
                .any(|side| side.value_type == Type::Number);
        if let OpKind::AnyOf(keys) = &op.kind {
            return Comparand::any_of(keys, as_numbers);
        }
        if op.value_type != Type::Nodes {
            return if as_numbers {
                Comparand::Number(self.number(op, context))
            } else {
                Comparand::String(self.string(op, context))
            };
        }
        let nodes = self.nodes(op, context);
        let values = nodes
            .iter()
            .take_while(|_| self.budget.allows(1))
            .map(|&node| self.document.string_value(node));
        match nodes[..] {
            _ if as_numbers => Comparand::numbers(values.map(|text| parse_number(&text))),
            [only] => Comparand::String(self.document.string_value(only)),
            _ => Comparand::Strings(self.while_allowed(values).collect()),
        }
    }
}
