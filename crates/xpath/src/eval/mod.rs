//! Evaluation: the syntax tree is compiled for one document, then run a set of nodes at a time.

mod axes;
mod budget;
mod comparand;
mod compare;
mod compile;
mod functions;
mod memo;
mod patterns;
mod routes;
mod sets;
mod strings;
mod table;
mod value;
mod walk;

use std::borrow::Cow;
use std::cell::{OnceCell, RefCell};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ahash::AHashMap;
use budget::Budget;
pub(crate) use budget::MAX_TEXT;
pub use budget::Stopped;
use compile::{Compiler, Op, OpKind};
pub use memo::Memo;
use minview_xml::{Document, NodeId};
use value::Context;
pub use value::Value;

use crate::regex::Regex;
use crate::{Expr, Step, Type, format_number, parse_number};

/// How to evaluate expressions on one document.
#[derive(Clone, Copy, Debug)]
pub struct Evaluation<'a> {
    /// What is queried.
    pub document: &'a Document,
    /// Evaluation stops soon after this is set.
    pub stop: Option<&'a AtomicBool>,
    /// It also stops after about this many nodes have been visited.
    pub max_visits: usize,
    /// The values of [`Expr::Variable`], each in document order.
    pub variables: &'a [Vec<NodeId>],
    /// Node-sets from earlier evaluations on this same document.
    pub memo: Option<&'a Memo>,
}

impl<'a> Evaluation<'a> {
    /// With no limit and nothing known.
    pub fn on(document: &'a Document) -> Self {
        Self {
            document,
            stop: None,
            max_visits: usize::MAX,
            variables: &[],
            memo: None,
        }
    }

    /// The value of `expr` with `node` as context.
    pub fn value(self, expr: &Expr, node: NodeId) -> Result<Value, Stopped> {
        let evaluator = self.start();
        let value = evaluator.value(&self.compiler().compile(expr), Context::of(node));
        evaluator.budget.verdict().map(|()| value)
    }

    /// The nodes that `steps` select from any of `contexts`, which are in document order.
    pub fn follow(self, steps: &[Step], contexts: &[NodeId]) -> Result<Vec<NodeId>, Stopped> {
        let evaluator = self.start();
        let nodes = evaluator
            .follow(&self.compiler().steps(steps), contexts.into(), None)
            .into_owned();
        evaluator.budget.verdict().map(|()| nodes)
    }

    fn compiler(self) -> Compiler<'a> {
        Compiler::new(self.document, self.memo.is_some())
    }

    fn start(self) -> Evaluator<'a> {
        let Self {
            document,
            stop,
            max_visits,
            variables,
            memo,
        } = self;
        Evaluator {
            document,
            variables,
            memo,
            budget: Budget::new(stop, max_visits),
            ids: OnceCell::new(),
            regexes: RefCell::default(),
        }
    }
}

/// Evaluates `expr` with the root node as context, however long it takes.
pub fn evaluate(expr: &Expr, document: &Document) -> Value {
    let evaluation = Evaluation::on(document);
    Evaluator {
        budget: Budget::unlimited(),
        ..evaluation.start()
    }
    .value(
        &evaluation.compiler().compile(expr),
        Context::of(NodeId::ROOT),
    )
}

/// [`Evaluation::follow`], however long it takes.
pub fn follow(steps: &[Step], document: &Document, contexts: &[NodeId]) -> Vec<NodeId> {
    let evaluation = Evaluation::on(document);
    let evaluator = Evaluator {
        budget: Budget::unlimited(),
        ..evaluation.start()
    };
    evaluator
        .follow(&evaluation.compiler().steps(steps), contexts.into(), None)
        .into_owned()
}

/// Each method gives the value of an operation as one type, converting it if need be.
struct Evaluator<'a> {
    document: &'a Document,
    variables: &'a [Vec<NodeId>],
    memo: Option<&'a Memo>,
    budget: Budget<'a>,
    ids: OnceCell<AHashMap<Cow<'a, str>, NodeId>>,
    /// The patterns used of late, which spares a lock for each node.
    regexes: RefCell<Vec<Arc<Regex>>>,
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
        let OpKind::Once(once) = &op.kind else {
            return None;
        };
        Some(
            once.value
                .get_or_init(|| self.value(&once.op, Context::of(NodeId::ROOT))),
        )
    }

    fn boolean(&self, op: &Op, context: Context) -> bool {
        match (op.value_type, &op.kind) {
            (Type::Nodes, _) => self.any_node(op, context, &mut |_| true),
            (Type::Number, _) => self.number(op, context).abs() > 0.0,
            (Type::String, _) => !self.string(op, context).is_empty(),
            (_, OpKind::Or(operands)) => operands
                .iter()
                .any(|operand| self.boolean(operand, context)),
            (_, OpKind::And(operands)) => operands
                .iter()
                .all(|operand| self.boolean(operand, context)),
            (_, OpKind::Compare(compare)) => self.compare(compare, context),
            (_, OpKind::Call(function, arguments)) => {
                self.boolean_call(*function, arguments, context)
            }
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
                rest.iter().fold(first, |left, (operator, right)| {
                    operator.apply(left, self.number(right, context))
                })
            }
            (_, OpKind::Call(function, arguments)) => {
                self.number_call(*function, arguments, context)
            }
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
            (Type::Nodes, _) => self
                .first_node(op, context)
                .map(|node| self.document.string_value(node))
                .unwrap_or_default(),
            (Type::Number, _) => format_number(self.number(op, context)).into(),
            (Type::Boolean, _) => if self.boolean(op, context) {
                "true"
            } else {
                "false"
            }
            .into(),
            (_, OpKind::Literal(text)) => Cow::Borrowed(text),
            (_, OpKind::Table(rows, columns)) => self.table(rows, columns, context).into(),
            (_, OpKind::Call(function, arguments)) => {
                self.string_call(*function, arguments, context)
            }
            _ => if let Some(Value::String(text)) = self.kept(op) {
                text.as_str()
            } else {
                ""
            }
            .into(),
        }
    }

    fn nodes<'o>(&'o self, op: &'o Op, context: Context) -> Cow<'o, [NodeId]> {
        match &op.kind {
            OpKind::Root => vec![NodeId::ROOT].into(),
            OpKind::Context => vec![context.node].into(),
            OpKind::Variable(index) => self
                .variables
                .get(*index)
                .map_or(&[][..], Vec::as_slice)
                .into(),
            OpKind::Path(path) if matches!(path.start.kind, OpKind::Root) => {
                self.follow_from_root(&path.steps).into()
            }
            OpKind::Path(path) => self.follow(&path.steps, self.nodes(&path.start, context), None),
            OpKind::Filter(nodes, predicates) => {
                let mut nodes = self.nodes(nodes, context).into_owned();
                self.filter(predicates, &mut nodes);
                nodes.into()
            }
            OpKind::Union(operands) => {
                let mut all = Gathered::default();
                operands
                    .iter()
                    .for_each(|operand| all.add(&self.nodes(operand, context)));
                all.finish().into()
            }
            OpKind::Call(_, arguments) => self.id(&arguments[0], context).into(),
            _ => if let Some(Value::Nodes(nodes)) = self.kept(op) {
                &nodes[..]
            } else {
                &[]
            }
            .into(),
        }
    }
}

fn in_document_order(mut nodes: Vec<NodeId>) -> Vec<NodeId> {
    // The stable sort merges runs, and these lists are mostly a few sorted runs.
    nodes.sort();
    nodes.dedup();
    nodes
}

/// A union of many lists, which never holds many more nodes than its result.
#[derive(Default)]
struct Gathered {
    nodes: Vec<NodeId>,
    distinct: usize,
}

impl Gathered {
    fn add(&mut self, nodes: &[NodeId]) {
        self.nodes.extend_from_slice(nodes);
        if self.nodes.len() > 4 * self.distinct + (1 << 20) {
            self.nodes = in_document_order(std::mem::take(&mut self.nodes));
            self.distinct = self.nodes.len();
        }
    }

    fn finish(self) -> Vec<NodeId> {
        in_document_order(self.nodes)
    }
}
