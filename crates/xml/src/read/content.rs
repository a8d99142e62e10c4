//! Elements and what lies between their tags.

use std::borrow::Cow;

use super::ReadOptions;
use super::cursor::Cursor;
use super::doctype::{AttributeType, Declarations};
use super::entities::{Expansion, Growth, collapse_spaces};
use super::error::{Fault, TOO_DEEP};
use super::scope::Scope;
use super::shortcut;
use crate::names::Label;
use crate::store::{Builder, Flag, MAX_ATTRIBUTES};

pub(crate) struct Reader {
    pub(crate) out: Builder,
    pub(super) growth: Growth,
    scope: Scope,
    max_depth: usize,
    verbatim: bool,
    prunes_declarations: bool,
}

struct Attribute<'a> {
    name: &'a str,
    value: Cow<'a, str>,
    at: Cursor<'a>,
}

impl Attribute<'_> {
    fn declared_prefix(&self) -> Option<&str> {
        let rest = self.name.strip_prefix("xmlns")?;
        if rest.is_empty() {
            Some("")
        } else {
            rest.strip_prefix(':').filter(|prefix| !prefix.is_empty())
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Until {
    EndOfElement,
    EndOfText,
}

impl Reader {
    pub(crate) fn new(shell: Flag, options: ReadOptions<'_>, input_size: usize) -> Self {
        let growth = Growth(options.max_entity_growth.saturating_add(input_size));
        let ReadOptions {
            max_depth,
            verbatim,
            prunes_declarations,
            ..
        } = options;
        let mut out = Builder::new(shell);
        out.reserve(input_size);
        Self {
            out,
            growth,
            scope: Scope::default(),
            max_depth,
            verbatim,
            prunes_declarations,
        }
    }

    /// Reads any run of complete nodes into the open element.
    pub(crate) fn fragment(&mut self, text: &str) -> Result<(), Fault> {
        self.nodes(Cursor::new(text))
    }

    pub(super) fn nodes(&mut self, cursor: Cursor<'_>) -> Result<(), Fault> {
        self.content(
            &mut { cursor },
            Until::EndOfText,
            &Declarations::default(),
            0,
        )
    }

    /// Reads `name="value"` into the open start tag.
    pub(crate) fn lone_attribute(&mut self, text: &str) -> Result<(), Fault> {
        let Attribute { name, value, at } =
            self.attribute(&mut Cursor::new(text), &Declarations::default())?;
        let label = self.label(name, true, &at)?;
        self.out.attribute(label, &value);
        Ok(())
    }

    /// Opens an element whose attributes and children may be missing. `declarations` are prefixes
    /// with their URIs.
    pub(crate) fn open_shell(
        &mut self,
        name: &str,
        declarations: &[(&str, &str)],
    ) -> Result<(), String> {
        for (prefix, uri) in declarations {
            self.scope.declare(prefix, uri, self.out.depth())?;
        }
        let label = self.scope.label(name, false, &mut self.out)?;
        self.out.open(label, Flag(true));
        declarations
            .iter()
            .for_each(|(prefix, uri)| self.out.declare(prefix, uri));
        Ok(())
    }

    pub(crate) fn close(&mut self) {
        self.out.close();
        self.scope.leave(self.out.depth());
    }

    /// Reads what may stand around the root element. It returns the white space before, between and
    /// after those nodes.
    pub(super) fn misc(&mut self, cursor: &mut Cursor<'_>) -> Result<Vec<String>, Fault> {
        let mut spaces = Vec::new();
        loop {
            let rest = cursor.rest();
            cursor.space();
            spaces.push(rest[..rest.len() - cursor.rest().len()].into());
            if !self.comment_or_instruction(cursor)? {
                return Ok(spaces);
            }
        }
    }

    pub(super) fn root_element(
        &mut self,
        cursor: &mut Cursor<'_>,
        dtd: &Declarations,
    ) -> Result<(), Fault> {
        let mut inside = *cursor;
        self.content(&mut inside, Until::EndOfElement, dtd, 0)?;
        cursor.take(cursor.rest().len() - inside.rest().len());
        Ok(())
    }

    /// Calls itself only for the text of an entity, `nesting` deep.
    fn content<'a>(
        &mut self,
        cursor: &mut Cursor<'a>,
        until: Until,
        dtd: &'a Declarations,
        nesting: usize,
    ) -> Result<(), Fault> {
        let floor = self.out.depth();
        let mut attributes = Vec::new();
        // An entity's text may hold carriage returns, and a DTD may change attributes.
        let may_take_shortcut = nesting == 0 && (dtd.attributes.is_empty() || self.verbatim);
        loop {
            let is_inside = until == Until::EndOfText || self.out.depth() > floor;
            if may_take_shortcut && is_inside && cursor.starts_with("<") {
                let (out, scope) = (&mut self.out, &mut self.scope);
                cursor.take(shortcut::read(
                    cursor.rest(),
                    out,
                    scope,
                    floor,
                    self.max_depth,
                ));
            }
            let start = *cursor;
            match cursor.rest().as_bytes() {
                _ if self.out.is_overfull() => {}
                [] if self.out.depth() == floor => return Ok(()),
                [] => {
                    return Err(cursor.fault(format!(
                        "`<{}>` is never closed",
                        self.out.open_name().qualified()
                    )));
                }
                [b'<', b'/', ..] if self.out.depth() == floor => {
                    return Err(cursor.fault("this end tag has no start tag"));
                }
                [b'<', b'/', ..] => self.end_tag(cursor)?,
                [b'<', b'!' | b'?', ..]
                    if until == Until::EndOfText || self.out.depth() > floor =>
                {
                    if cursor.eat("<![CDATA[") {
                        self.out.text(cursor.until("]]>", "CDATA section")?);
                    } else if !self.comment_or_instruction(cursor)? {
                        return Err(cursor.fault("expected a comment or a CDATA section"));
                    }
                }
                [b'<', ..] => self.start_tag(cursor, dtd, &mut attributes)?,
                [b'&', ..] => match dtd.entities.expand(cursor)? {
                    Expansion::Character(character) => {
                        self.out.text(character.encode_utf8(&mut [0; 4]))
                    }
                    Expansion::Characters(text) => self.out.text(text),
                    Expansion::Text(text) => {
                        let mut inside = self.growth.enter(text, nesting, &start)?;
                        self.content(&mut inside, Until::EndOfText, dtd, nesting + 1)?;
                    }
                },
                _ => self.text(cursor, nesting > 0)?,
            }
            if self.out.is_overfull() {
                return Err(start
                    .fault("a text node or start tag may have at most 1 GiB")
                    .of_limit());
            }
            if until == Until::EndOfElement && self.out.depth() == floor {
                return Ok(());
            }
        }
    }

    fn text(&mut self, cursor: &mut Cursor<'_>, in_entity: bool) -> Result<(), Fault> {
        let rest = cursor.rest();
        let plain =
            cursor.take(memchr::memchr3(b'<', b'&', b'>', rest.as_bytes()).unwrap_or(rest.len()));
        // Only an entity's text can still hold a carriage return.
        if in_entity {
            self.out.text(plain)
        } else {
            self.out.stored_text(plain, Flag(false))
        }
        if cursor.starts_with(">") {
            if plain.ends_with("]]") {
                return Err(cursor.fault("text may not hold `]]>`; write it as `]]&gt;`"));
            }
            self.out.text(cursor.take(1));
        }
        Ok(())
    }

    fn comment_or_instruction(&mut self, cursor: &mut Cursor<'_>) -> Result<bool, Fault> {
        if cursor.eat("<!--") {
            self.out.comment(cursor.comment()?);
        } else if cursor.eat("<?") {
            let (target, data) = cursor.instruction()?;
            self.out.instruction(target, data);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn end_tag(&mut self, cursor: &mut Cursor<'_>) -> Result<(), Fault> {
        let start = *cursor;
        cursor.take(2);
        let open = self.out.open_name().qualified();
        if !(cursor.eat(open) && (cursor.eat(">") || cursor.space() && cursor.eat(">"))) {
            let mut found = start;
            found.take(2);
            return Err(match found.name()? {
                name if name == open => cursor.expected("`>`"),
                name => start.fault(format!("expected `</{open}>`, found `</{name}>`")),
            });
        }
        self.close();
        Ok(())
    }

    fn start_tag<'a>(
        &mut self,
        cursor: &mut Cursor<'a>,
        dtd: &'a Declarations,
        attributes: &mut Vec<Attribute<'a>>,
    ) -> Result<(), Fault> {
        let start = *cursor;
        cursor.take(1);
        let name = cursor.name()?;
        if self.out.depth() >= self.max_depth {
            return Err(start
                .fault(format!("{TOO_DEEP}, {}", self.max_depth))
                .of_limit());
        }
        attributes.clear();
        while cursor.space()
            && !cursor.rest().starts_with(['>', '/'])
            && attributes.len() <= MAX_ATTRIBUTES
        {
            attributes.push(self.attribute(cursor, dtd)?);
        }
        self.apply_declarations(name, dtd, attributes, &start)?;
        if attributes.len() >= MAX_ATTRIBUTES {
            return Err(start
                .fault(format!(
                    "an element must have fewer than {MAX_ATTRIBUTES} attributes"
                ))
                .of_limit());
        }
        let is_empty = cursor.eat("/");
        cursor.expect(">")?;
        self.open(name, attributes, &start)?;
        if is_empty {
            self.close();
        }
        Ok(())
    }

    fn attribute<'a>(
        &mut self,
        cursor: &mut Cursor<'a>,
        dtd: &Declarations,
    ) -> Result<Attribute<'a>, Fault> {
        let at = *cursor;
        let name = cursor.name()?;
        cursor.equals()?;
        Ok(Attribute {
            name,
            value: dtd.entities.attribute_value(cursor, &mut self.growth)?,
            at,
        })
    }

    /// Normalises values by their declared types, and adds defaults.
    fn apply_declarations<'a>(
        &mut self,
        element: &str,
        dtd: &'a Declarations,
        attributes: &mut Vec<Attribute<'a>>,
        at: &Cursor<'a>,
    ) -> Result<(), Fault> {
        let Some(list) = dtd.attributes.get(element).filter(|_| !self.verbatim) else {
            return Ok(());
        };
        for attribute in attributes.iter_mut() {
            if list
                .types
                .get(attribute.name)
                .is_some_and(|kind| *kind != AttributeType::Text)
            {
                attribute.value = collapse_spaces(&attribute.value).into();
            }
        }
        let mut given: Vec<&str> = attributes.iter().map(|attribute| attribute.name).collect();
        given.sort_unstable();
        for (name, value) in list
            .defaults
            .iter()
            .filter(|(name, _)| given.binary_search(&name.as_str()).is_err())
        {
            self.growth.spend(name.len() + value.len(), at)?;
            attributes.push(Attribute {
                name,
                value: value.into(),
                at: *at,
            });
        }
        Ok(())
    }

    fn open(
        &mut self,
        name: &str,
        attributes: &[Attribute<'_>],
        at: &Cursor<'_>,
    ) -> Result<(), Fault> {
        let is_new = |(prefix, attribute): &(&str, &Attribute<'_>)| {
            !self.prunes_declarations
                || self.scope.uri(prefix).unwrap_or_default() != attribute.value
        };
        let declarations: Vec<_> = attributes
            .iter()
            .filter_map(|attribute| Some((attribute.declared_prefix()?, attribute)))
            .filter(is_new)
            .collect();
        for (prefix, Attribute { value, at, .. }) in &declarations {
            self.scope
                .declare(prefix, value, self.out.depth())
                .map_err(|message| at.fault(message))?;
        }
        let label = self.label(name, false, at)?;
        self.out.open(label, Flag(false));
        declarations
            .iter()
            .for_each(|(prefix, attribute)| self.out.declare(prefix, &attribute.value));
        for attribute in attributes
            .iter()
            .filter(|attribute| attribute.declared_prefix().is_none())
        {
            let label = self.label(attribute.name, true, &attribute.at)?;
            self.out.attribute(label, &attribute.value);
        }
        if may_repeat(attributes) {
            self.refuse_repeats(attributes)
        } else {
            Ok(())
        }
    }

    fn refuse_repeats(&self, attributes: &[Attribute<'_>]) -> Result<(), Fault> {
        let mut names = Vec::with_capacity(attributes.len());
        for (index, attribute) in attributes.iter().enumerate() {
            names.push(
                match attribute
                    .name
                    .split_once(':')
                    .filter(|_| attribute.declared_prefix().is_none())
                {
                    Some((prefix, local)) => (self.scope.uri(prefix), local, index),
                    None => (None, attribute.name, index),
                },
            );
        }
        names.sort_unstable();
        match names
            .windows(2)
            .find(|pair| (pair[0].0, pair[0].1) == (pair[1].0, pair[1].1))
        {
            Some(pair) => {
                let Attribute { name, at, .. } = &attributes[pair[1].2];
                Err(at.fault(format!("the attribute `{name}` is given twice")))
            }
            None => Ok(()),
        }
    }

    fn label(&mut self, name: &str, is_attribute: bool, at: &Cursor<'_>) -> Result<Label, Fault> {
        self.scope
            .label(name, is_attribute, &mut self.out)
            .map_err(|message| at.fault(message))
    }
}

/// A quick test that rules out most tags. Two names for one attribute end alike.
fn may_repeat(attributes: &[Attribute<'_>]) -> bool {
    let mut seen = 0u128;
    attributes.iter().any(|attribute| {
        let last = 1 << (attribute.name.bytes().last().unwrap_or(0) % 128);
        let was_seen = seen & last != 0;
        seen |= last;
        was_seen
    })
}
