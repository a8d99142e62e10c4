//! The core function library, by the type of the result. The parser has checked the number of
//! arguments.

use std::borrow::Cow;

use minview_xml::NodeId;

use super::compile::{Op, OpKind};
use super::strings::{characters, find, normalise_space, part, translate, words};
use super::{Context, Evaluator, in_document_order};
use crate::number::round;
use crate::{Function, Type, parse_number};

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
            _ => function == Function::True,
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
            _ => number(),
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
            _ => string(0),
        }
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
