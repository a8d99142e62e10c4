//! Entities, the limit on what they may add, and attribute values.

use std::borrow::Cow;
use std::sync::LazyLock;

use ahash::AHashMap;

use super::cursor::{Cursor, Reference};
use super::error::{Fault, TOO_MUCH_GROWTH};
use crate::names::{is_control, is_space};

/// How deep entities may refer to entities. It also ends those that refer to themselves.
const MAX_NESTING: usize = 40;

/// How many more bytes entities and attribute defaults may add.
pub(super) struct Growth(pub(super) usize);

impl Growth {
    pub(super) fn spend(&mut self, bytes: usize, at: &Cursor<'_>) -> Result<(), Fault> {
        let too_much = || at.fault(TOO_MUCH_GROWTH).of_limit();
        self.0 = self.0.checked_sub(bytes).ok_or_else(too_much)?;
        Ok(())
    }

    /// A cursor on an entity's text, where `nesting` others are being read already.
    pub(super) fn enter<'e>(
        &mut self,
        text: &'e str,
        nesting: usize,
        at: &Cursor<'_>,
    ) -> Result<Cursor<'e>, Fault> {
        if nesting >= MAX_NESTING {
            return Err(at.fault(format!(
                "an entity refers to itself, or entities nest more than {MAX_NESTING} deep"
            )));
        }
        self.spend(text.len() + 1, at)?;
        Ok(at.in_entity(text))
    }
}

pub(super) enum Expansion<'a> {
    Character(char),
    Characters(&'a str),
    /// It may have markup and references.
    Text(&'a str),
}

#[derive(Default)]
pub(super) struct Entities {
    /// The text of each general entity, or why that is not known.
    pub(super) declared: AHashMap<String, Result<String, String>>,
    /// Whether the DOCTYPE is one of XHTML's.
    pub(super) knows_html: bool,
    /// A fragment takes them, as the edit that adds it is checked against its document.
    pub(super) refuses_controls: bool,
}

/// HTML 5 has moved these two, and XHTML's DTDs have not.
const ANGLES: [(&str, &str); 2] = [("lang", "\u{2329}"), ("rang", "\u{232A}")];

static HTML: LazyLock<AHashMap<&str, &str>> = LazyLock::new(|| {
    let named = |entity: &'static entities::Entity| {
        Some((
            entity.entity.strip_prefix('&')?.strip_suffix(';')?,
            entity.characters,
        ))
    };
    entities::ENTITIES
        .iter()
        .filter_map(named)
        .chain(ANGLES)
        .collect()
});

impl Entities {
    /// Reads the reference at the cursor.
    pub(super) fn expand(&self, cursor: &mut Cursor<'_>) -> Result<Expansion<'_>, Fault> {
        let start = *cursor;
        Ok(Expansion::Character(match cursor.reference()? {
            Reference::Character(character) if self.refuses_controls && is_control(character) => {
                return Err(start
                    .fault("XML 1.0 does not allow this character; declare version 1.1 for it"));
            }
            Reference::Character(character) => character,
            Reference::Entity("amp") => '&',
            Reference::Entity("lt") => '<',
            Reference::Entity("gt") => '>',
            Reference::Entity("quot") => '"',
            Reference::Entity("apos") => '\'',
            Reference::Entity(name) => {
                return self.named(name).map_err(|message| start.fault(message));
            }
        }))
    }

    fn named(&self, name: &str) -> Result<Expansion<'_>, String> {
        match self.declared.get(name) {
            Some(Ok(text)) => Ok(Expansion::Text(text)),
            Some(Err(cause)) => Err(format!("the entity `&{name};` {cause}")),
            None => match self.knows_html.then(|| HTML.get(name)).flatten() {
                Some(text) => Ok(Expansion::Characters(text)),
                None => Err(format!(
                    "the entity `&{name};` is not declared; a server reads no external DTD, but `minview put` does"
                )),
            },
        }
    }

    /// Reads a quoted attribute value, with references expanded and white space made spaces.
    pub(super) fn attribute_value<'a>(
        &self,
        cursor: &mut Cursor<'a>,
        growth: &mut Growth,
    ) -> Result<Cow<'a, str>, Fault> {
        let inside = cursor.quoted_cursor()?;
        if !inside.rest().bytes().any(is_special) {
            return Ok(inside.rest().into());
        }
        let mut value = String::new();
        self.append_value(inside, 0, growth, &mut value)?;
        Ok(value.into())
    }

    fn append_value(
        &self,
        mut cursor: Cursor<'_>,
        nesting: usize,
        growth: &mut Growth,
        out: &mut String,
    ) -> Result<(), Fault> {
        while let Some(plain) = cursor.rest().bytes().position(is_special) {
            out.push_str(cursor.take(plain));
            let start = cursor;
            if cursor.starts_with("<") {
                return Err(cursor.fault("an attribute value may not hold `<`; write it as `&lt;`"));
            } else if cursor.rest().starts_with(is_space) {
                cursor.take(1);
                out.push(' ');
                continue;
            }
            match self.expand(&mut cursor)? {
                Expansion::Character(character) => out.push(character),
                Expansion::Characters(text) => out.push_str(text),
                Expansion::Text(text) => {
                    self.append_value(
                        growth.enter(text, nesting, &start)?,
                        nesting + 1,
                        growth,
                        out,
                    )?;
                }
            }
        }
        out.push_str(cursor.rest());
        Ok(())
    }
}

fn is_special(byte: u8) -> bool {
    matches!(byte, b'&' | b'<' | b'\n' | b'\t' | b'\r')
}

/// The further normalisation of values whose declared type is not CDATA.
pub(super) fn collapse_spaces(value: &str) -> String {
    value
        .split(' ')
        .filter(|token| !token.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
}
