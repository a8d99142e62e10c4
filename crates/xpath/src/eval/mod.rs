//! Evaluation: the syntax tree is compiled for one document, then run a set of nodes at a time.

mod axes;
mod compare;
mod compile;
mod functions;
mod steps;

use std::borrow::Cow;
use std::cell::OnceCell;

use ahash::AHashMap;
use compile::{Compiler, Op, OpKind};
use minview_xml::{Document, NodeId};

use crate::{Expr, Step, Type, format_number, parse_number};

/// The value of an expression.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum Value {
    /// In document order, each once.
    Nodes(Vec<NodeId>),
    Number(f64),
    String(String),
    Boolean(bool),
}

impl Value {
    /// The nodes, of which a scalar has none.
    pub fn into_nodes(self) -> Vec<NodeId> {
        if let Self::Nodes(nodes) = self { nodes } else { Vec::new() }
    }
}

/// Evaluates `expr` with the root node as context.
pub fn evaluate(expr: &Expr, document: &Document) -> Value {
    evaluate_at(expr, document, NodeId::ROOT)
}

/// Evaluates `expr` with `node` as context.
pub fn evaluate_at(expr: &Expr, document: &Document, node: NodeId) -> Value {
    let op = Compiler::new(document).compile(expr);
    Evaluator { document, ids: OnceCell::new() }.value(&op, Context::of(node))
}

/// The nodes that `steps` select from any of `contexts`, which are in document order.
pub fn follow(steps: &[Step], document: &Document, contexts: &[NodeId]) -> Vec<NodeId> {
    let steps = Compiler::new(document).steps(steps);
    Evaluator { document, ids: OnceCell::new() }.follow(&steps, contexts.into()).into_owned()
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Context {
    node: NodeId,
    position: usize,
    size: usize,
}

impl Context {
    fn of(node: NodeId) -> Self {
        Self { node, position: 1, size: 1 }
    }
}

/// Each method gives the value of an operation as one type, converting it if need be.
struct Evaluator<'a> {
    document: &'a Document,
    ids: OnceCell<AHashMap<Cow<'a, str>, NodeId>>,
}

impl Evaluator<'_> {
    fn value(&self, op: &Op, context: Context) -> Value {
        match op.value_type {
            Type::Nodes => Value::Nodes(self.nodes(op, context).into_owned()),
            Type::Number => Value::Number(self.number(op, context)),
            Type::String => Value::String(self.string(op, context).into_owned()),
            Type::Boolean => Value::Boolean(self.boolean(op, context)),
        }
    }

    /// The value of a [`OpKind::Once`].
    fn kept<'o>(&self, op: &'o Op) -> Option<&'o Value> {
        let OpKind::Once(once) = &op.kind else { return None };
        Some(once.value.get_or_init(|| self.value(&once.op, Context::of(NodeId::ROOT))))
    }

    fn boolean(&self, op: &Op, context: Context) -> bool {
        match (op.value_type, &op.kind) {
            (Type::Nodes, _) => self.any_node(op, context, &mut |_| true),
            (Type::Number, _) => self.number(op, context).abs() > 0.0,
            (Type::String, _) => !self.string(op, context).is_empty(),
            (_, OpKind::Or(operands)) => operands.iter().any(|operand| self.boolean(operand, context)),
            (_, OpKind::And(operands)) => operands.iter().all(|operand| self.boolean(operand, context)),
            (_, OpKind::Compare(compare)) => self.compare(compare, context),
            (_, OpKind::Call(function, arguments)) => self.boolean_call(*function, arguments, context),
            _ => self.kept(op) == Some(&Value::Boolean(true)),
        }
    }

    fn number(&self, op: &Op, context: Context) -> f64 {
        match (op.value_type, &op.kind) {
            (Type::Nodes | Type::String, _) => parse_number(&self.string(op, context)),
            (Type::Boolean, _) => u8::from(self.boolean(op, context)).into(),
            (_, OpKind::Number(number)) => *number,
            (_, OpKind::Negate(operand)) => -self.number(operand, context),
            (_, OpKind::Arithmetic(first, rest)) => {
                let first = self.number(first, context);
                rest.iter().fold(first, |left, (operator, right)| operator.apply(left, self.number(right, context)))
            }
            (_, OpKind::Call(function, arguments)) => self.number_call(*function, arguments, context),
            _ => {
                if let Some(Value::Number(number)) = self.kept(op) {
                    *number
                } else {
                    f64::NAN
                }
            }
        }
    }

    fn string<'o>(&'o self, op: &'o Op, context: Context) -> Cow<'o, str> {
        match (op.value_type, &op.kind) {
            (Type::Nodes, _) => {
                self.first_node(op, context).map(|node| self.document.string_value(node)).unwrap_or_default()
            }
            (Type::Number, _) => format_number(self.number(op, context)).into(),
            (Type::Boolean, _) => if self.boolean(op, context) { "true" } else { "false" }.into(),
            (_, OpKind::Literal(text)) => Cow::Borrowed(text),
            (_, OpKind::Call(function, arguments)) => self.string_call(*function, arguments, context),
            _ => if let Some(Value::String(text)) = self.kept(op) { text.as_str() } else { "" }.into(),
        }
    }

    fn nodes<'o>(&self, op: &'o Op, context: Context) -> Cow<'o, [NodeId]> {
        match &op.kind {
            OpKind::Root => vec![NodeId::ROOT].into(),
            OpKind::Context => vec![context.node].into(),
            OpKind::Path(path) => self.follow(&path.steps, self.nodes(&path.start, context)),
            OpKind::Filter(nodes, predicates) => {
                let mut nodes = self.nodes(nodes, context).into_owned();
                self.filter(predicates, &mut nodes);
                nodes.into()
            }
            OpKind::Union(operands) => {
                let mut all = Vec::new();
                operands.iter().for_each(|operand| all.extend_from_slice(&self.nodes(operand, context)));
                in_document_order(all).into()
            }
            OpKind::Call(_, arguments) => self.id(&arguments[0], context).into(),
            _ => if let Some(Value::Nodes(nodes)) = self.kept(op) { &nodes[..] } else { &[] }.into(),
        }
    }
}

fn in_document_order(mut nodes: Vec<NodeId>) -> Vec<NodeId> {
    // The stable sort merges runs, and these lists are mostly a few sorted runs.
    nodes.sort();
    nodes.dedup();
    nodes
}
