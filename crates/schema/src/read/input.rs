//! The text of a DTD, with parameter entities entered wherever white space may stand.

use std::rc::Rc;

use ahash::AHashMap;
use minview_xml::{is_name_char, is_name_start, is_space};

use crate::DtdError;

const MAX_NESTING: usize = 40;
/// The most bytes that entities may add.
const MAX_GROWTH: usize = 32 << 20;

pub(super) type Read<T> = Result<T, DtdError>;

/// One file of a DTD.
#[derive(Clone, Debug)]
pub struct Module {
    /// Its text.
    pub text: String,
    /// Where it is, in any form that the loader understands.
    pub location: String,
}

/// A file that a declaration names.
#[derive(Clone, Debug)]
pub struct External {
    /// Its public identifier.
    pub public: Option<String>,
    /// Its system identifier.
    pub system: String,
    /// The location of the module that has the declaration.
    pub base: String,
}

pub(super) type Load<'a> = &'a dyn Fn(&External) -> Result<Module, String>;

/// An entity as it is declared.
#[derive(Clone, Debug)]
pub enum Entity {
    /// Its replacement text.
    Text(Rc<str>),
    /// Its file.
    External(External),
}

/// A place in a file. Its line is counted only if there is an error to report.
pub(super) struct Place(Frame);

#[derive(Clone, Default)]
struct Frame {
    text: Rc<str>,
    at: usize,
    /// It tells this text from all others that have been entered.
    number: usize,
    /// Where the file is, unless it is an internal entity.
    location: Option<Rc<str>>,
}

pub(super) struct Input<'a> {
    top: Frame,
    outer: Vec<Frame>,
    pub(super) parameters: AHashMap<String, Entity>,
    load: Load<'a>,
    grown: usize,
    entered: usize,
    /// Whether a parameter entity that is not declared counts as empty.
    pub(super) takes_undeclared: bool,
}

impl<'a> Input<'a> {
    pub(super) fn new(modules: Vec<Module>, load: Load<'a>) -> Self {
        let mut outer: Vec<Frame> = modules.into_iter().rev().map(Frame::of).collect();
        Self {
            top: outer.pop().unwrap_or_default(),
            outer,
            entered: 0,
            takes_undeclared: false,
            parameters: AHashMap::new(),
            load,
            grown: 0,
        }
    }

    pub(super) fn text_number(&self) -> usize {
        self.top.number
    }

    pub(super) fn place(&self) -> Place {
        Place(self.file().clone())
    }

    /// What is left of the innermost entity.
    pub(super) fn rest(&self) -> &str {
        &self.top.text[self.top.at..]
    }

    pub(super) fn eat(&mut self, token: &str) -> bool {
        let is_there = self.rest().starts_with(token);
        self.top.at += if is_there { token.len() } else { 0 };
        is_there
    }

    pub(super) fn expect(&mut self, token: &str) -> Read<()> {
        if self.eat(token) {
            Ok(())
        } else {
            Err(self.expected(&format!("`{token}`")))
        }
    }

    /// Skips white space, entering and leaving entities. It says whether there was any, as each
    /// counts for some.
    pub(super) fn space(&mut self) -> Read<bool> {
        let mut is_spaced = false;
        loop {
            let blank = self.rest().len() - self.rest().trim_start_matches(is_space).len();
            self.top.at += blank;
            is_spaced |= blank > 0;
            if self
                .rest()
                .strip_prefix('%')
                .is_some_and(|rest| rest.starts_with(is_name_start))
            {
                self.eat("%");
                let name = self.name()?;
                self.expect(";")?;
                let frame = self.entity(&name, self.outer.len())?;
                self.outer.push(std::mem::replace(&mut self.top, frame));
            } else if let Some(frame) = self.rest().is_empty().then(|| self.outer.pop()).flatten() {
                self.top = frame;
            } else {
                return Ok(is_spaced);
            }
            is_spaced = true;
        }
    }

    pub(super) fn expect_space(&mut self) -> Read<()> {
        if self.space()? {
            Ok(())
        } else {
            Err(self.expected("white space"))
        }
    }

    pub(super) fn name(&mut self) -> Read<String> {
        if self.rest().starts_with(|c| is_name_start(c) || c == ':') {
            self.token()
        } else {
            Err(self.expected("a name"))
        }
    }

    pub(super) fn token(&mut self) -> Read<String> {
        let token = self
            .rest()
            .split(|c| !is_name_char(c) && c != ':')
            .next()
            .unwrap_or_default()
            .to_owned();
        self.top.at += token.len();
        if token.is_empty() {
            Err(self.expected("a name"))
        } else {
            Ok(token)
        }
    }

    pub(super) fn quoted(&mut self) -> Read<String> {
        let quote = ["\"", "'"]
            .into_iter()
            .find(|quote| self.eat(quote))
            .ok_or_else(|| self.expected("a value in quotes"))?;
        self.until(quote)
    }

    /// The text up to `close`, which is passed too.
    pub(super) fn until(&mut self, close: &str) -> Read<String> {
        let text = self
            .rest()
            .split_once(close)
            .ok_or_else(|| self.error(format!("`{close}` is missing")))?
            .0
            .to_owned();
        self.top.at += text.len() + close.len();
        Ok(text)
    }

    /// Passes an ignored conditional section, with those nested in it.
    pub(super) fn skip_section(&mut self) -> Read<()> {
        let mut open = 1usize;
        while open > 0 {
            open += self.until("]]>")?.matches("<![").count();
            open -= 1;
        }
        Ok(())
    }

    /// An entity's value, with parameter entities and character references expanded.
    pub(super) fn expand(
        &mut self,
        mut literal: &str,
        nesting: usize,
        out: &mut String,
    ) -> Read<()> {
        while let Some(at) = literal.find(['%', '&']) {
            out.push_str(&literal[..at]);
            let (reference, rest) = literal[at..]
                .split_once(';')
                .ok_or_else(|| self.error("a reference has no `;`"))?;
            if let Some(name) = reference.strip_prefix('%') {
                let frame = self.entity(name, nesting)?;
                self.expand(&frame.text[frame.at..], nesting + 1, out)?;
            } else if reference.starts_with("&#") {
                out.push(self.character(reference)?);
            } else {
                out.extend([reference, ";"]);
            }
            literal = rest;
        }
        out.push_str(literal);
        Ok(())
    }

    /// What a reference such as `&#10` stands for.
    pub(super) fn character(&self, reference: &str) -> Read<char> {
        let digits = reference.trim_start_matches("&#");
        let number = digits
            .strip_prefix('x')
            .map_or_else(|| digits.parse(), |hex| u32::from_str_radix(hex, 16));
        number
            .ok()
            .and_then(char::from_u32)
            .ok_or_else(|| self.error(format!("`{reference};` is no character")))
    }

    /// Counts the text of an entity that is entered where `nesting` others are open.
    pub(super) fn grow(&mut self, text: &str, nesting: usize) -> Read<()> {
        self.grown += text.len() + 1;
        if nesting >= MAX_NESTING {
            Err(self.error(format!(
                "an entity refers to itself, or entities nest more than {MAX_NESTING} deep"
            )))
        } else if self.grown > MAX_GROWTH {
            Err(self.error("entities expand to more than 32 MiB"))
        } else {
            Ok(())
        }
    }

    /// Where the file being read is.
    pub(super) fn location(&self) -> Rc<str> {
        self.file().location.clone().unwrap_or_default()
    }

    pub(super) fn error(&self, message: impl Into<String>) -> DtdError {
        self.place().error(message)
    }

    pub(super) fn expected(&self, what: &str) -> DtdError {
        self.error(match self.rest().chars().next() {
            Some(found) => format!("expected {what}, found `{}`", found.escape_debug()),
            None => format!("expected {what}, but the text ends"),
        })
    }

    fn file(&self) -> &Frame {
        [&self.top]
            .into_iter()
            .chain(self.outer.iter().rev())
            .find(|frame| frame.location.is_some())
            .unwrap_or(&self.top)
    }

    fn entity(&mut self, name: &str, nesting: usize) -> Read<Frame> {
        let frame = match self.parameters.get(name).cloned() {
            Some(Entity::Text(text)) => Frame {
                text,
                ..Frame::default()
            },
            Some(Entity::External(file)) => Frame::of((self.load)(&file).map_err(|cause| {
                self.error(format!("`%{name};` is `{}`: {cause}", file.system))
            })?),
            None if self.takes_undeclared => Frame::default(),
            None => return Err(self.error(format!("the entity `%{name};` is not declared"))),
        };
        self.grow(&frame.text, nesting)?;
        self.entered += 1;
        Ok(Frame {
            number: self.entered,
            ..frame
        })
    }
}

impl Frame {
    fn of(Module { text, location }: Module) -> Self {
        let has_declaration = text
            .strip_prefix("<?xml")
            .is_some_and(|rest| rest.starts_with(is_space));
        let at = text
            .find("?>")
            .filter(|_| has_declaration)
            .map_or(0, |end| end + 2);
        Self {
            text: text.into(),
            at,
            number: 0,
            location: Some(location.into()),
        }
    }
}

impl Place {
    pub(super) fn error(&self, message: impl Into<String>) -> DtdError {
        let before = &self.0.text[..self.0.at];
        DtdError {
            message: message.into(),
            location: self.0.location.as_deref().unwrap_or_default().into(),
            line: 1 + before.matches('\n').count(),
            column: 1 + before
                .rsplit('\n')
                .next()
                .unwrap_or_default()
                .chars()
                .count(),
        }
    }
}
