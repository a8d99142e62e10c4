//! XQuery that gives XPath 1.0's answers.
//!
//! It is printed from the typed syntax tree with every conversion spelled out. A client's text
//! appears only in string literals, and in names that the parser has checked. `$d` is the document.
//!
//! BaseX's optimiser changes answers: in 9.7 it takes `a//@k` for `a/descendant::*/@k`, and
//! `a[*/@k]/*` for `a/*[@k]`. So it is shown only plain downward paths and `[@name = 'literal']`,
//! for its indexes. All else is [`opaque`] to it.

use std::sync::LazyLock;

use minview_xpath::{Axis, Comparison, Expr, Function, NameTest, Path, Start, Step, Test, Type};

/// The name and the text of each function. One calls only itself and those before it.
static LIBRARY: LazyLock<Vec<(String, String)>> = LazyLock::new(|| {
    let function = |paragraph: &str| {
        let lines = paragraph.lines().filter(|line| !line.starts_with("(:"));
        let text = lines
            .flat_map(str::split_whitespace)
            .collect::<Vec<_>>()
            .join(" ");
        Some((
            text.split_once("function ")?
                .1
                .split_inclusive('(')
                .next()?
                .into(),
            text,
        ))
    };
    include_str!("library.xq")
        .split("\n\n")
        .filter_map(function)
        .collect()
});

/// `body`, after the functions that it needs.
pub(super) fn with_library(body: &str) -> String {
    LIBRARY
        .iter()
        .rev()
        .fold(body.into(), |text: String, (name, function)| {
            if text.contains(name) {
                format!("{function}{text}")
            } else {
                text
            }
        })
}

/// `None` if XQuery cannot hold one of its characters.
pub(super) fn literal(text: &str) -> Option<String> {
    let escape = |c: char| match c {
        // The parser would take some of these for line ends.
        '"' | '&' | '\r' | '\u{85}' | '\u{2028}' => Some(format!("&#{};", u32::from(c))),
        _ => minview_xml::is_xml_char(c).then(|| c.into()),
    };
    Some(format!(
        "\"{}\"",
        text.chars().map(escape).collect::<Option<String>>()?
    ))
}

fn opaque(text: &str) -> String {
    format!("local:opaque({text})")
}

/// BaseX 12 lets processing instructions pass `*` and `name`, but not `element()`.
fn element_test(test: &Test) -> Option<String> {
    let Test::Name(NameTest { uri, local }) = test else {
        return Some("element()".into());
    };
    Some(match local {
        Some(local) if uri.is_empty() => format!("element({local})"),
        Some(local) => format!(
            "element()[local-name()='{local}'][namespace-uri()={}]",
            literal(uri)?
        ),
        None => format!("element()[namespace-uri()={}]", literal(uri)?),
    })
}

fn is_indexable(predicate: &Expr) -> bool {
    let Expr::Compare(left, Comparison::Equal, right) = predicate else {
        return false;
    };
    let (
        Expr::Path(Path {
            start: Start::Context,
            steps,
        }),
        Expr::Literal(_),
    ) = (&**left, &**right)
    else {
        return false;
    };
    matches!(&steps[..], [Step { axis: Axis::Attribute, test: Test::Name(_), predicates }] if predicates.is_empty())
}

/// Prints expressions. Each method gives `None` for one that BaseX cannot answer exactly.
pub(super) struct Printer<'a> {
    /// The qualified names of each element and its attribute that `id()` looks at, besides
    /// `xml:id`.
    pub(super) identifiers: &'a [(String, String)],
}

impl Printer<'_> {
    /// A whole query, with the root node as context.
    pub(super) fn query(&self, expr: &Expr) -> Option<String> {
        let text = self.value(expr)?;
        Some(if expr.is_context_free() {
            format!("({text})")
        } else {
            format!("($d!({text}))")
        })
    }

    /// A value of the expression's own type. A number is an `xs:double`.
    fn value(&self, expr: &Expr) -> Option<String> {
        Some(match expr {
            Expr::Or(operands) => self.joined(operands, Self::boolean, " or ")?,
            Expr::And(operands) => self.joined(operands, Self::boolean, " and ")?,
            Expr::Union(operands) => self.joined(operands, Self::nodes, "|")?,
            Expr::Compare(left, comparison, right) => self.comparison(left, *comparison, right)?,
            Expr::Arithmetic(first, rest) => {
                // Nested calls would be as deep as the expression is long.
                let apply = |(operator, operand): &(minview_xpath::Operator, Expr)| {
                    Some(format!(
                        "let $x:=local:opaque($x) {} local:opaque({})",
                        operator.token(),
                        self.number(operand)?
                    ))
                };
                format!(
                    "local:opaque(let $x:={} {} return $x)",
                    self.number(first)?,
                    rest.iter().map(apply).collect::<Option<String>>()?
                )
            }
            Expr::Negate(operand) => {
                format!("local:opaque(-local:opaque({}))", self.number(operand)?)
            }
            Expr::Path(path) => self.path(path)?,
            Expr::Filter(nodes, predicates) => {
                format!("{}{}", self.nodes(nodes)?, self.predicates(predicates)?)
            }
            Expr::Literal(text) => literal(text)?,
            Expr::Number(number) => format!("{:e}", number.0),
            Expr::Variable(_) => return None,
            Expr::Call(function, arguments) => self.call(*function, arguments)?,
            Expr::Table(rows, columns) => {
                let cells = columns.iter().map(|column| Some(self.cell(column)? + ","));
                let cells: String = cells.collect::<Option<_>>()?;
                format!("string-join({}!({cells}'&#10;'))", self.nodes(rows)?)
            }
        })
    }

    fn cell(&self, column: &Expr) -> Option<String> {
        let value = self.value(column)?;
        Some(match column.value_type() {
            Type::Nodes => format!("local:cell(head({value})!string())"),
            Type::Number => format!("local:cell(local:finite({value})!local:string(.))"),
            Type::String | Type::Boolean => format!("local:cell(string({value}))"),
        })
    }

    fn boolean(&self, expr: &Expr) -> Option<String> {
        Some(format!(
            "boolean(local:opaque(boolean({})))",
            self.value(expr)?
        ))
    }

    fn nodes(&self, expr: &Expr) -> Option<String> {
        self.value(expr).as_deref().map(opaque)
    }

    fn number(&self, expr: &Expr) -> Option<String> {
        Some(match expr.value_type() {
            Type::Number => self.value(expr)?,
            Type::Boolean => format!("(if({})then 1e0 else 0e0)", self.value(expr)?),
            Type::String | Type::Nodes => format!("local:number({})", self.string(expr)?),
        })
    }

    fn string(&self, expr: &Expr) -> Option<String> {
        let text = self.value(expr)?;
        Some(match expr.value_type() {
            Type::String => text,
            Type::Boolean => format!("string({text})"),
            Type::Number => format!("local:string({text})"),
            Type::Nodes => format!("string(head({text}))"),
        })
    }

    fn joined(
        &self,
        operands: &[Expr],
        each: fn(&Self, &Expr) -> Option<String>,
        separator: &str,
    ) -> Option<String> {
        Some(format!(
            "({})",
            operands
                .iter()
                .map(|operand| each(self, operand))
                .collect::<Option<Vec<_>>>()?
                .join(separator)
        ))
    }

    fn comparison(&self, left: &Expr, comparison: Comparison, right: &Expr) -> Option<String> {
        let types = [left.value_type(), right.value_type()];
        let side = |expr: &Expr| match (expr.value_type(), comparison.is_equality()) {
            (_, true) if types.contains(&Type::Boolean) => self.boolean(expr),
            (Type::Nodes, false) if types.contains(&Type::Boolean) => {
                self.number(&expr.clone().pass_to(Function::Boolean))
            }
            (_, true) if !types.contains(&Type::Number) => self.value(expr),
            (Type::Nodes, _) => Some(format!("({})!local:number(.)", self.value(expr)?)),
            _ => self.number(expr),
        };
        let text = format!(
            "(({}) {} ({}))",
            side(left)?,
            comparison.token(),
            side(right)?
        );
        // The optimiser turns `not(a < b)` into `a >= b`, which is wrong for NaN. Strings stay open
        // to the indexes.
        let is_of_strings = comparison == Comparison::Equal
            && types
                .iter()
                .all(|side| matches!(side, Type::String | Type::Nodes));
        Some(if is_of_strings {
            text
        } else {
            format!("boolean(local:opaque{text})")
        })
    }

    fn path(&self, Path { start, steps }: &Path) -> Option<String> {
        let start = match start {
            Start::Root => "$d".into(),
            Start::Context => ".".into(),
            Start::Nodes(nodes) => self.nodes(nodes)?,
        };
        let mut path = start;
        let mut is_plain = true;
        for (index, step) in steps.iter().enumerate() {
            let leads_to_child = step.is_double_slash()
                && steps
                    .get(index + 1)
                    .is_some_and(|next| next.axis == Axis::Child);
            let goes_down = leads_to_child || matches!(step.axis, Axis::Child | Axis::Attribute);
            path = format!(
                "{}/{}",
                if is_plain && goes_down {
                    path
                } else {
                    opaque(&path)
                },
                self.step(step)?
            );
            is_plain = goes_down && step.predicates.is_empty();
        }
        Some(path)
    }

    fn step(
        &self,
        Step {
            axis,
            test,
            predicates,
        }: &Step,
    ) -> Option<String> {
        let test = match test {
            Test::Node => "node()".into(),
            Test::Text => "text()".into(),
            Test::Comment => "comment()".into(),
            Test::Instruction(None) => "processing-instruction()".into(),
            Test::Instruction(Some(target)) => {
                format!("processing-instruction()[name()={}]", literal(target)?)
            }
            Test::Any | Test::Name(_) if *axis != Axis::Attribute => element_test(test)?,
            Test::Any => "*".into(),
            Test::Name(NameTest { uri, local }) if uri.is_empty() => {
                local.as_deref().unwrap_or("Q{}*").into()
            }
            // In a document with no prefixes, `*:lang` does not find `xml:lang`.
            Test::Name(NameTest { uri, local }) if &**uri == minview_xml::XML_NAMESPACE => {
                format!("xml:{}", local.as_deref().unwrap_or("*"))
            }
            Test::Name(NameTest { uri, local }) => format!(
                "*{}[namespace-uri()={}]",
                local
                    .as_ref()
                    .map(|local| format!(":{local}"))
                    .unwrap_or_default(),
                literal(uri)?
            ),
        };
        (*axis != Axis::Namespace).then_some(format!(
            "{}::{test}{}",
            axis.name(),
            self.predicates(predicates)?
        ))
    }

    fn predicates(&self, predicates: &[Expr]) -> Option<String> {
        let predicate = |predicate: &Expr| {
            Some(match predicate {
                Expr::Number(number) if number.0.fract() == 0.0 && number.0 < 1e9 => {
                    format!("[{}]", number.0)
                }
                Expr::Call(Function::Last, _) => "[last()]".into(),
                _ if predicate.value_type() == Type::Number => {
                    format!("[local:opaque(position())={}]", self.value(predicate)?)
                }
                _ if predicates.len() == 1 && is_indexable(predicate) => {
                    format!("[{}]", self.value(predicate)?)
                }
                _ => format!("[{}]", self.boolean(predicate)?),
            })
        };
        predicates.iter().map(predicate).collect()
    }

    fn call(&self, function: Function, arguments: &[Expr]) -> Option<String> {
        use Function::*;
        let context = [Expr::relative(Vec::new())];
        let arguments = if arguments.is_empty() && function.defaults_to_context() {
            &context
        } else {
            arguments
        };
        let name = function.name();
        let first = || arguments.first();
        Some(match function {
            True | False => format!("{name}()"),
            Last | Position => format!("xs:double(local:opaque({name}()))"),
            Count => format!("xs:double(count({}))", self.nodes(first()?)?),
            Sum => format!(
                "fold-left(({})!local:number(.),0e0,function($sum,$x){{$sum+$x}})",
                self.value(first()?)?
            ),
            LocalName | NamespaceUri | Name => {
                format!(
                    "string(local:opaque({name}(head({}))))",
                    self.value(first()?)?
                )
            }
            Lang => format!("local:lang(.,{})", self.string(first()?)?),
            Id => self.id(first()?)?,
            String => self.string(first()?)?,
            Number => self.number(first()?)?,
            Boolean => self.boolean(first()?)?,
            Not => format!("not({})", self.boolean(first()?)?),
            Floor | Ceiling => format!("{name}({})", self.number(first()?)?),
            Round => format!("local:round({})", self.number(first()?)?),
            StringLength => format!("xs:double(string-length({}))", self.string(first()?)?),
            Substring => {
                let to = match arguments.get(2) {
                    Some(length) => format!("$from+local:round({})", self.number(length)?),
                    None => "xs:double('INF')".into(),
                };
                format!(
                    "(let $from:=local:round({})return local:slice({},$from,{to}))",
                    self.number(arguments.get(1)?)?,
                    self.string(first()?)?
                )
            }
            Concat | StartsWith | Contains | SubstringBefore | SubstringAfter | NormalizeSpace
            | Translate => format!("{name}{}", self.joined(arguments, Self::string, ",")?),
            // BaseX has most of these, but with Java's patterns and Java's version of Unicode. The
            // proxy evaluates them.
            LowerCase
            | UpperCase
            | EndsWith
            | NormalizeUnicode
            | Matches
            | Replace
            | Abs
            | StringJoin
            | Min
            | Max
            | Avg
            | Fold
            | Function::Test => return None,
        })
    }

    fn id(&self, strings: &Expr) -> Option<String> {
        let declared = |(element, attribute): &(String, String)| {
            Some(format!(
                "|$d//*[local:opaque(name())={}]/@*[local:opaque(name())={}]",
                literal(element)?,
                literal(attribute)?
            ))
        };
        let declared: String = self
            .identifiers
            .iter()
            .map(declared)
            .collect::<Option<_>>()?;
        let strings = if strings.value_type() == Type::Nodes {
            format!("({})!string()", self.value(strings)?)
        } else {
            self.string(strings)?
        };
        Some(format!("local:id($d//@xml:id{declared},{strings})"))
    }
}
