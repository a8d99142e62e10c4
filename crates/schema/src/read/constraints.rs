//! Those validity constraints of XML 1.0 that concern the declarations alone.

use ahash::AHashSet;

use super::input::Place;
use crate::dtd::{Content, Dtd, DtdError, ElementType, Kind, Token, TypeId};

/// Where notations are named. They may be declared later.
#[derive(Default)]
pub(super) struct Notations {
    /// For each attribute of type `NOTATION`, its element and its values.
    pub(super) attributes: Vec<(TypeId, Vec<String>, Place)>,
    pub(super) of_entities: Vec<(String, Place)>,
}

/// No Duplicate Types, and No Duplicate Tokens.
pub(super) fn repeat(names: &[String]) -> Option<String> {
    let mut seen = AHashSet::new();
    names
        .iter()
        .find(|name| !seen.insert(*name))
        .map(|name| format!("`{name}` is listed twice"))
}

/// One ID per Element Type, ID Attribute Default, and Attribute Default Value Syntactically
/// Correct.
pub(super) fn attribute(
    element: &ElementType,
    kind: &Kind,
    default: Option<&str>,
) -> Option<String> {
    let id = Kind::Token(Token::Id, false);
    if *kind == id && element.attributes.values().any(|other| other.kind == id) {
        return Some(format!(
            "`{}` has more than one attribute of type ID",
            element.name
        ));
    } else if *kind == id && default.is_some() {
        return Some("an attribute of type ID must be #IMPLIED or #REQUIRED".into());
    } else if let Some(default) = default.filter(|default| !kind.is_spelled(default)) {
        return Some(format!(
            "the default `{default}` is not of its attribute's type"
        ));
    }
    if let Kind::OneOf(values) = kind {
        repeat(values)
    } else {
        None
    }
}

impl Notations {
    /// Notation Attributes, One Notation Per Element Type, No Notation on Empty Element, and
    /// Notation Declared.
    pub(super) fn breach(&self, dtd: &Dtd) -> Option<DtdError> {
        let mut elements = AHashSet::new();
        for (id, _, place) in &self.attributes {
            let ElementType { name, content, .. } = &dtd.types[*id];
            if !elements.insert(id) {
                return Some(place.error(format!(
                    "`{name}` has more than one attribute of type NOTATION"
                )));
            } else if matches!(content, Some(Content::Empty)) {
                return Some(place.error(format!(
                    "`{name}` is EMPTY, so it can have no attribute of type NOTATION"
                )));
            }
        }
        let listed = self
            .attributes
            .iter()
            .flat_map(|(_, names, place)| names.iter().map(move |name| (name, place)));
        let mut named = listed.chain(self.of_entities.iter().map(|(name, place)| (name, place)));
        let (name, place) = named.find(|(name, _)| !dtd.notations.contains(*name))?;
        Some(place.error(format!("the notation `{name}` is not declared")))
    }
}
