//! The syntax tree. Abbreviations are spelled out in it: `//` is a `descendant-or-self::node()`
//! step.

mod advice;
mod analyse;
mod arguments;
mod function;
mod parse;
mod print;

use std::hash::{Hash, Hasher};
use std::sync::Arc;

pub use function::Function;
pub use parse::{Bindings, MAX_NESTING, SyntaxCause, SyntaxError};
pub use print::Prefixes;

/// An expression. Lists of operands have at least two.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Expr {
    /// `a or b or …`
    Or(Vec<Expr>),
    /// `a and b and …`
    And(Vec<Expr>),
    /// `a < b`
    Compare(Box<Expr>, Comparison, Box<Expr>),
    /// Operations of one precedence, from left to right.
    Arithmetic(Box<Expr>, Vec<(Operator, Expr)>),
    /// `-a`
    Negate(Box<Expr>),
    /// `a | b | …`
    Union(Vec<Expr>),
    /// A location path.
    Path(Path),
    /// `(a)[p][q]`
    Filter(Box<Expr>, Vec<Expr>),
    /// A string that does not hold both kinds of quote. See [`Expr::string`].
    Literal(Arc<str>),
    /// A finite number that is not negative. See [`Expr::number`].
    Number(Number),
    /// A node-set that the [evaluation](crate::Evaluation::variables) supplies. The parser never
    /// makes one.
    Variable(usize),
    /// `f(a, b)`
    Call(Function, Vec<Expr>),
    /// Rows and columns. Each column is evaluated with each node of the rows as its context. The
    /// value is one string, which [`table_rows`](crate::table_rows) reads.
    Table(Box<Expr>, Vec<Expr>),
}

/// Steps from a starting point.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub struct Path {
    pub start: Start,
    pub steps: Vec<Step>,
}

/// Where a path starts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Start {
    /// `/a`
    Root,
    /// `a`
    Context,
    /// `(b | c)/a`
    Nodes(Box<Expr>),
}

/// `axis::test[predicate]…`
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub struct Step {
    pub axis: Axis,
    pub test: Test,
    pub predicates: Vec<Expr>,
}

/// A node test.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Test {
    /// `node()`
    Node,
    /// `text()`
    Text,
    /// `comment()`
    Comment,
    /// `processing-instruction()`, with or without a target.
    Instruction(Option<Arc<str>>),
    /// `*`
    Any,
    /// `a`, `p:a` or `p:*`
    Name(NameTest),
}

/// A name test with its prefix resolved.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NameTest {
    /// Empty for no namespace.
    pub uri: Arc<str>,
    /// `None` for `p:*`.
    pub local: Option<Arc<str>>,
}

/// The thirteen axes. `Itself` is `self`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Axis {
    Child,
    Descendant,
    DescendantOrSelf,
    Itself,
    Attribute,
    Namespace,
    Parent,
    Ancestor,
    AncestorOrSelf,
    FollowingSibling,
    PrecedingSibling,
    Following,
    Preceding,
}

impl Axis {
    const NAMES: [(Self, &str); 13] = [
        (Self::Child, "child"),
        (Self::Descendant, "descendant"),
        (Self::DescendantOrSelf, "descendant-or-self"),
        (Self::Itself, "self"),
        (Self::Attribute, "attribute"),
        (Self::Namespace, "namespace"),
        (Self::Parent, "parent"),
        (Self::Ancestor, "ancestor"),
        (Self::AncestorOrSelf, "ancestor-or-self"),
        (Self::FollowingSibling, "following-sibling"),
        (Self::PrecedingSibling, "preceding-sibling"),
        (Self::Following, "following"),
        (Self::Preceding, "preceding"),
    ];

    /// As XPath spells it.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    /// Whether the axis stays inside the subtree of its context node.
    pub fn is_downward(self) -> bool {
        use Axis::*;
        matches!(
            self,
            Child | Descendant | DescendantOrSelf | Itself | Attribute | Namespace
        )
    }
}

/// `=`, `!=`, `<`, `<=`, `>` and `>=`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    /// The comparison that holds with the operands exchanged.
    pub fn flipped(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
            Self::Equal | Self::NotEqual => self,
        }
    }

    /// Whether it is `=` or `!=`. The others always compare numbers.
    pub fn is_equality(self) -> bool {
        matches!(self, Self::Equal | Self::NotEqual)
    }

    /// Compares two values of one type.
    pub fn holds<T: PartialOrd + ?Sized>(self, left: &T, right: &T) -> bool {
        match self {
            Self::Equal => left == right,
            Self::NotEqual => left != right,
            Self::Less => left < right,
            Self::LessOrEqual => left <= right,
            Self::Greater => left > right,
            Self::GreaterOrEqual => left >= right,
        }
    }

    /// As XPath spells it.
    pub fn token(self) -> &'static str {
        ["=", "!=", "<", "<=", ">", ">="][self as usize]
    }
}

/// `+`, `-`, `*`, `div` and `mod`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
}

impl Operator {
    pub(crate) fn apply(self, left: f64, right: f64) -> f64 {
        match self {
            Self::Add => left + right,
            Self::Subtract => left - right,
            Self::Multiply => left * right,
            Self::Divide => left / right,
            Self::Modulo => left % right,
        }
    }

    /// As XPath spells it.
    pub fn token(self) -> &'static str {
        ["+", "-", "*", "div", "mod"][self as usize]
    }
}

/// The four types of value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Type {
    Nodes,
    Number,
    String,
    Boolean,
}

/// A number that is equal to another when their bits are.
#[derive(Clone, Copy, Debug)]
pub struct Number(pub f64);

impl PartialEq for Number {
    fn eq(&self, other: &Self) -> bool {
        self.0.to_bits() == other.0.to_bits()
    }
}

impl Eq for Number {}

impl Hash for Number {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.to_bits().hash(state);
    }
}

impl Step {
    /// A step with no predicates.
    pub fn new(axis: Axis, test: Test) -> Self {
        Self {
            axis,
            test,
            predicates: Vec::new(),
        }
    }

    /// The step with one more predicate.
    pub fn filtered(mut self, predicate: Expr) -> Self {
        self.predicates.push(predicate);
        self
    }

    /// Whether this is the step that `//` stands for.
    pub fn is_double_slash(&self) -> bool {
        self.axis == Axis::DescendantOrSelf && self.test == Test::Node && self.predicates.is_empty()
    }
}

impl Expr {
    /// An expression for any string. XPath has no escapes, so one with both quotes is a `concat`.
    pub fn string(text: &str) -> Self {
        if !(text.contains('\'') && text.contains('"')) {
            return Self::Literal(text.into());
        }
        let parts = text
            .split('\'')
            .flat_map(|part| ["'", part])
            .skip(1)
            .filter(|part| !part.is_empty());
        Self::Call(
            Function::Concat,
            parts.map(|part| Self::Literal(part.into())).collect(),
        )
    }

    /// An expression for any number.
    pub fn number(number: f64) -> Self {
        let by_zero = |dividend| Self::number(dividend).apply(Operator::Divide, Self::number(0.0));
        match number {
            _ if number.is_nan() => by_zero(0.0),
            _ if number.is_sign_negative() => Self::Negate(Self::number(-number).into()),
            f64::INFINITY => by_zero(1.0),
            _ => Self::Number(Number(number)),
        }
    }

    /// A list of constants, as the value of a variable in [`Bindings`]. It is in no parsed tree, as
    /// `a = $list` becomes `a = first or a = second or …`.
    pub fn list(constants: Vec<Self>) -> Self {
        Self::Union(constants)
    }

    /// An [`Expr::Table`]. A column is at position 1 of 1, which is put in here.
    pub fn table(rows: Self, mut columns: Vec<Self>) -> Self {
        fn put_in_position(expr: &mut Expr) {
            if matches!(expr, Expr::Call(Function::Position | Function::Last, _)) {
                *expr = Expr::number(1.0);
            }
            expr.operands_mut().into_iter().for_each(put_in_position);
        }
        columns.iter_mut().for_each(put_in_position);
        Self::Table(rows.into(), columns)
    }

    /// `true()` or `false()`.
    pub fn boolean(value: bool) -> Self {
        Self::Call(
            if value {
                Function::True
            } else {
                Function::False
            },
            Vec::new(),
        )
    }

    /// A path from the root.
    pub fn absolute(steps: Vec<Step>) -> Self {
        Self::Path(Path {
            start: Start::Root,
            steps,
        })
    }

    /// A path from the context node. With no steps it is `.`.
    pub fn relative(mut steps: Vec<Step>) -> Self {
        if steps.is_empty() {
            steps.push(Step::new(Axis::Itself, Test::Node));
        }
        Self::Path(Path {
            start: Start::Context,
            steps,
        })
    }

    /// The union of at least one expression.
    pub fn union(operands: Vec<Self>) -> Self {
        <[Self; 1]>::try_from(operands).map_or_else(Self::Union, |[only]| only)
    }

    /// The operands of `a and b and …`, however they nest, or else the expression itself.
    pub fn conjuncts(&self) -> Vec<&Self> {
        match self {
            // Alone, a number would be read as a position.
            Self::And(operands)
                if operands
                    .iter()
                    .all(|operand| operand.value_type() != Type::Number) =>
            {
                operands.iter().flat_map(Self::conjuncts).collect()
            }
            other => vec![other],
        }
    }

    /// `self/steps`.
    pub fn then(self, steps: impl IntoIterator<Item = Step>) -> Self {
        let mut path = match self {
            Self::Path(path) => path,
            other => Path {
                start: Start::Nodes(other.into()),
                steps: Vec::new(),
            },
        };
        path.steps.extend(steps);
        match path {
            Path {
                start: Start::Nodes(only),
                steps,
            } if steps.is_empty() => *only,
            path => Self::Path(path),
        }
    }

    /// `(self)[predicate]`.
    pub fn filtered(self, predicate: Self) -> Self {
        match self {
            Self::Filter(nodes, mut predicates) => {
                predicates.push(predicate);
                Self::Filter(nodes, predicates)
            }
            other => Self::Filter(other.into(), vec![predicate]),
        }
    }

    /// `function(self)`.
    pub fn pass_to(self, function: Function) -> Self {
        Self::Call(function, vec![self])
    }

    /// `self < other`, or another comparison.
    pub fn compare(self, comparison: Comparison, other: Self) -> Self {
        Self::Compare(self.into(), comparison, other.into())
    }

    /// `self + other`, or another operation.
    pub fn apply(self, operator: Operator, other: Self) -> Self {
        Self::Arithmetic(self.into(), vec![(operator, other)])
    }
}
