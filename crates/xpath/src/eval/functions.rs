//! The core function library, by the type of the result. The parser has checked the number of arguments.

use std::borrow::Cow;
use std::ops::Range;

use ahash::AHashMap;
use minview_xml::{NodeId, is_space};

use super::compile::Op;
use super::{Context, Evaluator, in_document_order};
use crate::number::round;
use crate::{Function, Type, parse_number};

impl Evaluator<'_> {
    pub(super) fn boolean_call(&self, function: Function, arguments: &[Op], context: Context) -> bool {
        let string = |index: usize| self.string(&arguments[index], context);
        match function {
            Function::Boolean => self.boolean(&arguments[0], context),
            Function::Not => !self.boolean(&arguments[0], context),
            Function::StartsWith => string(0).starts_with(&*string(1)),
            Function::Contains => string(0).contains(&*string(1)),
            Function::Lang => self.is_in_language(context.node, &string(0)),
            _ => function == Function::True,
        }
    }

    pub(super) fn number_call(&self, function: Function, arguments: &[Op], context: Context) -> f64 {
        let number = || self.number(&arguments[0], context);
        let total = |each: &dyn Fn(NodeId) -> f64| {
            let mut total = 0.0;
            self.for_each_node(&arguments[0], context, |node| total += each(node));
            total
        };
        match function {
            Function::Last => context.size as f64,
            Function::Position => context.position as f64,
            Function::Count => total(&|_| 1.0),
            Function::Sum => total(&|node| parse_number(&self.document.string_value(node))),
            Function::StringLength => self.string(&arguments[0], context).chars().count() as f64,
            Function::Floor => number().floor(),
            Function::Ceiling => number().ceil(),
            Function::Round => round(number()),
            _ => number(),
        }
    }

    pub(super) fn string_call<'o>(&'o self, function: Function, arguments: &'o [Op], context: Context) -> Cow<'o, str> {
        let string = |index: usize| self.string(&arguments[index], context);
        match function {
            Function::Name | Function::LocalName | Function::NamespaceUri => {
                self.first_node(&arguments[0], context).map_or("", |node| self.name_part(function, node)).into()
            }
            Function::Concat => (0..arguments.len()).map(string).collect::<String>().into(),
            Function::SubstringBefore => part(string(0), |text| 0..text.find(&*string(1)).unwrap_or(0)),
            Function::SubstringAfter => part(string(0), |text| {
                let needle = string(1);
                text.find(&*needle).map_or(0..0, |at| at + needle.len()..text.len())
            }),
            Function::Substring => {
                let first = round(self.number(&arguments[1], context));
                let end = arguments.get(2).map_or(f64::INFINITY, |length| first + round(self.number(length, context)));
                part(string(0), |text| characters(text, first, end))
            }
            Function::NormalizeSpace => words(&string(0)).collect::<Vec<_>>().join(" ").into(),
            Function::Translate => translate(&string(0), &string(1), &string(2)).into(),
            _ => string(0),
        }
    }

    pub(super) fn id(&self, argument: &Op, context: Context) -> Vec<NodeId> {
        let document = self.document;
        let ids = self.ids.get_or_init(|| {
            // Backwards, so that the first element with a repeated identifier is the one kept.
            let attributes = document.range(NodeId::ROOT, document.end(NodeId::ROOT)).rev().flat_map(|element| {
                document.attributes(element).filter(|&attribute| document.is_id(attribute)).map(move |id| (id, element))
            });
            attributes.map(|(id, element)| (document.string_value(id), element)).collect()
        });
        let mut found = Vec::new();
        let mut look_up = |text: &str| found.extend(words(text).filter_map(|word| ids.get(word).copied()));
        if argument.value_type == Type::Nodes {
            self.for_each_node(argument, context, |node| look_up(&document.string_value(node)));
        } else {
            look_up(&self.string(argument, context));
        }
        in_document_order(found)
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
        let mut attributes = [node].into_iter().chain(document.ancestors(node)).flat_map(|up| document.attributes(up));
        attributes.find(|&attribute| document.name(attribute).qualified() == "xml:lang").is_some_and(|attribute| {
            let language = document.string_value(attribute);
            let parts = language.split_at_checked(wanted.len());
            parts.is_some_and(|(head, rest)| {
                head.eq_ignore_ascii_case(wanted) && (rest.is_empty() || rest.starts_with('-'))
            })
        })
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(is_space).filter(|word| !word.is_empty())
}

fn part(text: Cow<'_, str>, choose: impl FnOnce(&str) -> Range<usize>) -> Cow<'_, str> {
    let range = choose(&text);
    match text {
        Cow::Borrowed(text) => text[range].into(),
        Cow::Owned(text) => text[range].to_owned().into(),
    }
}

/// The bytes of the characters from position `first` up to `end`, counted from 1.
fn characters(text: &str, first: f64, end: f64) -> Range<usize> {
    let offset = |position: f64| text.char_indices().nth((position - 1.0) as usize).map_or(text.len(), |(at, _)| at);
    if first < end { offset(first)..offset(end) } else { 0..0 }
}

fn translate(text: &str, from: &str, to: &str) -> String {
    let mut ascii: [Option<Option<char>>; 128] = [None; 128];
    let mut others = AHashMap::new();
    let mut replacements = to.chars();
    for c in from.chars() {
        let replacement = replacements.next();
        match ascii.get_mut(c as usize) {
            Some(slot) => slot.get_or_insert(replacement),
            None => others.entry(c).or_insert(replacement),
        };
    }
    let replacement = |c: char| ascii.get(c as usize).copied().unwrap_or_else(|| others.get(&c).copied());
    text.chars().filter_map(|c| replacement(c).unwrap_or(Some(c))).collect()
}
