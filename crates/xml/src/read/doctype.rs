//! The document type declaration: what its internal subset says of entities and attributes.
//!
//! External subsets and external parameter entities count as empty.

use std::rc::Rc;

use ahash::AHashMap;

use super::cursor::{Cursor, Reference};
use super::entities::{Entities, Growth, collapse_spaces};
use super::error::Fault;
use super::options::Outside;
use crate::names::is_control;
use crate::prolog::Doctype;

#[derive(Default)]
pub(super) struct Declarations {
    pub(super) doctype: Option<Doctype>,
    pub(super) entities: Entities,
    parameters: AHashMap<String, Rc<str>>,
    /// By the element's qualified name.
    pub(super) attributes: AHashMap<String, AttributeList>,
}

#[derive(Default)]
pub(super) struct AttributeList {
    pub(super) types: AHashMap<String, AttributeType>,
    /// Name and value, in the order declared.
    pub(super) defaults: Vec<(String, String)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AttributeType {
    Text,
    Id,
    Tokens,
}

impl Declarations {
    /// Goes on after `<!DOCTYPE`.
    pub(super) fn read(cursor: &mut Cursor<'_>, growth: &mut Growth) -> Result<Self, Fault> {
        cursor.expect_space()?;
        let mut doctype = Doctype {
            root: cursor.name()?.into(),
            ..Doctype::default()
        };
        if cursor.space() && !cursor.rest().starts_with(['[', '>']) {
            (doctype.public, doctype.system) = external_id(cursor, true)?;
        }
        let mut declarations = Self::default();
        let is_xhtml =
            |public: &String| public.starts_with("-//") && public.contains("//DTD XHTML");
        declarations.entities.knows_html = doctype.public.as_ref().is_some_and(is_xhtml);
        cursor.space();
        if cursor.eat("[") {
            let start = cursor.rest();
            declarations.subset(cursor, 0, growth)?;
            doctype.subset = start[..start.len() - cursor.rest().len()].into();
            cursor.expect("]")?;
            cursor.space();
        }
        cursor.expect(">")?;
        Ok(Self {
            doctype: Some(doctype),
            ..declarations
        })
    }

    pub(super) fn add(&mut self, Outside { entities, defaults }: Outside) {
        for (name, text) in entities {
            let own = self
                .entities
                .declared
                .entry(name)
                .or_insert(Err(String::new()));
            if own.is_err() {
                *own = text.map_err(|cause| format!("cannot be read: {cause}"));
            }
        }
        for (element, name, value) in defaults {
            let list = self.attributes.entry(element).or_default();
            if !list.types.contains_key(&name) {
                list.defaults.push((name, value));
            }
        }
    }

    pub(super) fn id_attributes(&self) -> Vec<(String, String)> {
        let mut id_attributes = Vec::new();
        for (element, list) in &self.attributes {
            let ids = list
                .types
                .iter()
                .filter(|(_, kind)| **kind == AttributeType::Id);
            id_attributes.extend(ids.map(|(attribute, _)| (element.clone(), attribute.clone())));
        }
        id_attributes.sort();
        id_attributes
    }

    fn subset(
        &mut self,
        cursor: &mut Cursor<'_>,
        nesting: usize,
        growth: &mut Growth,
    ) -> Result<(), Fault> {
        loop {
            cursor.space();
            let start = *cursor;
            if cursor.is_done() || nesting == 0 && cursor.starts_with("]") {
                return Ok(());
            } else if cursor.eat("%") {
                let text = self
                    .parameters
                    .get(cursor.name()?)
                    .cloned()
                    .unwrap_or_default();
                cursor.expect(";")?;
                self.subset(
                    &mut growth.enter(&text, nesting, &start)?,
                    nesting + 1,
                    growth,
                )?;
            } else if cursor.eat("<!--") {
                cursor.comment()?;
            } else if cursor.eat("<?") {
                cursor.instruction()?;
            } else {
                self.declaration(cursor, growth)?;
            }
        }
    }

    fn declaration(&mut self, cursor: &mut Cursor<'_>, growth: &mut Growth) -> Result<(), Fault> {
        let keyword = ["<!ENTITY", "<!ATTLIST", "<!ELEMENT", "<!NOTATION"]
            .into_iter()
            .find(|word| cursor.eat(word));
        let keyword = keyword.ok_or_else(|| cursor.expected("a declaration"))?;
        cursor.expect_space()?;
        let is_parameter = keyword == "<!ENTITY" && cursor.eat("%");
        if is_parameter {
            cursor.expect_space()?;
        }
        let name = cursor.name()?;
        if keyword != "<!ATTLIST" {
            cursor.expect_space()?;
        }
        match keyword {
            "<!ENTITY" => self.entity(name, is_parameter, cursor)?,
            "<!ATTLIST" => self.attribute_list(name, cursor, growth)?,
            "<!ELEMENT" => content_model(cursor)?,
            _ => _ = external_id(cursor, false)?,
        }
        cursor.space();
        cursor.expect(">")
    }

    fn entity(
        &mut self,
        name: &str,
        is_parameter: bool,
        cursor: &mut Cursor<'_>,
    ) -> Result<(), Fault> {
        let text = if cursor.rest().starts_with(['"', '\'']) {
            Some(entity_value(cursor.quoted_cursor()?)?)
        } else {
            external_id(cursor, true)?;
            if cursor.space() && !is_parameter && cursor.eat("NDATA") {
                cursor.expect_space()?;
                cursor.name()?;
            }
            None
        };
        // The first declaration of a name is the one that holds.
        if is_parameter {
            self.parameters
                .entry(name.into())
                .or_insert(text.unwrap_or_default().into());
        } else {
            let unread =
                || "is an external entity; a server reads none, but `minview put` does".into();
            self.entities
                .declared
                .entry(name.into())
                .or_insert(text.ok_or_else(unread));
        }
        Ok(())
    }

    fn attribute_list(
        &mut self,
        element: &str,
        cursor: &mut Cursor<'_>,
        growth: &mut Growth,
    ) -> Result<(), Fault> {
        let list = self.attributes.entry(element.into()).or_default();
        while cursor.space() && !cursor.starts_with(">") {
            let name = cursor.name()?;
            cursor.expect_space()?;
            let kind = attribute_type(cursor)?;
            cursor.expect_space()?;
            let mut default = None;
            if !cursor.eat("#REQUIRED") && !cursor.eat("#IMPLIED") {
                if cursor.eat("#FIXED") {
                    cursor.expect_space()?;
                }
                let value = self.entities.attribute_value(cursor, growth)?;
                default = Some(if kind == AttributeType::Text {
                    value.into_owned()
                } else {
                    collapse_spaces(&value)
                });
            }
            if !list.types.contains_key(name) {
                list.types.insert(name.into(), kind);
                list.defaults
                    .extend(default.map(|value| (name.into(), value)));
            }
        }
        Ok(())
    }
}

/// Character references are expanded now, and entity references when the entity is used.
fn entity_value(mut cursor: Cursor<'_>) -> Result<String, Fault> {
    let mut value = String::new();
    while let Some(plain) = cursor.rest().find(['&', '%']) {
        value.push_str(cursor.take(plain));
        if cursor.starts_with("%") {
            return Err(cursor.fault(
                "an entity value in the internal subset may not hold `%`; write it as `&#37;`",
            ));
        }
        match cursor.reference()? {
            Reference::Character(character) if is_control(character) => {
                return Err(cursor.fault("an entity's value may not hold a control character"));
            }
            Reference::Character(character) => value.push(character),
            Reference::Entity(name) => value.extend(["&", name, ";"]),
        }
    }
    Ok(value + cursor.rest())
}

/// The public and the system identifier.
fn external_id(
    cursor: &mut Cursor<'_>,
    needs_system: bool,
) -> Result<(Option<String>, Option<String>), Fault> {
    let mut public = None;
    if cursor.eat("PUBLIC") {
        cursor.expect_space()?;
        let start = *cursor;
        if !public
            .insert(cursor.quoted()?.to_owned())
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || " \n-'()+,./:=?;!*#@$_%".contains(c))
        {
            return Err(start.fault(
                "a public identifier may hold only ASCII letters, digits and plain punctuation",
            ));
        }
        if !needs_system && cursor.rest().trim_start().starts_with('>') {
            return Ok((public, None));
        }
    } else if !cursor.eat("SYSTEM") {
        return Err(cursor.expected("`SYSTEM` or `PUBLIC`"));
    }
    cursor.expect_space()?;
    Ok((public, Some(cursor.quoted()?.into())))
}

fn attribute_type(cursor: &mut Cursor<'_>) -> Result<AttributeType, Fault> {
    if !cursor.starts_with("(") {
        let start = *cursor;
        match cursor.name()? {
            "CDATA" => return Ok(AttributeType::Text),
            "ID" => return Ok(AttributeType::Id),
            "IDREF" | "IDREFS" | "ENTITY" | "ENTITIES" | "NMTOKEN" | "NMTOKENS" => {
                return Ok(AttributeType::Tokens);
            }
            "NOTATION" => cursor.expect_space()?,
            other => return Err(start.fault(format!("`{other}` is not an attribute type"))),
        }
    }
    cursor.expect("(")?;
    loop {
        cursor.space();
        cursor.name_token()?;
        cursor.space();
        if !cursor.eat("|") {
            return cursor.expect(")").map(|()| AttributeType::Tokens);
        }
    }
}

/// Checks the syntax of a content model. A DOCTYPE enforces nothing, so the model is not kept.
fn content_model(cursor: &mut Cursor<'_>) -> Result<(), Fault> {
    if cursor.eat("EMPTY") || cursor.eat("ANY") {
        return Ok(());
    }
    cursor.expect("(")?;
    cursor.space();
    if cursor.eat("#PCDATA") {
        return mixed_content(cursor);
    }
    let repeat = |cursor: &mut Cursor<'_>| cursor.eat("?") || cursor.eat("*") || cursor.eat("+");
    // The separator of each open group, once it has one.
    let mut groups = vec![None];
    loop {
        cursor.space();
        if cursor.eat("(") {
            groups.push(None);
            continue;
        }
        cursor.name()?;
        repeat(cursor);
        while let Some(separator) = groups.last_mut() {
            cursor.space();
            if let Some(found) = ["|", ","]
                .into_iter()
                .find(|&s| separator.is_none_or(|used| used == s) && cursor.eat(s))
            {
                *separator = Some(found);
                break;
            }
            cursor.expect(")")?;
            repeat(cursor);
            groups.pop();
        }
        if groups.is_empty() {
            return Ok(());
        }
    }
}

fn mixed_content(cursor: &mut Cursor<'_>) -> Result<(), Fault> {
    cursor.space();
    if cursor.eat(")") {
        cursor.eat("*");
        return Ok(());
    }
    while cursor.eat("|") {
        cursor.space();
        cursor.name()?;
        cursor.space();
    }
    cursor.expect(")*")
}
