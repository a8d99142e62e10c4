//! The declarations of a DTD, with its parameter entities expanded.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use ahash::AHashMap;
use minview_xml::{escape_attribute, is_name_char, is_name_start};

use crate::model::{Automaton, Particle};

/// Why a DTD was refused, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{location}{}line {line}, column {column}: {message}", if location.is_empty() { "" } else { ", " })]
pub struct DtdError {
    /// The cause.
    pub message: String,
    /// That of the [`Module`].
    pub location: String,
    /// From 1.
    pub line: usize,
    /// From 1, in characters.
    pub column: usize,
}

/// A document type definition. It prints as one file that needs no other.
#[derive(Debug, Default)]
pub struct Dtd {
    /// Every element name that is mentioned, declared or not.
    pub(crate) types: Vec<ElementType>,
    pub(crate) ids: AHashMap<Box<str>, TypeId>,
    pub(crate) notations: BTreeSet<String>,
    /// Each with its notation.
    pub(crate) unparsed_entities: BTreeMap<String, String>,
    /// The first rule of XML that the declarations themselves break.
    pub(crate) breach: Option<DtdError>,
}

/// An index into [`Dtd::types`].
pub(crate) type TypeId = usize;

#[derive(Debug)]
pub(crate) struct ElementType {
    pub(crate) name: Box<str>,
    /// `None` if it is not declared.
    pub(crate) content: Option<Content>,
    pub(crate) attributes: BTreeMap<String, Attribute>,
}

#[derive(Debug)]
pub(crate) enum Content {
    Empty,
    Any,
    /// Text and these elements, sorted.
    Mixed(Vec<TypeId>),
    Elements(Particle, Automaton),
}

#[derive(Debug)]
pub(crate) struct Attribute {
    pub(crate) kind: Kind,
    pub(crate) presence: Presence,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Text,
    /// One name or token, or with `true` a list of them.
    Token(Token, bool),
    OneOf(Vec<String>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Token {
    Id,
    Reference,
    Entity,
    Any,
}

pub(crate) const TOKEN_KINDS: [(&str, Token, bool); 7] = [
    ("ID", Token::Id, false),
    ("IDREF", Token::Reference, false),
    ("IDREFS", Token::Reference, true),
    ("ENTITY", Token::Entity, false),
    ("ENTITIES", Token::Entity, true),
    ("NMTOKEN", Token::Any, false),
    ("NMTOKENS", Token::Any, true),
];

/// A default counts as optional, since none is ever filled in.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Presence {
    Required,
    Optional,
    Fixed(String),
}

pub(crate) fn tokens(value: &str) -> impl Iterator<Item = &str> {
    value.split(' ').filter(|token| !token.is_empty())
}

impl Kind {
    /// Whether `value` has the form that this type calls for.
    pub(crate) fn is_spelled(&self, value: &str) -> bool {
        let is_sound = |sort: Token, token: &str| {
            token.starts_with(|c| sort == Token::Any || is_name_start(c) || c == ':')
                && token.chars().all(|c| is_name_char(c) || c == ':')
        };
        match self {
            Self::Text => true,
            Self::OneOf(values) => values.iter().any(|listed| listed == value),
            Self::Token(sort, false) => is_sound(*sort, value),
            Self::Token(sort, true) => {
                tokens(value).next().is_some() && tokens(value).all(|token| is_sound(*sort, token))
            }
        }
    }
}

impl Attribute {
    /// Whether the declaration allows this very value, as far as it lists values.
    pub(crate) fn lists(&self, value: &str) -> bool {
        !matches!(&self.presence, Presence::Fixed(fixed) if fixed != value)
            && !matches!(&self.kind, Kind::OneOf(values) if values.iter().all(|listed| listed != value))
    }
}

impl Dtd {
    /// The first of XML's validity constraints that the declarations themselves break. No document
    /// is valid then, though [`Self::validate`] still says whether it fits them.
    pub fn breach(&self) -> Option<&DtdError> {
        self.breach.as_ref()
    }

    /// The qualified names of each element and its attribute of type `ID`.
    pub fn id_attributes(&self) -> Vec<(String, String)> {
        let all = self
            .types
            .iter()
            .flat_map(|element| element.attributes.iter().map(move |pair| (element, pair)));
        let ids = all.filter(|(_, (_, attribute))| attribute.kind == Kind::Token(Token::Id, false));
        ids.map(|(element, (name, _))| (element.name.to_string(), name.clone()))
            .collect()
    }

    pub(crate) fn intern(&mut self, name: &str) -> TypeId {
        *self.ids.entry(name.into()).or_insert_with(|| {
            self.types.push(ElementType {
                name: name.into(),
                content: None,
                attributes: BTreeMap::new(),
            });
            self.types.len() - 1
        })
    }

    pub(crate) fn spell(&self, content: &Content) -> String {
        match content {
            Content::Empty => "EMPTY".into(),
            Content::Any => "ANY".into(),
            Content::Mixed(types) => {
                format!(
                    "(#PCDATA{})*",
                    types
                        .iter()
                        .map(|&id| format!(" | {}", self.types[id].name))
                        .collect::<String>()
                )
            }
            Content::Elements(particle, _) => particle.spell(&|id| &self.types[id].name),
        }
    }
}

impl fmt::Display for Dtd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.notations
            .iter()
            .try_for_each(|name| writeln!(f, "<!NOTATION {name} SYSTEM \"\">"))?;
        for (name, notation) in &self.unparsed_entities {
            writeln!(f, "<!ENTITY {name} SYSTEM \"\" NDATA {notation}>")?;
        }
        for ElementType {
            name: element,
            content,
            attributes,
        } in &self.types
        {
            content.iter().try_for_each(|content| {
                writeln!(f, "<!ELEMENT {element} {}>", self.spell(content))
            })?;
            if !attributes.is_empty() {
                write!(f, "<!ATTLIST {element}")?;
                attributes
                    .iter()
                    .try_for_each(|(name, attribute)| write!(f, "\n  {name} {attribute}"))?;
                writeln!(f, ">")?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Attribute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            Kind::OneOf(values) => write!(f, "({})", values.join(" | "))?,
            kind => {
                let keyword = TOKEN_KINDS
                    .iter()
                    .find(|(_, token, is_list)| *kind == Kind::Token(*token, *is_list));
                f.write_str(keyword.map_or("CDATA", |(keyword, ..)| keyword))?;
            }
        }
        match &self.presence {
            Presence::Required => f.write_str(" #REQUIRED"),
            Presence::Optional => f.write_str(" #IMPLIED"),
            Presence::Fixed(value) => {
                let mut escaped = String::new();
                escape_attribute(value, &mut escaped);
                write!(f, " #FIXED \"{escaped}\"")
            }
        }
    }
}
