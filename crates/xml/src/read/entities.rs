//! Entities, the limit on what they may add, and attribute values.

use std::borrow::Cow;

use ahash::AHashMap;

use super::cursor::{Cursor, Reference};
use super::error::{Fault, TOO_MUCH_GROWTH};
use crate::names::is_space;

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
    Text(&'a str),
}

/// General entities. An external one has no text.
#[derive(Default)]
pub(super) struct Entities(pub(super) AHashMap<String, Option<String>>);

impl Entities {
    /// Reads the reference at the cursor.
    pub(super) fn expand(&self, cursor: &mut Cursor<'_>) -> Result<Expansion<'_>, Fault> {
        let start = *cursor;
        Ok(Expansion::Character(match cursor.reference()? {
            Reference::Character(character) => character,
            Reference::Entity("amp") => '&',
            Reference::Entity("lt") => '<',
            Reference::Entity("gt") => '>',
            Reference::Entity("quot") => '"',
            Reference::Entity("apos") => '\'',
            Reference::Entity(name) => {
                return match self.0.get(name) {
                    Some(Some(text)) => Ok(Expansion::Text(text)),
                    Some(None) => Err(start.fault(format!(
                        "`&{name};` is an external entity, and none is ever read"
                    ))),
                    None => Err(start.fault(format!(
                        "the entity `&{name};` is not declared in the document, \
                         and an external DTD is never read"
                    ))),
                };
            }
        }))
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
