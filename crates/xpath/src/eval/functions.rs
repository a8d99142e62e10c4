//! The functions, by the type of their result. The parser has checked the number of arguments.
//!
//! Each match names every function, so that a new one cannot pass with another's meaning.

use std::borrow::Cow;

use minview_xml::NodeId;

use super::compile::{Op, OpKind};
use super::strings::{characters, find, normalise_space, part, translate, words};
use super::{Context, Evaluator, in_document_order};
use crate::number::round;
use crate::regex::Dialect;
use crate::{Function, Stopped, Type, parse_number, unicode};

/// The functions whose result has one type, as a pattern.
macro_rules! giving {
    (boolean) => {
        Function::Boolean
            | Function::Not
            | Function::True
            | Function::False
            | Function::StartsWith
            | Function::EndsWith
            | Function::Contains
            | Function::Lang
            | Function::Matches
            | Function::Test
    };
    (number) => {
        Function::Last
            | Function::Position
            | Function::Count
            | Function::Sum
            | Function::Min
            | Function::Max
            | Function::Avg
            | Function::StringLength
            | Function::Number
            | Function::Floor
            | Function::Ceiling
            | Function::Round
            | Function::Abs
    };
    (string) => {
        Function::Name
            | Function::LocalName
            | Function::NamespaceUri
            | Function::String
            | Function::Concat
            | Function::StringJoin
            | Function::SubstringBefore
            | Function::SubstringAfter
            | Function::Substring
            | Function::NormalizeSpace
            | Function::Translate
            | Function::LowerCase
            | Function::UpperCase
            | Function::Fold
            | Function::NormalizeUnicode
            | Function::Replace
    };
}

impl Evaluator<'_> {
    pub(super) fn boolean_call(
        &self,
        function: Function,
        arguments: &[Op],
        context: Context,
    ) -> bool {
        let string = |index: usize| self.string(&arguments[index], context);
        match function {
            Function::Boolean => self.boolean(&arguments[0], context),
            Function::Not => !self.boolean(&arguments[0], context),
            Function::StartsWith => string(0).starts_with(&*string(1)),
            Function::Contains => find(&string(0), &string(1)).is_some(),
            Function::Lang => self.is_in_language(context.node, &string(0)),
            Function::EndsWith => string(0).ends_with(&*string(1)),
            Function::Matches => self.matches(Dialect::Xpath, arguments, context),
            Function::Test => self.matches(Dialect::Exslt, arguments, context),
            Function::True => true,
            Function::False => false,
            // Callers choose by the type of the result, so these do not come here.
            giving!(number) | giving!(string) | Function::Id => false,
        }
    }

    pub(super) fn number_call(
        &self,
        function: Function,
        arguments: &[Op],
        context: Context,
    ) -> f64 {
        let number = || self.number(&arguments[0], context);
        let total = |each: &dyn Fn(NodeId) -> f64| {
            let mut total = 0.0;
            self.for_each_node(&arguments[0], context, |node| total += each(node));
            total
        };
        match function {
            Function::Last => context.size as f64,
            Function::Position => context.position as f64,
            Function::Count if !matches!(&arguments[0].kind, OpKind::Path(path) if path.walks_in_order) => {
                self.nodes(&arguments[0], context).len() as f64
            }
            Function::Count => total(&|_| 1.0),
            Function::Sum => total(&|node| parse_number(&self.document.string_value(node))),
            Function::StringLength => self.string(&arguments[0], context).chars().count() as f64,
            Function::Floor => number().floor(),
            Function::Ceiling => number().ceil(),
            Function::Round => round(number()),
            Function::Abs => number().abs(),
            Function::Number => number(),
            Function::Min => self.reduce(&arguments[0], context, f64::min).0,
            Function::Max => self.reduce(&arguments[0], context, f64::max).0,
            Function::Avg => {
                let (sum, count) = self.reduce(&arguments[0], context, |sum, next| sum + next);
                sum / count as f64
            }
            giving!(boolean) | giving!(string) | Function::Id => f64::NAN,
        }
    }

    pub(super) fn string_call<'o>(
        &'o self,
        function: Function,
        arguments: &'o [Op],
        context: Context,
    ) -> Cow<'o, str> {
        let string = |index: usize| self.string(&arguments[index], context);
        match function {
            _ if !self.budget.allows(1) => Cow::default(),
            Function::Name | Function::LocalName | Function::NamespaceUri => self
                .first_node(&arguments[0], context)
                .map_or("", |node| self.name_part(function, node))
                .into(),
            Function::Concat => self
                .while_allowed((0..arguments.len()).map(string))
                .collect::<String>()
                .into(),
            Function::SubstringBefore => {
                part(string(0), |text| 0..find(text, &string(1)).unwrap_or(0))
            }
            Function::SubstringAfter => part(string(0), |text| {
                let needle = string(1);
                find(text, &needle).map_or(0..0, |at| at + needle.len()..text.len())
            }),
            Function::Substring => {
                let first = round(self.number(&arguments[1], context));
                let end = arguments.get(2).map_or(f64::INFINITY, |length| {
                    first + round(self.number(length, context))
                });
                part(string(0), |text| characters(text, first, end))
            }
            Function::NormalizeSpace => normalise_space(&string(0)).into(),
            Function::Translate => translate(&string(0), &string(1), &string(2)).into(),
            Function::String => string(0),
            Function::LowerCase => string(0).to_lowercase().into(),
            Function::UpperCase => string(0).to_uppercase().into(),
            Function::Fold => unicode::fold(&string(0)).into(),
            Function::NormalizeUnicode => {
                let form = self.optional(arguments, 1, context).unwrap_or("NFC".into());
                let normal = self.accepted(unicode::normalise(&string(0), &form));
                normal.unwrap_or_default().into()
            }
            Function::Replace => self.replace(arguments, context).unwrap_or_default().into(),
            Function::StringJoin => {
                let separator = self.optional(arguments, 1, context).unwrap_or_default();
                self.join(&arguments[0], &separator, context)
            }
            giving!(boolean) | giving!(number) | Function::Id => Cow::default(),
        }
    }

    /// An argument that may be left out, as a string.
    pub(super) fn optional<'o>(
        &'o self,
        arguments: &'o [Op],
        index: usize,
        context: Context,
    ) -> Option<Cow<'o, str>> {
        Some(self.string(arguments.get(index)?, context))
    }

    /// Ends the evaluation if a function has refused an argument.
    pub(super) fn accepted<T>(&self, outcome: Result<T, &'static str>) -> Option<T> {
        outcome
            .inspect_err(|fault| self.budget.end(Stopped::BadArgument(fault)))
            .ok()
    }

    /// Combines the numbers of some nodes, and counts them. With none, or with a NaN, it is NaN.
    fn reduce(&self, op: &Op, context: Context, combine: fn(f64, f64) -> f64) -> (f64, usize) {
        if op.value_type != Type::Nodes {
            return (self.number(op, context), 1);
        }
        let mut result = f64::NAN;
        let mut count = 0;
        self.for_each_node(op, context, |node| {
            let next = parse_number(&self.document.string_value(node));
            if count == 0 || next.is_nan() {
                result = next;
            } else if !result.is_nan() {
                result = combine(result, next);
            }
            count += 1;
        });
        (result, count)
    }

    fn join<'o>(&'o self, op: &'o Op, separator: &str, context: Context) -> Cow<'o, str> {
        if op.value_type != Type::Nodes {
            return self.string(op, context);
        }
        let nodes = self.nodes(op, context);
        let parts = nodes
            .iter()
            .flat_map(|&node| [separator.into(), self.document.string_value(node)]);
        self.while_allowed(parts.skip(1)).collect::<String>().into()
    }

    pub(super) fn id(&self, argument: &Op, context: Context) -> Vec<NodeId> {
        let document = self.document;
        let ids = self.ids.get_or_init(|| {
            // Backwards, so that the first element with a repeated identifier is the one kept.
            let attributes = document
                .range(NodeId::ROOT, document.end(NodeId::ROOT))
                .rev()
                .flat_map(|element| {
                    document
                        .attributes(element)
                        .filter(|&attribute| document.is_id(attribute))
                        .map(move |id| (id, element))
                });
            attributes
                .map(|(id, element)| (document.string_value(id), element))
                .collect()
        });
        let mut found = Vec::new();
        let mut look_up =
            |text: &str| found.extend(words(text).filter_map(|word| ids.get(word).copied()));
        if argument.value_type == Type::Nodes {
            self.for_each_node(argument, context, |node| {
                look_up(&document.string_value(node))
            });
        } else {
            look_up(&self.string(argument, context));
        }
        in_document_order(found)
    }

    /// The texts, as long as they may all be held at once.
    pub(super) fn while_allowed<'t>(
        &self,
        texts: impl Iterator<Item = Cow<'t, str>>,
    ) -> impl Iterator<Item = Cow<'t, str>> {
        let mut bytes = 0;
        texts.take_while(move |text| {
            bytes += text.len();
            self.budget.allows_text(bytes)
        })
    }

    fn name_part(&self, function: Function, node: NodeId) -> &str {
        let name = self.document.name(node);
        match (function, self.document.namespace(node)) {
            (Function::NamespaceUri, _) => name.uri(),
            (_, Some((prefix, _))) => prefix,
            (Function::LocalName, None) => name.local(),
            (_, None) => name.qualified(),
        }
    }

    fn is_in_language(&self, node: NodeId, wanted: &str) -> bool {
        let document = self.document;
        let mut attributes = [node]
            .into_iter()
            .chain(document.ancestors(node))
            .flat_map(|up| document.attributes(up));
        attributes
            .find(|&attribute| document.name(attribute).qualified() == "xml:lang")
            .is_some_and(|attribute| {
                let language = document.string_value(attribute).to_lowercase();
                language
                    .strip_prefix(&wanted.to_lowercase())
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
            })
    }
}
