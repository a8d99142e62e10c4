//! Reading XML 1.0 with namespaces. Nothing outside the input is ever opened.

mod content;
mod cursor;
mod decode;
mod doctype;
mod entities;
mod error;
mod options;
mod scope;

use std::sync::Arc;

pub(crate) use content::Reader;
use cursor::Cursor;
pub(crate) use decode::first_forbidden;
use doctype::Declarations;
use error::Fault;
pub use error::{ReadError, ReadLimit};
pub use options::ReadOptions;

use crate::store::{Document, Flag};

impl Document {
    /// Reads a document with the default options.
    pub fn parse(xml: impl AsRef<[u8]>) -> Result<Self, ReadError> {
        Self::parse_with(xml.as_ref(), ReadOptions::default())
    }

    /// Reads a document in any encoding that it marks or declares.
    pub fn parse_with(xml: &[u8], options: ReadOptions<'_>) -> Result<Self, ReadError> {
        let text = decode::decode(xml, options.charset)?;
        let text = decode::normalise(&text)?;
        read_document(&text, options).map_err(|fault| fault.locate(&text))
    }
}

/// The text of a file in any encoding that it marks or declares, with XML's line ends.
pub fn decode_text(bytes: &[u8], charset: Option<&str>) -> Result<String, ReadError> {
    Ok(decode::normalise(&decode::decode(bytes, charset)?)?.into_owned())
}

/// Any run of nodes, as the children of one element that declares `namespaces`. An XML declaration
/// may come first.
pub(crate) fn read_fragment(xml: &str, namespaces: &[(&str, &str)]) -> Result<Document, ReadError> {
    let text = decode::normalise(xml.trim_start_matches('\u{FEFF}'))?;
    let read = || {
        let mut cursor = Cursor::new(&text);
        let mut reader = Reader::new(Flag(false), ReadOptions::default(), 0);
        xml_declaration(&mut cursor)?;
        reader
            .open_shell("content", namespaces)
            .map_err(|message| Fault::new(0, message))?;
        reader.nodes(cursor)?;
        Ok(reader.out.finish())
    };
    read().map_err(|fault: Fault| fault.locate(&text))
}

fn read_document(text: &str, options: ReadOptions<'_>) -> Result<Document, Fault> {
    let mut cursor = Cursor::new(text);
    let mut reader = Reader::new(Flag(false), options, text.len());
    xml_declaration(&mut cursor)?;
    reader.misc(&mut cursor)?;
    let mut declarations = Declarations::default();
    if cursor.eat("<!DOCTYPE") {
        declarations = Declarations::read(&mut cursor, &mut reader.growth)?;
        reader.misc(&mut cursor)?;
    }
    if !cursor.starts_with("<") {
        return Err(cursor.expected("the root element"));
    }
    reader.root_element(&mut cursor, &declarations)?;
    reader.misc(&mut cursor)?;
    if !cursor.is_done() {
        return Err(
            cursor.fault("only comments and processing instructions may follow the root element")
        );
    }
    let mut document = reader.out.finish();
    document.doctype = declarations.into_doctype().map(Arc::new);
    Ok(document)
}

fn xml_declaration(cursor: &mut Cursor<'_>) -> Result<(), Fault> {
    if !cursor
        .rest()
        .strip_prefix("<?xml")
        .is_some_and(|rest| rest.starts_with(crate::is_space))
    {
        return Ok(());
    }
    cursor.eat("<?xml");
    let is_version = |v: &str| {
        v.strip_prefix("1.")
            .is_some_and(|minor| minor.parse::<u32>().is_ok())
    };
    let is_encoding = |name: &str| name.starts_with(|c: char| c.is_ascii_alphabetic());
    let fields = [
        ("version", is_version as fn(&str) -> bool),
        ("encoding", is_encoding),
        ("standalone", |v| v == "yes" || v == "no"),
    ];
    let mut spaced = cursor.space();
    for (field, is_valid) in fields {
        if spaced && cursor.eat(field) {
            cursor.equals()?;
            let start = *cursor;
            let value = cursor.quoted()?;
            if !is_valid(value) {
                return Err(start.fault(format!("`{value}` is not a value for `{field}`")));
            }
            spaced = cursor.space();
        } else if field == "version" {
            return Err(cursor.expected("`version`"));
        }
    }
    cursor.expect("?>")
}
