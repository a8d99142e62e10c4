//! From the syntax tree to operations on one document, with every choice that can be made ahead
//! made once.

use std::cell::{Cell, OnceCell, RefCell};
use std::sync::Arc;

use ahash::AHashMap;
use minview_xml::{Document, Kind, NameFilter, NodeId};

use super::Context;
use super::comparand::Comparand;
use crate::{
    Axis, Comparison, Expr, Function, NameTest, Operator, Path, Start, Step, Test, Type, Value,
};

pub(super) struct Op {
    pub(super) value_type: Type,
    pub(super) kind: OpKind,
}

pub(super) enum OpKind {
    Or(Vec<Op>),
    And(Vec<Op>),
    Compare(Box<CompareOp>),
    Arithmetic(Box<Op>, Vec<(Operator, Op)>),
    Negate(Box<Op>),
    Union(Vec<Op>),
    Root,
    Context,
    Variable(usize),
    Path(Box<PathOp>),
    Filter(Box<Op>, Vec<Predicate>),
    Literal(Arc<str>),
    Number(f64),
    /// A missing argument that stands for the context node is filled in.
    Call(Function, Vec<Op>),
    Table(Box<Op>, Vec<Op>),
    /// Constants of one type, as the right side of a comparison that holds if it does for any.
    AnyOf(Vec<Value>),
    Once(Box<Once>),
}

/// A part of a predicate that no context changes, so it is evaluated once.
pub(super) struct Once {
    pub(super) op: Op,
    pub(super) value: OnceCell<Value>,
}

pub(super) struct CompareOp {
    pub(super) left: Op,
    pub(super) comparison: Comparison,
    pub(super) right: Op,
    /// Present where no context changes the right side.
    pub(super) kept_right: Option<OnceCell<Comparand<'static>>>,
}

pub(super) struct PathOp {
    pub(super) start: Op,
    pub(super) steps: Vec<StepOp>,
    /// How many of the last steps can be walked depth first, from one node, and reach no node
    /// twice.
    pub(super) walkable: usize,
    /// Whether that is all of them, and the walk is in document order.
    pub(super) walks_in_order: bool,
}

pub(super) struct StepOp {
    pub(super) axis: Axis,
    pub(super) test: TestOp,
    /// The predicates before the first positional one.
    pub(super) conditions: Vec<Predicate>,
    pub(super) positional: Vec<Predicate>,
    /// The step as the memo knows it, if there is one.
    pub(super) source: Option<Step>,
    /// How many nodes it was taken from one by one, and all the nodes that it could lead to.
    pub(super) walks: Cell<usize>,
    pub(super) listed: OnceCell<Vec<NodeId>>,
}

impl StepOp {
    /// How many times its nodes are narrowed: once for each condition, or just once where positions
    /// tie them together.
    pub(super) fn stages(&self) -> usize {
        if self.positional.is_empty() {
            self.conditions.len()
        } else {
            1
        }
    }
}

impl Op {
    /// Its steps, if it is a path from the context node.
    pub(super) fn steps_from_context(&self) -> Option<&[StepOp]> {
        match &self.kind {
            OpKind::Context => Some(&[]),
            OpKind::Path(path) if matches!(path.start.kind, OpKind::Context) => Some(&path.steps),
            _ => None,
        }
    }
}

#[derive(PartialEq)]
pub(super) enum TestOp {
    Node,
    Kind(Kind),
    Named(Kind, NameFilter),
    Prefix(NameTest),
}

pub(super) struct Predicate {
    pub(super) op: Op,
    /// Kept where nested predicates could come back to a node, which would take exponential time.
    pub(super) verdicts: Option<RefCell<AHashMap<Context, bool>>>,
}

pub(super) struct Compiler<'a> {
    document: &'a Document,
    /// How many predicates the current expression is inside.
    nesting: usize,
    has_memo: bool,
}

/// A depth-first walk recurses once for each step.
const MAX_WALK: usize = 8;

impl<'a> Compiler<'a> {
    pub(super) fn new(document: &'a Document, has_memo: bool) -> Self {
        Self {
            document,
            nesting: 0,
            has_memo,
        }
    }

    pub(super) fn compile(&mut self, expr: &Expr) -> Op {
        let value_type = expr.value_type();
        if self.nesting > 0
            && !matches!(expr, Expr::Literal(_) | Expr::Number(_))
            && expr.is_context_free()
        {
            let once = Once {
                op: Self::new(self.document, self.has_memo).compile(expr),
                value: OnceCell::new(),
            };
            return Op {
                value_type,
                kind: OpKind::Once(once.into()),
            };
        }
        let kind = match expr {
            Expr::Or(operands) => self.alternatives(operands),
            Expr::And(operands) => OpKind::And(self.all(operands)),
            Expr::Union(operands) => OpKind::Union(self.all(operands)),
            Expr::Compare(left, comparison, right) => self.comparison(left, *comparison, right),
            Expr::Arithmetic(first, rest) => {
                let rest = rest
                    .iter()
                    .map(|(operator, operand)| (*operator, self.compile(operand)))
                    .collect();
                OpKind::Arithmetic(self.compile(first).into(), rest)
            }
            Expr::Negate(operand) => OpKind::Negate(self.compile(operand).into()),
            Expr::Path(path) => self.path(path),
            Expr::Filter(nodes, predicates) => {
                OpKind::Filter(self.compile(nodes).into(), self.predicates(predicates))
            }
            Expr::Literal(text) => OpKind::Literal(text.clone()),
            Expr::Number(number) => OpKind::Number(number.0),
            Expr::Variable(index) => OpKind::Variable(*index),
            Expr::Call(function, arguments)
                if arguments.is_empty() && function.defaults_to_context() =>
            {
                OpKind::Call(*function, vec![nodes(OpKind::Context)])
            }
            Expr::Call(function, arguments) => OpKind::Call(*function, self.all(arguments)),
            Expr::Table(rows, columns) => {
                let rows = self.compile(rows);
                self.nesting += 1;
                let columns = self.all(columns);
                self.nesting -= 1;
                OpKind::Table(rows.into(), columns)
            }
        };
        Op { value_type, kind }
    }

    fn all(&mut self, operands: &[Expr]) -> Vec<Op> {
        operands
            .iter()
            .map(|operand| self.compile(operand))
            .collect()
    }

    /// The operands of an `or`. A run such as `@id = 'a' or @id = 'b'` becomes one comparison with
    /// a set, so its left side is evaluated once and an index can be probed for each key.
    fn alternatives(&mut self, operands: &[Expr]) -> OpKind {
        let same_key = |a: &Expr, b: &Expr| {
            let sides = key_test(a).zip(key_test(b));
            sides.is_some_and(|(a, b)| a.0 == b.0 && a.1.value_type() == b.1.value_type())
        };
        let compile_run = |run: &[Expr]| match key_test(&run[0]) {
            Some((left, first)) if run.len() > 1 => {
                let keys = run.iter().filter_map(key_test);
                let keys = keys.map(|(_, key)| super::evaluate(key, self.document));
                let right = Op {
                    value_type: first.value_type(),
                    kind: OpKind::AnyOf(keys.collect()),
                };
                let compare = CompareOp {
                    left: self.compile(left),
                    comparison: Comparison::Equal,
                    right,
                    kept_right: Some(OnceCell::new()),
                };
                Op {
                    value_type: Type::Boolean,
                    kind: OpKind::Compare(compare.into()),
                }
            }
            _ => self.compile(&run[0]),
        };
        let runs: Vec<Op> = operands.chunk_by(same_key).map(compile_run).collect();
        <[Op; 1]>::try_from(runs).map_or_else(OpKind::Or, |[only]| only.kind)
    }

    /// The right side is the one that is gathered and probed, so it should be constant, or failing
    /// that a scalar.
    fn comparison(&mut self, left: &Expr, comparison: Comparison, right: &Expr) -> OpKind {
        let suits = |side: &Expr| (side.is_context_free(), side.value_type() != Type::Nodes);
        let (left, comparison, right) = if suits(left) > suits(right) {
            (right, comparison.flipped(), left)
        } else {
            (left, comparison, right)
        };
        let kept_right = right.is_context_free().then(OnceCell::new);
        OpKind::Compare(
            CompareOp {
                left: self.compile(left),
                comparison,
                right: self.compile(right),
                kept_right,
            }
            .into(),
        )
    }

    fn path(&mut self, path: &Path) -> OpKind {
        let start = match &path.start {
            Start::Root => nodes(OpKind::Root),
            Start::Context => nodes(OpKind::Context),
            Start::Nodes(start) => self.compile(start),
        };
        let steps = self.steps(&path.steps);
        if steps.is_empty() {
            return start.kind;
        }
        let is_short =
            |step: &&StepOp| matches!(step.axis, Axis::Child | Axis::Attribute | Axis::Itself);
        let short_tail = steps.iter().rev().take_while(is_short).count();
        let from_one_node = matches!(start.kind, OpKind::Root | OpKind::Context);
        let walkable = if from_one_node && short_tail + 1 >= steps.len() {
            steps.len()
        } else {
            short_tail
        }
        .min(MAX_WALK);
        let in_order = short_tail == steps.len() || steps.len() == 1 && steps[0].axis.is_downward();
        let walks_in_order = from_one_node && walkable == steps.len() && in_order;
        OpKind::Path(
            PathOp {
                start,
                steps,
                walkable,
                walks_in_order,
            }
            .into(),
        )
    }

    pub(super) fn steps(&mut self, steps: &[Step]) -> Vec<StepOp> {
        let mut all: Vec<StepOp> = Vec::new();
        let mut after_double_slash = false;
        for step in steps
            .iter()
            .filter(|&step| *step != Step::new(Axis::Itself, Test::Node))
        {
            let mut compiled = self.step(step);
            if after_double_slash && step.axis == Axis::Child && !step.is_positional() {
                all.pop();
                compiled.axis = Axis::Descendant;
                compiled
                    .source
                    .iter_mut()
                    .for_each(|source| source.axis = Axis::Descendant);
            }
            all.push(compiled);
            after_double_slash = step.is_double_slash();
        }
        all
    }

    fn step(&mut self, step: &Step) -> StepOp {
        let principal = match step.axis {
            Axis::Attribute => Kind::Attribute,
            Axis::Namespace => Kind::Namespace,
            _ => Kind::Element,
        };
        let test = match &step.test {
            Test::Node => TestOp::Node,
            Test::Text => TestOp::Kind(Kind::Text),
            Test::Comment => TestOp::Kind(Kind::Comment),
            Test::Instruction(None) => TestOp::Kind(Kind::Instruction),
            Test::Instruction(Some(target)) => TestOp::Named(
                Kind::Instruction,
                self.document.name_filter("", Some(target)),
            ),
            Test::Any => TestOp::Kind(principal),
            Test::Name(name) if principal == Kind::Namespace => TestOp::Prefix(name.clone()),
            Test::Name(name) => TestOp::Named(
                principal,
                self.document.name_filter(&name.uri, name.local.as_deref()),
            ),
        };
        let plain = step
            .predicates
            .iter()
            .take_while(|predicate| !predicate.is_positional())
            .count();
        let (conditions, positional) = step.predicates.split_at(plain);
        let conditions: Vec<&Expr> = conditions.iter().flat_map(Expr::conjuncts).collect();
        let predicates = || {
            conditions
                .iter()
                .copied()
                .chain(positional)
                .cloned()
                .collect()
        };
        StepOp {
            axis: step.axis,
            test,
            source: (self.has_memo && self.nesting == 0).then(|| Step {
                predicates: predicates(),
                ..Step::new(step.axis, step.test.clone())
            }),
            conditions: self.predicates(conditions),
            positional: self.predicates(positional),
            walks: Cell::new(0),
            listed: OnceCell::new(),
        }
    }

    fn predicates<'e>(&mut self, predicates: impl IntoIterator<Item = &'e Expr>) -> Vec<Predicate> {
        let is_nested = self.nesting > 0;
        self.nesting += 1;
        let compiled = predicates.into_iter().map(|predicate| {
            let recurs = is_nested && predicate.any(&mut ranges_widely);
            Predicate {
                op: self.compile(predicate),
                verdicts: recurs.then(RefCell::default),
            }
        });
        let compiled = compiled.collect();
        self.nesting -= 1;
        compiled
    }
}

/// The two sides of `value = constant`, where neither is a boolean.
fn key_test(expr: &Expr) -> Option<(&Expr, &Expr)> {
    let Expr::Compare(left, Comparison::Equal, right) = expr else {
        return None;
    };
    let is_plain = match &**right {
        Expr::Literal(_) | Expr::Number(_) => true,
        Expr::Negate(inner) => matches!(**inner, Expr::Number(_)),
        _ => false,
    };
    (is_plain && left.value_type() != Type::Boolean).then_some((left, right))
}

fn nodes(kind: OpKind) -> Op {
    Op {
        value_type: Type::Nodes,
        kind,
    }
}

/// Whether a path can reach the same node from many contexts.
fn ranges_widely(expr: &Expr) -> bool {
    let is_short = |step: &Step| matches!(step.axis, Axis::Child | Axis::Attribute | Axis::Itself);
    matches!(expr, Expr::Path(path) if !path.steps.iter().all(is_short))
}
