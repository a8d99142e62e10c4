//! The attributes of one element. To a DTD, a namespace declaration is one too.

use minview_xml::NodeId;

use super::{Checked, Validator};
use crate::dtd::{Attribute, Kind, Presence, Token, tokens};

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
        // One that repeats what is in scope changes nothing, so the DTD need not know of it.
        let counts = |&(prefix, uri): &(&str, &str)| {
            let outer = document
                .parent(element)
                .map(|parent| document.namespaces(parent))
                .unwrap_or_default();
            declared.contains_key(&name_of(prefix)) || !outer.contains(&(prefix, uri))
        };
        let declarations: Vec<(String, &str)> = document
            .declarations(element)
            .filter(counts)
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
        let is_known = |token: &str| self.dtd.unparsed_entities.contains_key(token);
        let names_entities = matches!(attribute.kind, Kind::Token(Token::Entity, _));
        attribute.lists(value)
            && attribute.kind.is_spelled(value)
            && (!names_entities || tokens(value).all(is_known))
    }
}
