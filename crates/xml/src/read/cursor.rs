//! A place in XML text, and the tokens that content and DTDs have in common.

use super::error::Fault;
use crate::names::{is_control, is_name_char, is_name_start, is_ncname, is_space, is_xml_char};

/// Nearly every name is ASCII, and a table is the quickest test of that.
pub(super) const IN_ASCII_NAME: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0u8;
    while byte.is_ascii() {
        table[byte as usize] =
            byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.' | b':');
        byte += 1;
    }
    table
};

pub(super) enum Reference<'a> {
    Character(char),
    Entity(&'a str),
}

#[derive(Clone, Copy)]
pub(crate) struct Cursor<'a> {
    rest: &'a str,
    source: Source,
}

#[derive(Clone, Copy)]
enum Source {
    /// In the input, where `rest` ends at this offset.
    Input { end: usize },
    /// In an entity's text. Faults are shown at the reference in the input.
    Entity { reference: usize },
}

impl<'a> Cursor<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self {
            rest: text,
            source: Source::Input { end: text.len() },
        }
    }

    /// A cursor on the text of an entity that is referred to here.
    pub(super) fn in_entity<'e>(&self, text: &'e str) -> Cursor<'e> {
        Cursor {
            rest: text,
            source: Source::Entity {
                reference: self.offset(),
            },
        }
    }

    pub(super) fn rest(&self) -> &'a str {
        self.rest
    }

    pub(super) fn is_done(&self) -> bool {
        self.rest.is_empty()
    }

    pub(super) fn starts_with(&self, token: &str) -> bool {
        self.rest.starts_with(token)
    }

    #[inline]
    pub(super) fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    #[inline]
    pub(super) fn eat(&mut self, token: &str) -> bool {
        self.rest
            .strip_prefix(token)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    #[inline]
    pub(super) fn expect(&mut self, token: &str) -> Result<(), Fault> {
        if self.eat(token) {
            Ok(())
        } else {
            Err(self.expected(&format!("`{token}`")))
        }
    }

    /// Skips white space, and says whether there was any.
    #[inline]
    pub(super) fn space(&mut self) -> bool {
        let length = self
            .rest
            .bytes()
            .take_while(|&byte| is_space(byte.into()))
            .count();
        !self.take(length).is_empty()
    }

    pub(super) fn expect_space(&mut self) -> Result<(), Fault> {
        if self.space() {
            Ok(())
        } else {
            Err(self.expected("white space"))
        }
    }

    pub(super) fn equals(&mut self) -> Result<(), Fault> {
        self.space();
        self.expect("=")?;
        self.space();
        Ok(())
    }

    #[inline]
    pub(super) fn name(&mut self) -> Result<&'a str, Fault> {
        if self.rest.starts_with(|c| is_name_start(c) || c == ':') {
            self.name_token()
        } else {
            Err(self.expected("a name"))
        }
    }

    #[inline]
    pub(super) fn name_token(&mut self) -> Result<&'a str, Fault> {
        let bytes = self.rest.as_bytes();
        let mut length = bytes
            .iter()
            .take_while(|&&byte| IN_ASCII_NAME[usize::from(byte)])
            .count();
        if bytes.get(length).is_some_and(|byte| !byte.is_ascii()) {
            let end = self.rest.find(|c| !is_name_char(c) && c != ':');
            length = end.unwrap_or(bytes.len());
        }
        match length {
            0 => Err(self.expected("a name")),
            length => Ok(self.take(length)),
        }
    }

    pub(super) fn quoted(&mut self) -> Result<&'a str, Fault> {
        self.quoted_cursor().map(|inside| inside.rest)
    }

    /// Passes a quoted string, and returns a cursor on what is between the quotes.
    pub(super) fn quoted_cursor(&mut self) -> Result<Self, Fault> {
        let Some(&quote @ (b'"' | b'\'')) = self.rest.as_bytes().first() else {
            return Err(self.expected("a value in quotes"));
        };
        let length = memchr::memchr(quote, &self.rest.as_bytes()[1..]);
        let length = length.ok_or_else(|| self.fault("this quote is never closed"))?;
        let rest = &self.take(length + 2)[1..=length];
        let source = match self.source {
            Source::Input { .. } => Source::Input {
                end: self.offset() - 1,
            },
            entity => entity,
        };
        Ok(Self { rest, source })
    }

    /// The text up to `close`, which is passed too.
    pub(super) fn until(&mut self, close: &str, what: &str) -> Result<&'a str, Fault> {
        let length = self
            .rest
            .find(close)
            .ok_or_else(|| self.fault(format!("this {what} is never closed")))?;
        Ok(&self.take(length + close.len())[..length])
    }

    /// Goes on after `<!--`.
    pub(super) fn comment(&mut self) -> Result<&'a str, Fault> {
        let text = self.until("--", "comment")?;
        if self.eat(">") {
            Ok(text)
        } else {
            Err(self.fault("a comment may not hold `--`"))
        }
    }

    /// Goes on after `<?`, and returns target and data.
    pub(super) fn instruction(&mut self) -> Result<(&'a str, &'a str), Fault> {
        let start = *self;
        let target = self.name()?;
        if target.eq_ignore_ascii_case("xml") {
            return Err(start.fault(
                "the XML declaration may only stand at the very start, with nothing before it",
            ));
        }
        if !is_ncname(target) {
            return Err(start.fault("the target of a processing instruction may not hold a colon"));
        }
        if !self.starts_with("?>") {
            self.expect_space()?;
        }
        Ok((target, self.until("?>", "processing instruction")?))
    }

    /// Reads a reference from its `&` on.
    pub(super) fn reference(&mut self) -> Result<Reference<'a>, Fault> {
        let start = *self;
        self.take(1);
        let radix = if self.eat("#x") {
            Some(16)
        } else {
            self.eat("#").then_some(10)
        };
        let body = if radix.is_some() {
            self.name_token()
        } else {
            self.name()
        };
        let body = body.ok().filter(|_| self.eat(";"));
        let body =
            body.ok_or_else(|| start.fault("`&` starts no reference here; write it as `&amp;`"))?;
        let Some(radix) = radix else {
            return Ok(Reference::Entity(body));
        };
        let character = u32::from_str_radix(body, radix)
            .ok()
            .and_then(char::from_u32)
            .filter(|&c| is_xml_char(c) || is_control(c));
        character
            .map(Reference::Character)
            .ok_or_else(|| start.fault("this reference is to no character that XML allows"))
    }

    #[cold]
    pub(super) fn fault(&self, message: impl Into<String>) -> Fault {
        let suffix = if matches!(self.source, Source::Entity { .. }) {
            ", in the text of this entity"
        } else {
            ""
        };
        Fault::new(self.offset(), message.into() + suffix)
    }

    #[cold]
    pub(super) fn expected(&self, what: &str) -> Fault {
        self.fault(match self.rest.chars().next() {
            Some(found) => format!("expected {what}, found `{}`", found.escape_debug()),
            None => format!("expected {what}, but the input ends"),
        })
    }

    fn offset(&self) -> usize {
        match self.source {
            Source::Input { end } => end - self.rest.len(),
            Source::Entity { reference } => reference,
        }
    }
}
