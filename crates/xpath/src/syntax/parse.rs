//! Recursive descent, straight on the text. The grammar always knows whether an operator or a name
//! comes next, which is all that XPath's lexical rules have to settle.

use std::collections::BTreeMap;

use minview_xml::{XML_NAMESPACE, is_name_char, is_name_start, is_space};

use super::function::TABLE_NAMESPACE;
use super::{Axis, Comparison, Expr, Function, NameTest, Operator, Path, Start, Step, Test, Type};
use super::{advice, arguments};

/// The deepest that a query may nest. Everything that walks a tree recurses on it, so this bounds
/// their stacks.
pub const MAX_NESTING: usize = 100;
/// A variable's value is copied to each place that uses it.
const MAX_SUBSTITUTED_BYTES: usize = 16 << 20;
/// The one collation that there is. `ends-with` may name it.
const BY_CODE_POINT: &str = "http://www.w3.org/2005/xpath-functions/collation/codepoint";

/// Why a query was refused, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("at offset {offset}: {message}")]
pub struct SyntaxError {
    /// The cause.
    pub message: String,
    /// From 0, in characters.
    pub offset: usize,
    /// Whether the query may be sound, but nests too deep or is too large once its variables are
    /// put in.
    pub past_limit: bool,
}

/// What sort of thing a [`SyntaxError`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyntaxCause {
    /// The text is not XPath 1.0.
    Malformed,
    /// It uses a prefix that is not bound.
    UnboundPrefix,
    /// It uses a variable that is not bound.
    UnboundVariable,
    /// It nests too deep.
    TooDeep,
    /// It is too long once its variables are put in.
    TooLong,
}

// The fields of `SyntaxError` are stable, so its cause is kept as these parts of its message.
const NO_URI: &str = "has no URI in `namespaces`";
const NO_VALUE: &str = "has no value in `variables`";
const TOO_DEEP: &str = "the query nests past the limit";

const NO_CALL_AS_STEP: &str =
    "pass the path to the function, or use a table for a value of each node";

impl SyntaxError {
    /// What sort of thing is wrong.
    pub fn cause(&self) -> SyntaxCause {
        match self.past_limit {
            true if self.message.starts_with(TOO_DEEP) => SyntaxCause::TooDeep,
            true => SyntaxCause::TooLong,
            false if self.message.ends_with(NO_URI) => SyntaxCause::UnboundPrefix,
            false if self.message.ends_with(NO_VALUE) => SyntaxCause::UnboundVariable,
            false => SyntaxCause::Malformed,
        }
    }
}

/// What the prefixes and variables in a query stand for.
#[derive(Clone, Debug, Default)]
pub struct Bindings {
    /// URIs by prefix.
    pub namespaces: BTreeMap<String, String>,
    /// Constants by name: see [`Expr::string`], [`Expr::number`], [`Expr::boolean`] and
    /// [`Expr::list`].
    pub variables: BTreeMap<String, Expr>,
}

impl Expr {
    /// Parses `text`, resolves its prefixes, puts in its variables and checks its types.
    pub fn parse(text: &str, bindings: &Bindings) -> Result<Self, SyntaxError> {
        Self::parse_within(text, bindings, MAX_NESTING)
    }

    /// The same with a lower limit than [`MAX_NESTING`].
    pub fn parse_within(
        text: &str,
        bindings: &Bindings,
        max_nesting: usize,
    ) -> Result<Self, SyntaxError> {
        let mut parser = Parser {
            text,
            rest: text,
            bindings,
            max_nesting: max_nesting.min(MAX_NESTING),
            nesting: 0,
            substituted: 0,
            open_lists: Vec::new(),
        };
        parser.advance(0);
        let expr = parser.expr()?;
        if !parser.rest.is_empty() {
            return Err(parser.expected("an operator or the end of the query"));
        }
        Ok(expr)
    }
}

impl std::str::FromStr for Expr {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        Self::parse(text, &Bindings::default())
    }
}

type Parsed<T = Expr> = Result<T, SyntaxError>;

struct Parser<'a> {
    text: &'a str,
    /// Never starts with white space.
    rest: &'a str,
    bindings: &'a Bindings,
    max_nesting: usize,
    nesting: usize,
    substituted: usize,
    /// Where each list variable stands that no comparison has taken yet.
    open_lists: Vec<&'a str>,
}

impl<'a> Parser<'a> {
    fn expr(&mut self) -> Parsed {
        let nesting = self.deeper()?;
        let open_lists = self.open_lists.len();
        let expr = self.list("or", Expr::Or, |parser| {
            parser.list("and", Expr::And, Self::equality)
        })?;
        self.nesting = nesting;
        match self.open_lists.get(open_lists) {
            Some(at) => Err(self.error(at, "a list can only be one side of a comparison")),
            None => Ok(expr),
        }
    }

    fn list(
        &mut self,
        token: &str,
        make: fn(Vec<Expr>) -> Expr,
        operand: fn(&mut Self) -> Parsed,
    ) -> Parsed {
        let mut operands = vec![operand(self)?];
        while self.eat(token) {
            operands.push(operand(self)?);
        }
        Ok(<[Expr; 1]>::try_from(operands).map_or_else(make, |[only]| only))
    }

    fn equality(&mut self) -> Parsed {
        use Comparison::*;
        self.comparisons(&[Equal, NotEqual], |parser| {
            parser.comparisons(&[LessOrEqual, Less, GreaterOrEqual, Greater], Self::sum)
        })
    }

    fn comparisons(&mut self, options: &[Comparison], operand: fn(&mut Self) -> Parsed) -> Parsed {
        let mut left = operand(self)?;
        while let Some(&comparison) = options
            .iter()
            .find(|comparison| self.eat(comparison.token()))
        {
            // A chain nests its left operand, however deep that is already.
            if matches!(left, Expr::Compare(..) | Expr::Or(_)) && depth(&left) > self.max_nesting {
                return Err(self.too_deep());
            }
            let right = operand(self)?;
            left = match (constants_of(&left), constants_of(&right)) {
                (None, Some(list)) => self.compare_with_each(&left, comparison, list)?,
                (Some(list), None) => self.compare_with_each(&right, comparison.flipped(), list)?,
                _ => left.compare(comparison, right),
            };
        }
        Ok(left)
    }

    /// `a = $list` as `a = first or a = second or …`, which every origin and every proof knows.
    fn compare_with_each(&mut self, other: &Expr, comparison: Comparison, list: &[Expr]) -> Parsed {
        let at = self.open_lists.pop().unwrap_or(self.rest);
        self.count_copies(other, list.len(), at)?;
        let compare = |constant: &Expr| other.clone().compare(comparison, constant.clone());
        Ok(match list {
            [] => Expr::boolean(false),
            [only] => compare(only),
            all => Expr::Or(all.iter().map(compare).collect()),
        })
    }

    fn sum(&mut self) -> Parsed {
        use Operator::*;
        self.operations(&[Add, Subtract], |parser| {
            parser.operations(&[Multiply, Divide, Modulo], Self::unary)
        })
    }

    fn operations(&mut self, options: &[Operator], operand: fn(&mut Self) -> Parsed) -> Parsed {
        let first = operand(self)?;
        let mut rest = Vec::new();
        while let Some(&operator) = options.iter().find(|operator| self.eat(operator.token())) {
            rest.push((operator, operand(self)?));
        }
        Ok(if rest.is_empty() {
            first
        } else {
            Expr::Arithmetic(first.into(), rest)
        })
    }

    fn unary(&mut self) -> Parsed {
        if self.eat("-") {
            let nesting = self.deeper()?;
            let operand = self.unary()?;
            self.nesting = nesting;
            return Ok(Expr::Negate(operand.into()));
        }
        let mut operands = Vec::new();
        loop {
            let start = self.rest;
            let operand = self.path()?;
            let more = self.eat("|");
            if more || !operands.is_empty() {
                self.require_nodes(&operand, start, "`|`")?;
            }
            operands.push(operand);
            if !more {
                return Ok(Expr::union(operands));
            }
        }
    }

    fn path(&mut self) -> Parsed {
        let at = self.rest;
        let mut steps = Vec::new();
        let start = if self.rest.starts_with('/') {
            Start::Root
        } else if let Some(mut primary) = self.primary()? {
            if self.rest.starts_with(['[', '/']) {
                self.require_nodes(&primary, at, "a predicate or a step")?;
            }
            if self.rest.starts_with('[') {
                primary = Expr::Filter(primary.into(), self.predicates()?);
            }
            if !self.rest.starts_with('/') {
                return Ok(primary);
            }
            Start::Nodes(primary.into())
        } else {
            steps.push(self.step("an expression")?);
            Start::Context
        };
        loop {
            if self.eat("//") {
                steps.push(Step::new(Axis::DescendantOrSelf, Test::Node));
            } else if !self.eat("/")
                || start == Start::Root
                    && steps.is_empty()
                    && !self
                        .rest
                        .starts_with(|c| is_name_start(c) || "*@.".contains(c))
            {
                break;
            }
            steps.push(self.step("a step")?);
        }
        Ok(Expr::Path(Path { start, steps }))
    }

    fn step(&mut self, what: &str) -> Parsed<Step> {
        if self.eat("..") {
            return Ok(Step::new(Axis::Parent, Test::Node));
        } else if self.eat(".") {
            return Ok(Step::new(Axis::Itself, Test::Node));
        }
        let name = ncname(self.rest);
        let (axis, what) = if self.eat("@") {
            (Axis::Attribute, "a name")
        } else if self.after(name).starts_with("::") {
            let known = Axis::NAMES.iter().find(|(_, known)| *known == name);
            let (axis, _) =
                known.ok_or_else(|| self.error(self.rest, format!("`{name}` is not an axis")))?;
            self.advance(name.len());
            self.eat("::");
            (*axis, "a name or a node test")
        } else {
            (Axis::Child, what)
        };
        Ok(Step {
            axis,
            test: self.test(what)?,
            predicates: self.predicates()?,
        })
    }

    fn test(&mut self, what: &str) -> Parsed<Test> {
        let at = self.rest;
        let name = qname(self.rest);
        if self.eat("*") {
            return Ok(Test::Any);
        } else if name.is_empty() {
            return Err(self.expected(what));
        } else if self.rest[name.len()..].starts_with(":*") {
            self.advance(name.len() + 2);
            return Ok(Test::Name(NameTest {
                uri: self.namespace(name, at)?.into(),
                local: None,
            }));
        }
        self.advance(name.len());
        if self.eat("(") {
            let test = match node_type(name) {
                Some(Test::Instruction(_)) => Test::Instruction(self.literal()?.map(Into::into)),
                Some(test) => test,
                None => {
                    return Err(self.error(
                        at,
                        format!("`{name}()` cannot be a step in XPath 1.0; {NO_CALL_AS_STEP}"),
                    ));
                }
            };
            return self.expect(")").map(|()| test);
        }
        let (uri, local) = match name.split_once(':') {
            Some((prefix, local)) => (self.namespace(prefix, at)?, local),
            None => ("", name),
        };
        Ok(Test::Name(NameTest {
            uri: uri.into(),
            local: Some(local.into()),
        }))
    }

    fn predicates(&mut self) -> Parsed<Vec<Expr>> {
        let mut predicates = Vec::new();
        while self.eat("[") {
            predicates.push(self.expr()?);
            self.expect("]")?;
        }
        Ok(predicates)
    }

    fn primary(&mut self) -> Parsed<Option<Expr>> {
        let name = qname(self.rest);
        Ok(Some(if self.eat("(") {
            let inner = self.expr()?;
            self.expect(")")?;
            inner
        } else if let Some(text) = self.literal()? {
            Expr::Literal(text.into())
        } else if self.rest.starts_with('$') {
            self.variable()?
        } else if self
            .rest
            .strip_prefix('.')
            .unwrap_or(self.rest)
            .starts_with(|c: char| c.is_ascii_digit())
        {
            self.number()
        } else if !name.is_empty() && self.after(name).starts_with('(') && node_type(name).is_none()
        {
            self.call(name)?
        } else {
            return Ok(None);
        }))
    }

    fn literal(&mut self) -> Parsed<Option<&'a str>> {
        let Some(quote) = self.rest.chars().next().filter(|c| matches!(c, '\'' | '"')) else {
            return Ok(None);
        };
        let (text, _) = self.rest[1..]
            .split_once(quote)
            .ok_or_else(|| self.error(self.rest, "this quote is never closed"))?;
        self.advance(text.len() + 2);
        Ok(Some(text))
    }

    fn number(&mut self) -> Expr {
        let digits = |text: &str| text.bytes().take_while(u8::is_ascii_digit).count();
        let whole = digits(self.rest);
        let length = self.rest[whole..]
            .strip_prefix('.')
            .map_or(whole, |fraction| whole + 1 + digits(fraction));
        let number = crate::parse_number(&self.rest[..length]);
        self.advance(length);
        Expr::number(number)
    }

    fn variable(&mut self) -> Parsed {
        let at = self.rest;
        let name = qname(&self.rest[1..]);
        let value = self.bindings.variables.get(name);
        let value =
            value.ok_or_else(|| self.error(at, format!("the variable `${name}` {NO_VALUE}")))?;
        self.count_copies(value, 1, at)?;
        if constants_of(value).is_some() {
            self.open_lists.push(at);
        }
        self.advance(1 + name.len());
        Ok(value.clone())
    }

    fn count_copies(&mut self, expr: &Expr, copies: usize, at: &str) -> Parsed<()> {
        let mut bytes = expr.size() * size_of::<Expr>();
        expr.any(&mut |part| {
            if let Expr::Literal(text) = part {
                bytes += text.len();
            }
            false
        });
        self.substituted = self
            .substituted
            .saturating_add(bytes.saturating_mul(copies));
        if self.substituted > MAX_SUBSTITUTED_BYTES {
            return Err(SyntaxError {
                past_limit: true,
                ..self.error(
                    at,
                    "the query is too long once its variables are written out",
                )
            });
        }
        Ok(())
    }

    fn call(&mut self, name: &str) -> Parsed {
        let at = self.rest;
        let (uri, local) = match name.split_once(':') {
            Some((prefix, local)) => (self.namespace(prefix, at).ok(), local),
            None => (Some(""), name),
        };
        if (uri, local) == (Some(TABLE_NAMESPACE), "table") {
            return self.table(name);
        }
        let function = uri
            .and_then(|uri| Function::named(uri, local))
            .ok_or_else(|| self.error(at, advice::for_function(name)))?;
        let mut arguments = self.arguments(name, function.needs_nodes())?;
        if function == Function::EndsWith && arguments.get(2) == Some(&Expr::string(BY_CODE_POINT))
        {
            arguments.remove(2);
        }
        if function == Function::EndsWith && arguments.len() == 3 {
            return Err(self.error(at, format!("the only collation is `{BY_CODE_POINT}`")));
        }
        if !function.arity().contains(&arguments.len()) {
            let wanted = match function.arity().into_inner() {
                (1, 1) => "1 argument".into(),
                (least, usize::MAX) => format!("at least {least} arguments"),
                (least, most) if least == most => format!("{least} arguments"),
                (least, most) => format!("{least} or {most} arguments"),
            };
            return Err(self.error(
                at,
                format!("`{name}()` takes {wanted}, not {}", arguments.len()),
            ));
        }
        match arguments::refusal(function, &arguments) {
            Some(fault) => Err(self.error(at, fault)),
            None => Ok(Expr::Call(function, arguments)),
        }
    }

    /// The arguments of the call of `name` that comes next.
    fn arguments(&mut self, name: &str, first_is_nodes: bool) -> Parsed<Vec<Expr>> {
        self.advance(name.len());
        self.eat("(");
        let mut arguments = Vec::new();
        while !self.eat(")") {
            if !arguments.is_empty() && !self.eat(",") {
                return Err(self.expected("`,` or `)`"));
            }
            let start = self.rest;
            let argument = self.expr()?;
            if first_is_nodes && arguments.is_empty() {
                self.require_nodes(&argument, start, &format!("`{name}()`"))?;
            }
            arguments.push(argument);
        }
        Ok(arguments)
    }

    fn table(&mut self, name: &str) -> Parsed {
        let at = self.rest;
        let mut arguments = self.arguments(name, true)?.into_iter();
        let rows = arguments.next();
        let rows = rows.ok_or_else(|| self.error(at, "a table needs rows"))?;
        Ok(Expr::table(rows, arguments.collect()))
    }

    fn namespace(&self, prefix: &str, at: &str) -> Parsed<&'a str> {
        match self.bindings.namespaces.get(prefix) {
            _ if prefix == "xml" => Ok(XML_NAMESPACE),
            Some(uri) if !uri.is_empty() => Ok(uri),
            _ => Err(self.error(at, format!("the prefix `{prefix}` {NO_URI}"))),
        }
    }

    fn require_nodes(&self, expr: &Expr, at: &str, user: &str) -> Parsed<()> {
        let found = match expr.value_type() {
            _ if constants_of(expr).is_some() => "a list",
            Type::Nodes => return Ok(()),
            Type::Number => "a number",
            Type::String => "a string",
            Type::Boolean => "a boolean",
        };
        Err(self.error(at, format!("{user} needs nodes, but this is {found}")))
    }

    /// Goes one level down, and returns the level to come back to.
    fn deeper(&mut self) -> Parsed<usize> {
        self.nesting += 1;
        if self.nesting > self.max_nesting {
            Err(self.too_deep())
        } else {
            Ok(self.nesting - 1)
        }
    }

    fn too_deep(&self) -> SyntaxError {
        SyntaxError {
            past_limit: true,
            ..self.error(
                self.rest,
                format!("{TOO_DEEP} of {} levels", self.max_nesting),
            )
        }
    }

    fn after(&self, token: &str) -> &'a str {
        self.rest[token.len()..].trim_start_matches(is_space)
    }

    fn advance(&mut self, length: usize) {
        self.rest = self.rest[length..].trim_start_matches(is_space);
    }

    /// A word is eaten only if it is the whole of a name.
    fn eat(&mut self, token: &str) -> bool {
        let found = self.rest.starts_with(token)
            && (!token.starts_with(is_name_start) || ncname(self.rest) == token);
        if found {
            self.advance(token.len());
        }
        found
    }

    fn expect(&mut self, token: &str) -> Parsed<()> {
        if self.eat(token) {
            Ok(())
        } else {
            Err(self.expected(&format!("`{token}`")))
        }
    }

    fn expected(&self, what: &str) -> SyntaxError {
        let before = &self.text[..self.text.len() - self.rest.len()];
        let advice = advice::for_syntax(before, self.rest);
        let advice = advice
            .map(|advice| format!(": {advice}"))
            .unwrap_or_default();
        let found = match (ncname(self.rest), self.rest.chars().next()) {
            (_, None) => "but the query ends".into(),
            ("", Some(c)) => format!("found `{c}`"),
            (word, _) => format!("found `{word}`"),
        };
        self.error(self.rest, format!("expected {what}, {found}{advice}"))
    }

    /// `at` is the text from the fault on.
    fn error(&self, at: &str, message: impl Into<String>) -> SyntaxError {
        SyntaxError {
            message: message.into(),
            offset: self.text[..self.text.len() - at.len()].chars().count(),
            past_limit: false,
        }
    }
}

/// The members of an [`Expr::list`].
fn constants_of(expr: &Expr) -> Option<&[Expr]> {
    match expr {
        Expr::Union(members)
            if members
                .first()
                .is_none_or(|first| first.value_type() != Type::Nodes) =>
        {
            Some(members)
        }
        _ => None,
    }
}

fn depth(expr: &Expr) -> usize {
    1 + expr
        .operands()
        .chain(expr.predicates())
        .map(depth)
        .max()
        .unwrap_or(0)
}

fn node_type(name: &str) -> Option<Test> {
    match name {
        "node" => Some(Test::Node),
        "text" => Some(Test::Text),
        "comment" => Some(Test::Comment),
        "processing-instruction" => Some(Test::Instruction(None)),
        _ => None,
    }
}

/// The name without a colon that `text` starts with, or `""`.
fn ncname(text: &str) -> &str {
    if text.starts_with(is_name_start) {
        &text[..text.find(|c| !is_name_char(c)).unwrap_or(text.len())]
    } else {
        ""
    }
}

fn qname(text: &str) -> &str {
    let first = ncname(text);
    match text[first.len()..].strip_prefix(':').map(ncname) {
        Some(local) if !first.is_empty() && !local.is_empty() => {
            &text[..first.len() + 1 + local.len()]
        }
        _ => first,
    }
}
