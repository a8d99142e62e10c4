//! A quick way through content that is spelled just as the store spells it, as most content is.
//!
//! Its nodes need no rewriting, so they are only located, and their XML is copied in one piece. At
//! anything else, be it a reference, a namespace declaration, single quotes or an error, the
//! shortcut stops before that tag or text. The general reader takes it from there.

use super::cursor::IN_ASCII_NAME;
use super::scope::Scope;
use crate::names::{Label, is_same_name};
use crate::store::{Builder, Spelled};

/// A tag with more is left to the general reader.
const MAX_ATTRIBUTES: usize = 16;

/// The bytes that end an attribute value, or that its stored form would spell otherwise.
const ENDS_PLAIN_VALUE: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0u8;
    while byte.is_ascii() {
        table[byte as usize] = matches!(byte, b'"' | b'&' | b'<' | b'>' | ..b' ');
        byte += 1;
    }
    table
};

/// Where `name="value"` lies in the XML.
#[derive(Clone, Copy, Default)]
struct Attribute {
    start: usize,
    name_end: usize,
    stop: usize,
    label: Label,
}

struct Shortcut<'a> {
    xml: &'a str,
    nodes: Spelled<'a>,
    scope: &'a mut Scope,
    attributes: [Attribute; MAX_ATTRIBUTES],
}

/// Reads as much of `xml` as it can, and returns how much that is. `xml` starts with a tag. It closes
/// no element that leaves `floor` or fewer open, and opens none with `max_depth` open.
pub(super) fn read(
    xml: &str,
    out: &mut Builder,
    scope: &mut Scope,
    floor: usize,
    max_depth: usize,
) -> usize {
    let Some(nodes) = Spelled::start(out) else {
        return 0;
    };
    let mut shortcut = Shortcut {
        xml,
        nodes,
        scope,
        attributes: Default::default(),
    };
    let mut at = 0;
    loop {
        let depth = shortcut.nodes.out.depth();
        let next = match &xml.as_bytes()[at..] {
            [b'<', b'/', ..] if depth > floor + 1 => shortcut.end_tag(at),
            [b'<', ..] if depth < max_depth => shortcut.start_tag(at),
            [] | [b'<', ..] => None,
            _ => shortcut.text(at),
        };
        let Some(next) = next else { break };
        at = next;
    }
    shortcut.nodes.finish(&xml[..at]);
    at
}

/// Each method returns where its tag or text ends, or adds nothing and returns `None`.
impl Shortcut<'_> {
    #[inline]
    fn text(&mut self, start: usize) -> Option<usize> {
        let rest = &self.xml.as_bytes()[start..];
        let length = match rest {
            [b'\n' | b' ', b'<', ..] => 1,
            _ => memchr::memchr3(b'<', b'&', b'>', rest)?,
        };
        // An element's first text stays in its chunk.
        let fits = self.nodes.is_in_start_tag() || self.nodes.has_room(start);
        (rest[length] == b'<' && fits).then(|| {
            self.nodes.text(start..start + length);
            start + length
        })
    }

    #[inline]
    fn end_tag(&mut self, start: usize) -> Option<usize> {
        let name = self.nodes.out.open_name().qualified().as_bytes();
        let (found, rest) = self.xml.as_bytes()[start + 2..].split_at_checked(name.len())?;
        // The store spells `<a></a>` as `<a/>`.
        if !is_same_name(found, name) || rest.first() != Some(&b'>') || self.nodes.is_in_start_tag()
        {
            return None;
        }
        let stop = start + name.len() + 3;
        self.nodes.close(stop);
        self.scope.leave(self.nodes.out.depth());
        Some(stop)
    }

    #[inline]
    fn start_tag(&mut self, start: usize) -> Option<usize> {
        let bytes = self.xml.as_bytes();
        let name_end = self.name_end(start + 1)?;
        let mut count = 0;
        let mut at = name_end;
        while bytes[at] == b' ' {
            let attribute = self.attribute(at + 1)?;
            *self.attributes.get_mut(count)? = attribute;
            count += 1;
            at = attribute.stop;
        }
        let (is_empty, stop) = match bytes[at..] {
            [b'>', ..] => (false, at + 1),
            [b'/', b'>', ..] => (true, at + 2),
            _ => return None,
        };
        if !self.nodes.has_room(start) {
            return None;
        }
        let name = &self.xml[start + 1..name_end];
        let label = self.scope.label(name, false, self.nodes.out).ok()?;
        if count > 0 {
            self.label_attributes(count)?;
        }

        self.nodes.open(label, start);
        for attribute in &self.attributes[..count] {
            let place = attribute.start..attribute.stop;
            self.nodes.attribute(attribute.label, place);
        }
        if is_empty {
            self.nodes.close(stop);
        }
        Some(stop)
    }

    /// The end of an ASCII name that is followed by something.
    #[inline]
    fn name_end(&self, start: usize) -> Option<usize> {
        let mut bytes = self.xml.as_bytes()[start..].iter();
        let length = bytes.position(|&byte| !IN_ASCII_NAME[usize::from(byte)])?;
        (length > 0).then_some(start + length)
    }

    /// An attribute that is followed by something.
    #[inline]
    fn attribute(&self, start: usize) -> Option<Attribute> {
        let bytes = self.xml.as_bytes();
        let name_end = self.name_end(start)?;
        let value = bytes[name_end..].strip_prefix(b"=\"")?;
        let length = value
            .iter()
            .position(|&byte| ENDS_PLAIN_VALUE[usize::from(byte)])?;
        let is_plain = matches!(value[length..], [b'"', _, ..]);
        (is_plain && !bytes[start..].starts_with(b"xmlns")).then_some(Attribute {
            start,
            name_end,
            stop: name_end + length + 3,
            label: 0,
        })
    }

    /// `None` also if two of them may have one name.
    fn label_attributes(&mut self, count: usize) -> Option<()> {
        let out = &mut *self.nodes.out;
        for index in 0..count {
            let Attribute {
                start, name_end, ..
            } = self.attributes[index];
            let label = self
                .scope
                .label(&self.xml[start..name_end], true, out)
                .ok()?;
            let name = out.name(label);
            // Two prefixes may stand for one namespace.
            let may_be_same = |earlier: &Attribute| {
                earlier.label == label
                    || !name.uri().is_empty() && out.name(earlier.label).local() == name.local()
            };
            if self.attributes[..index].iter().any(may_be_same) {
                return None;
            }
            self.attributes[index].label = label;
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use minview_testkit::{pick, rich_document, seeds};

    use crate::{Document, NodeId};

    /// Every record with its links, or where reading failed.
    fn records(xml: &str, takes_shortcut: bool) -> Result<Vec<String>, String> {
        // A DTD that declares attributes rules the shortcut out. This one is as long as the other.
        let declaration = match takes_shortcut {
            true => "<!--      unused a CDATA #IMPLIED-->",
            false => "<!ATTLIST unused a CDATA #IMPLIED  >",
        };
        let document = Document::parse(format!("<!DOCTYPE r [{declaration}]>{xml}"));
        let document = document.map_err(|error| error.to_string())?;
        let describe = |node| {
            let links = (node, document.parent(node), document.end(node));
            let name = (document.role(node), document.name(node));
            let value = document.string_value(node);
            format!(
                "{links:?} {name:?} {} {value}",
                document.xml_in_place(&[node])
            )
        };
        let all = document.records(NodeId::ROOT, document.end(NodeId::ROOT));
        Ok(all.map(describe).collect())
    }

    #[test]
    fn it_reads_what_the_general_reader_does_and_refuses_the_same() {
        const SPLICES: [&str; 20] = [
            "<",
            ">",
            "/",
            " ",
            "\"",
            "'",
            "&amp;",
            "é",
            ":",
            "=",
            "\n",
            "<e></e>",
            "<e/>",
            "</a>",
            " k=\"1\"",
            " k=\"1\" k=\"2\"",
            " p:k=\"1\" q:k=\"2\"",
            " xmlns=\"u\"",
            "<![CDATA[]]>",
            "]]>",
        ];
        let (mut read, mut refused) = (0, 0);
        for (seed, mut rng) in seeds(3000) {
            let inner = Document::parse(rich_document(&mut rng, 3)).unwrap();
            let inner = inner.xml(inner.root_element().unwrap());
            let mut xml = format!("<r xmlns:p=\"u\" xmlns:q=\"u\"> {inner}</r>");
            for _ in 0..rng.u8(..3) {
                let at = xml.floor_char_boundary(rng.usize(..xml.len()));
                match rng.u8(..20) {
                    0 => xml.truncate(at.max(1)),
                    _ => xml.insert_str(at, pick(&mut rng, &SPLICES)),
                }
            }
            let quick = records(&xml, true);
            assert_eq!(quick, records(&xml, false), "seed {seed}: {xml}");
            *(if quick.is_ok() {
                &mut read
            } else {
                &mut refused
            }) += 1;
        }
        assert!(read > 500 && refused > 500, "{read} and {refused}");
    }
}
