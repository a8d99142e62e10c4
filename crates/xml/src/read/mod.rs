//! Reading XML 1.0 and 1.1 with namespaces. Nothing outside the input is ever opened.

mod content;
mod cursor;
mod decode;
mod doctype;
mod entities;
mod error;
mod labels;
mod options;
mod other_formats;
mod scope;
mod shortcut;

pub(crate) use content::Reader;
use cursor::Cursor;
pub(crate) use decode::first_forbidden;
use doctype::Declarations;
use error::Fault;
pub use error::{ReadError, ReadLimit};
pub use options::{Outside, ReadOptions};

use crate::prolog::{Doctype, Prolog};
use crate::store::{Document, Flag};

impl Document {
    /// Reads a document with the default options.
    pub fn parse(xml: impl AsRef<[u8]>) -> Result<Self, ReadError> {
        Self::parse_with(xml.as_ref(), ReadOptions::default())
    }

    /// Reads a document in any encoding that it marks or declares.
    pub fn parse_with(xml: &[u8], options: ReadOptions<'_>) -> Result<Self, ReadError> {
        Self::parse_with_outside(xml, options, Outside::default())
    }

    /// The same, with what its external DTD declares.
    pub fn parse_with_outside(
        xml: &[u8],
        options: ReadOptions<'_>,
        outside: Outside,
    ) -> Result<Self, ReadError> {
        let read = || {
            let decoded = decode::decode(xml, options.charset)?;
            let text = decode::normalise(&decoded)?;
            let (mut document, mut prolog) =
                read_document(&text, options, outside).map_err(|fault| fault.locate(&text))?;
            let lost = decoded.len() - text.len();
            prolog.has_crlf =
                lost > 0 && lost == memchr::memchr_iter(b'\n', text.as_bytes()).count();
            if let Some(first) = prolog
                .before
                .first_mut()
                .filter(|_| xml.starts_with("\u{FEFF}".as_bytes()))
            {
                first.insert(0, '\u{FEFF}');
            }
            let is_bare = !prolog.has_crlf
                && prolog
                    .before
                    .iter()
                    .chain(&prolog.after)
                    .all(String::is_empty);
            document.prolog = (!is_bare).then(|| prolog.shared());
            Ok(document)
        };
        read().map_err(|error| other_formats::explain(xml, error))
    }
}

impl Doctype {
    /// That of a document whose content need not be readable.
    pub fn of(xml: &[u8], charset: Option<&str>) -> Option<Self> {
        let text = decode_text(xml, charset).ok()?;
        let mut cursor = Cursor::new(&text);
        let mut reader = Reader::new(Flag(false), ReadOptions::default(), text.len());
        xml_declaration(&mut cursor).ok()?;
        reader.misc(&mut cursor).ok()?;
        cursor.expect("<!DOCTYPE").ok()?;
        Declarations::read(&mut cursor, &mut reader.growth)
            .ok()?
            .doctype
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

fn read_document(
    text: &str,
    options: ReadOptions<'_>,
    outside: Outside,
) -> Result<(Document, Prolog), Fault> {
    let mut cursor = Cursor::new(text);
    let mut reader = Reader::new(Flag(false), options, text.len());
    let declaration = xml_declaration(&mut cursor)?;
    let mut before = reader.misc(&mut cursor)?;
    before[0].insert_str(0, &declaration.in_utf_8);
    let mut declarations = Declarations::default();
    let start = cursor.rest();
    if cursor.eat("<!DOCTYPE") {
        declarations = Declarations::read(&mut cursor, &mut reader.growth)?;
        let doctype = &start[..start.len() - cursor.rest().len()];
        let mut later = reader.misc(&mut cursor)?;
        later[0].insert_str(0, &(before.pop().unwrap_or_default() + doctype));
        before.extend(later);
    }
    declarations.add(outside);
    declarations.entities.refuses_controls = !declaration.is_1_1;
    if !cursor.starts_with("<") {
        return Err(cursor.expected("the root element"));
    }
    reader.root_element(&mut cursor, &declarations)?;
    let after = reader.misc(&mut cursor)?;
    if !cursor.is_done() {
        return Err(
            cursor.fault("only comments and processing instructions may follow the root element")
        );
    }
    let prolog = Prolog {
        id_attributes: declarations.id_attributes(),
        doctype: declarations.doctype.map(Box::new),
        before,
        after,
        is_xml_1_1: declaration.is_1_1,
        has_crlf: false,
    };
    Ok((reader.out.finish(), prolog))
}

#[derive(Default)]
struct XmlDeclaration {
    /// As it was written, but for the name of another encoding.
    in_utf_8: String,
    is_1_1: bool,
}

fn xml_declaration(cursor: &mut Cursor<'_>) -> Result<XmlDeclaration, Fault> {
    let mut declaration = XmlDeclaration::default();
    let mut uncopied = cursor.rest();
    if !uncopied
        .strip_prefix("<?xml")
        .is_some_and(|rest| rest.starts_with(crate::is_space))
    {
        return Ok(declaration);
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
            declaration.is_1_1 |= field == "version" && value == "1.1";
            if field == "encoding" && !value.eq_ignore_ascii_case("UTF-8") {
                let up_to_value = &uncopied[..=uncopied.len() - start.rest().len()];
                declaration.in_utf_8 = format!("{up_to_value}UTF-8");
                uncopied = &start.rest()[1 + value.len()..];
            }
            spaced = cursor.space();
        } else if field == "version" {
            return Err(cursor.expected("`version`"));
        }
    }
    cursor.expect("?>")?;
    declaration
        .in_utf_8
        .push_str(&uncopied[..uncopied.len() - cursor.rest().len()]);
    Ok(declaration)
}
