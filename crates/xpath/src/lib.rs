//! XPath 1.0: a syntax tree that parses and prints, and its evaluation over the document store.
//!
//! Prefixes, variables and types are settled while parsing. So a tree means the same wherever it
//! goes, and evaluating it fails only by being stopped.

mod answer;
mod eval;
mod number;
mod syntax;

pub use answer::{Answer, Nodes};
pub use eval::{Evaluation, Memo, Stopped, Value, evaluate, follow};
pub use number::{format_number, parse_number};
pub use syntax::{
    Axis, Bindings, Comparison, Expr, Function, MAX_NESTING, NameTest, Number, Operator, Path,
    Prefixes, Start, Step, SyntaxCause, SyntaxError, Test, Type,
};
