//! Validation of a whole document, and of the places that an update touched.

mod attributes;
mod children;
mod incremental;

use ahash::AHashMap;
pub use incremental::Revalidation;
use minview_xml::{Document, Kind, NodeId};

use crate::dtd::{Content, Dtd, ElementType, Token};

/// Where a document breaks its DTD, and what was expected there.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{path}: {message}")]
pub struct Invalid {
    /// An XPath to the node.
    pub path: String,
    /// The cause.
    pub message: String,
}

/// How often each identifier is given and referred to in a document, or by how much an update
/// changes that.
#[derive(Clone, Debug, Default)]
pub struct Identifiers(AHashMap<Box<str>, [i32; 2]>);

impl Identifiers {
    /// Takes in the change that a [`Revalidation`] found.
    pub fn add(&mut self, change: Self) {
        for (id, [given, referred]) in change.0 {
            let [old_given, old_referred] = self.0.remove(&id).unwrap_or_default();
            self.0.extend(
                Some((id, [old_given + given, old_referred + referred]))
                    .filter(|(_, counts)| *counts != [0, 0]),
            );
        }
    }
}

impl Dtd {
    /// Checks a whole document. Any declared element may be its root.
    pub fn validate(&self, document: &Document) -> Result<Identifiers, Invalid> {
        let validator = Validator {
            dtd: self,
            document,
        };
        let mut identifiers = Identifiers::default();
        for element in validator.elements_in(NodeId::ROOT) {
            validator.element(element)?;
            validator.count_identifiers(element, 1, &mut identifiers);
        }
        validator
            .identifiers(&Identifiers::default(), &identifiers)
            .map(|()| identifiers)
    }
}

#[derive(Clone, Copy)]
struct Validator<'a> {
    dtd: &'a Dtd,
    document: &'a Document,
}

type Checked = Result<(), Invalid>;

impl<'a> Validator<'a> {
    fn element(self, element: NodeId) -> Checked {
        self.attributes(element)?;
        self.children(element, None, NodeId::ROOT).map(drop)
    }

    fn declaration(self, element: NodeId) -> Result<(&'a ElementType, &'a Content), Invalid> {
        let declared = self
            .type_of(element)
            .and_then(|declared| Some((declared, declared.content.as_ref()?)));
        declared
            .ok_or_else(|| self.invalid(element, "the DTD does not declare this element".into()))
    }

    fn type_of(self, element: NodeId) -> Option<&'a ElementType> {
        self.dtd
            .ids
            .get(self.document.name(element).qualified())
            .map(|&id| &self.dtd.types[id])
    }

    fn elements_in(self, top: NodeId) -> impl Iterator<Item = NodeId> {
        self.document
            .range(top, self.document.end(top))
            .filter(move |&node| self.document.kind(node) == Kind::Element)
    }

    fn count_identifiers(self, element: NodeId, by: i32, counts: &mut Identifiers) {
        self.each_identifier(element, |_, token, id| {
            counts.0.entry(id.into()).or_default()[usize::from(token != Token::Id)] += by
        });
    }

    /// Checks each identifier in `change`.
    fn identifiers(self, before: &Identifiers, change: &Identifiers) -> Checked {
        let fault = |id: &str| {
            let counts =
                [before, change].map(|counts| counts.0.get(id).copied().unwrap_or_default());
            match [0, 1].map(|sort| counts[0][sort] + counts[1][sort]) {
                [given, _] if given > 1 => Some(Token::Id),
                [0, referred] if referred > 0 => Some(Token::Reference),
                _ => None,
            }
        };
        if change.0.keys().all(|id| fault(id).is_none()) {
            return Ok(());
        }
        // Only a refusal pays for finding the node.
        let mut found = Ok(());
        for element in self.elements_in(NodeId::ROOT) {
            self.each_identifier(element, |attribute, token, id| {
                let cause = if token == Token::Id {
                    "is given to more than one element"
                } else {
                    "is no element's"
                };
                if found.is_ok() && fault(id) == Some(token) {
                    found = Err(self.invalid(attribute, format!("the identifier `{id}` {cause}")));
                }
            });
        }
        found
    }

    fn invalid(self, node: NodeId, message: String) -> Invalid {
        Invalid {
            path: self.document.describe(node),
            message,
        }
    }
}
