//! The attributes of one element. To a DTD, a namespace declaration is one too.

use minview_xml::{NodeId, is_name_char, is_name_start};

use super::{Checked, Validator};
use crate::dtd::{Attribute, Kind, Presence, Token};

impl Validator<'_> {
    pub(super) fn attributes(self, element: NodeId) -> Checked {
        let document = self.document;
        let declared = &self.declaration(element)?.0.attributes;
        let name_of = |prefix: &str| {
            if prefix.is_empty() {
                "xmlns".into()
            } else {
                format!("xmlns:{prefix}")
            }
        };
        let declarations: Vec<(String, &str)> = document
            .declarations(element)
            .map(|(prefix, uri)| (name_of(prefix), uri))
            .collect();
        let attributes = || {
            document.attributes(element).map(|node| {
                (
                    node,
                    document.name(node).qualified(),
                    document.string_value(node),
                )
            })
        };
        let all = || {
            attributes().chain(
                declarations
                    .iter()
                    .map(|(name, uri)| (element, name.as_str(), (*uri).into())),
            )
        };
        for (node, name, value) in all() {
            let Some(attribute) = declared.get(name) else {
                return Err(self.invalid(
                    node,
                    format!("the DTD does not declare an attribute `{name}` for this element"),
                ));
            };
            if !self.is_allowed(attribute, &value) {
                return Err(self.invalid(
                    node,
                    format!("`{value}` does not fit the declaration `{name} {attribute}`"),
                ));
            }
        }
        let mut required = declared
            .iter()
            .filter(|(_, attribute)| attribute.presence == Presence::Required);
        match required.find(|(name, _)| all().all(|(_, given, _)| given != name.as_str())) {
            Some((name, _)) => {
                Err(self.invalid(element, format!("expected the attribute `{name}`")))
            }
            None => Ok(()),
        }
    }

    /// Gives `found` each identifier that an attribute of the element gives or refers to.
    pub(super) fn each_identifier(
        self,
        element: NodeId,
        mut found: impl FnMut(NodeId, Token, &str),
    ) {
        for node in self.document.attributes(element) {
            let declared = self.type_of(element).and_then(|declared| {
                declared
                    .attributes
                    .get(self.document.name(node).qualified())
            });
            if let Some(Attribute {
                kind: Kind::Token(token @ (Token::Id | Token::Reference), _),
                ..
            }) = declared
            {
                tokens(&self.document.string_value(node)).for_each(|id| found(node, *token, id));
            }
        }
    }

    fn is_allowed(self, attribute: &Attribute, value: &str) -> bool {
        let Kind::Token(sort, is_list) = attribute.kind else {
            return attribute.lists(value);
        };
        let is_sound = |token: &str| {
            token.starts_with(|c| sort == Token::Any || is_name_start(c) || c == ':')
                && token.chars().all(|c| is_name_char(c) || c == ':')
                && (sort != Token::Entity || self.dtd.unparsed_entities.contains_key(token))
        };
        attribute.lists(value)
            && if is_list {
                tokens(value).next().is_some() && tokens(value).all(is_sound)
            } else {
                is_sound(value)
            }
    }
}

fn tokens(value: &str) -> impl Iterator<Item = &str> {
    value.split(' ').filter(|token| !token.is_empty())
}
