//! Text that parses back to the same tree, with XPath's abbreviations wherever they apply.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use minview_xml::XML_NAMESPACE;

use super::function::TABLE_NAMESPACE;
use super::{Axis, Expr, NameTest, Operator, Path, Start, Step, Test};

/// Makes up prefixes for the namespaces of the expressions that it prints.
#[derive(Debug, Default)]
pub struct Prefixes(BTreeMap<Arc<str>, String>);

impl Prefixes {
    /// For expressions that were parsed with these URIs by prefix, and so need no others.
    pub fn using(namespaces: &BTreeMap<String, String>) -> Self {
        let by_uri = |(prefix, uri): (&String, &String)| (uri.as_str().into(), prefix.clone());
        Self(namespaces.iter().map(by_uri).collect())
    }

    /// XPath 1.0 that needs the bindings of [`Self::into_namespaces`].
    pub fn print(&mut self, expr: &Expr) -> String {
        Printer::print(expr, Some(self))
    }

    /// URIs by prefix, for all that was printed.
    pub fn into_namespaces(self) -> BTreeMap<String, String> {
        self.0
            .into_iter()
            .map(|(uri, prefix)| (prefix, uri.to_string()))
            .collect()
    }
}

/// XPath 1.0, except that a name in a namespace is shown as `Q{uri}name`.
impl fmt::Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Printer::print(self, None))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Precedence {
    /// Also the path `/`, which would take a following `*` or `or` for its step.
    Lowest,
    Or,
    And,
    Equality,
    Relation,
    Sum,
    Product,
    Negation,
    Union,
    Path,
    Filter,
    Primary,
}

fn precedence(expr: &Expr) -> Precedence {
    match expr {
        Expr::Or(_) => Precedence::Or,
        Expr::And(_) => Precedence::And,
        Expr::Compare(_, comparison, _) if comparison.is_equality() => Precedence::Equality,
        Expr::Compare(..) => Precedence::Relation,
        Expr::Arithmetic(_, rest)
            if matches!(rest.first(), Some((Operator::Add | Operator::Subtract, _))) =>
        {
            Precedence::Sum
        }
        Expr::Arithmetic(..) => Precedence::Product,
        Expr::Negate(_) => Precedence::Negation,
        Expr::Union(_) => Precedence::Union,
        Expr::Path(path) if path.steps.is_empty() => Precedence::Lowest,
        Expr::Path(_) => Precedence::Path,
        Expr::Filter(..) => Precedence::Filter,
        Expr::Literal(_)
        | Expr::Number(_)
        | Expr::Variable(_)
        | Expr::Call(..)
        | Expr::Table(..) => Precedence::Primary,
    }
}

struct Printer<'a> {
    out: String,
    prefixes: Option<&'a mut Prefixes>,
}

impl<'a> Printer<'a> {
    fn print(expr: &Expr, prefixes: Option<&'a mut Prefixes>) -> String {
        let mut printer = Self {
            out: String::new(),
            prefixes,
        };
        printer.expr(expr);
        printer.out
    }

    fn expr(&mut self, expr: &Expr) {
        let own = precedence(expr);
        match expr {
            Expr::Or(operands) => self.list(operands, " or ", own),
            Expr::And(operands) => self.list(operands, " and ", own),
            Expr::Union(operands) => self.list(operands, " | ", own),
            Expr::Compare(left, comparison, right) => {
                self.bracketed(left, precedence(left) < own);
                self.out.extend([" ", comparison.token(), " "]);
                self.operand(right, own);
            }
            Expr::Arithmetic(first, rest) => {
                self.operand(first, own);
                for (operator, operand) in rest {
                    self.out.extend([" ", operator.token(), " "]);
                    self.operand(operand, own);
                }
            }
            Expr::Negate(operand) => {
                self.out.push('-');
                self.bracketed(operand, precedence(operand) < own);
            }
            Expr::Path(path) => self.path(path),
            Expr::Filter(nodes, predicates) => {
                self.operand(nodes, own);
                self.predicates(predicates);
            }
            Expr::Literal(text) => self.literal(text),
            Expr::Variable(index) => self.out.push_str(&format!("$nodes{}", index + 1)),
            Expr::Number(number) => self.out.push_str(&crate::format_number(number.0)),
            Expr::Call(function, arguments) => {
                self.call(function.namespace(), function.name(), arguments)
            }
            Expr::Table(rows, columns) => self.call(
                TABLE_NAMESPACE,
                "table",
                [&**rows].into_iter().chain(columns),
            ),
        }
    }

    fn call<'e>(&mut self, uri: &str, name: &str, arguments: impl IntoIterator<Item = &'e Expr>) {
        self.prefix(uri, true);
        self.out.extend([name, "("]);
        for (index, argument) in arguments.into_iter().enumerate() {
            self.out.push_str(if index > 0 { ", " } else { "" });
            self.expr(argument);
        }
        self.out.push(')');
    }

    fn list(&mut self, operands: &[Expr], separator: &str, own: Precedence) {
        for (index, operand) in operands.iter().enumerate() {
            self.out.push_str(if index > 0 { separator } else { "" });
            self.operand(operand, own);
        }
    }

    fn operand(&mut self, operand: &Expr, parent: Precedence) {
        self.bracketed(operand, precedence(operand) <= parent);
    }

    fn bracketed(&mut self, expr: &Expr, brackets: bool) {
        self.out.push_str(if brackets { "(" } else { "" });
        self.expr(expr);
        self.out.push_str(if brackets { ")" } else { "" });
    }

    fn path(&mut self, path: &Path) {
        match &path.start {
            Start::Nodes(nodes) => self.operand(nodes, Precedence::Path),
            Start::Root if path.steps.is_empty() => self.out.push('/'),
            Start::Root | Start::Context => {}
        }
        let mut after_double_slash = false;
        for (index, step) in path.steps.iter().enumerate() {
            let has_slash = index > 0 || path.start != Start::Context;
            self.out.push_str(if has_slash { "/" } else { "" });
            after_double_slash = step.is_double_slash()
                && has_slash
                && !after_double_slash
                && index + 1 < path.steps.len();
            if !after_double_slash {
                self.step(step);
            }
        }
    }

    fn step(&mut self, step: &Step) {
        let is_bare = step.test == Test::Node && step.predicates.is_empty();
        match step.axis {
            Axis::Itself if is_bare => return self.out.push('.'),
            Axis::Parent if is_bare => return self.out.push_str(".."),
            Axis::Child => {}
            Axis::Attribute => self.out.push('@'),
            axis => self.out.extend([Axis::NAMES[axis as usize].1, "::"]),
        }
        match &step.test {
            Test::Node => self.out.push_str("node()"),
            Test::Text => self.out.push_str("text()"),
            Test::Comment => self.out.push_str("comment()"),
            Test::Instruction(target) => {
                self.out.push_str("processing-instruction(");
                target.iter().for_each(|target| self.literal(target));
                self.out.push(')');
            }
            Test::Any => self.out.push('*'),
            Test::Name(name) => self.name(name),
        }
        self.predicates(&step.predicates);
    }

    fn name(&mut self, NameTest { uri, local }: &NameTest) {
        self.prefix(uri, false);
        self.out.push_str(local.as_deref().unwrap_or("*"));
    }

    fn prefix(&mut self, uri: &str, is_call: bool) {
        match (uri, &mut self.prefixes) {
            ("", _) => {}
            (XML_NAMESPACE, _) => self.out.push_str("xml:"),
            (TABLE_NAMESPACE, None) if is_call => {}
            (uri, None) => self.out.extend(["Q{", uri, "}"]),
            (_, Some(Prefixes(prefixes))) => {
                let next = prefixes.len();
                self.out.extend([
                    prefixes
                        .entry(uri.into())
                        .or_insert_with(|| format!("n{next}")),
                    ":",
                ]);
            }
        }
    }

    fn predicates(&mut self, predicates: &[Expr]) {
        for predicate in predicates {
            self.out.push('[');
            self.expr(predicate);
            self.out.push(']');
        }
    }

    fn literal(&mut self, text: &str) {
        let quote = if text.contains('\'') { "\"" } else { "'" };
        self.out.extend([quote, text, quote]);
    }
}
