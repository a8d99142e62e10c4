//! XPath 1.0, with a few more functions: a syntax tree that parses and prints, and its evaluation
//! over the document store.
//!
//! Prefixes, variables and types are settled while parsing. So a tree means the same wherever it
//! goes. Evaluating it fails only by being stopped, or by a bad pattern that the document holds.

mod answer;
mod cells;
mod eval;
mod number;
mod regex;
mod syntax;
mod unicode;

pub use answer::{Answer, Nodes};
pub use cells::table_rows;
pub use eval::{Evaluation, Memo, Stopped, Value, evaluate, follow};
pub use number::{format_number, parse_number};
pub use syntax::{
    Axis, Bindings, Comparison, Expr, Function, MAX_NESTING, NameTest, Number, Operator, Path,
    Prefixes, Start, Step, SyntaxCause, SyntaxError, Test, Type,
};
