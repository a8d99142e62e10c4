//! Answers as JSON and as XML, written straight from the stored text.

use std::fmt;
use std::io::{self, Write};
use std::ops::Range;

use minview_xml::escape_text;
use minview_xpath::{Answer, Nodes, format_number};

use crate::many::{Found, Page};
use minview_protocol::DocumentName;
use minview_protocol::Stamp;
use minview_protocol::wire::Scalar;

struct NodeXml<'a>(&'a Nodes, usize);

impl fmt::Display for NodeXml<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut outcome = Ok(());
        self.0.write_xml(self.1, |part| {
            outcome = outcome.and_then(|()| f.write_str(part))
        });
        outcome
    }
}

fn type_of(answer: &Answer) -> &'static str {
    match answer {
        Answer::Nodes(_) => "nodes",
        Answer::Number(_) => "number",
        Answer::String(_) => "string",
        Answer::Boolean(_) => "boolean",
    }
}

/// A [`QueryReply`](minview_protocol::wire::QueryReply), on one line.
pub(crate) fn json(stamp: Stamp, answers: &[Answer], out: &mut impl Write) -> io::Result<()> {
    out.write_all(b"{")?;
    json_fields(stamp, answers, out)
}

/// The same, with the name of its document.
pub(crate) fn named_json(found: &Found, out: &mut impl Write) -> io::Result<()> {
    start_named(&found.name, out)?;
    out.write_all(b",")?;
    json_fields(found.stamp, &found.answers, out)
}

/// The start of an object, up to the end of its field `name`.
pub(crate) fn start_named(name: &DocumentName, out: &mut impl Write) -> io::Result<()> {
    out.write_all(b"{\"name\":")?;
    Ok(serde_json::to_writer(out, name.as_str())?)
}

/// A [`ManyReply`](minview_protocol::wire::ManyReply).
pub(crate) fn page_json(page: &Page, out: &mut impl Write) -> io::Result<()> {
    out.write_all(b"{\"documents\":[")?;
    for (index, found) in page.documents.iter().enumerate() {
        out.write_all(if index > 0 { b"," } else { b"" })?;
        named_json(found, out)?;
    }
    out.write_all(b"]")?;
    if let Some(last) = page.documents.last().filter(|_| page.has_more) {
        out.write_all(b",\"next\":")?;
        serde_json::to_writer(&mut *out, last.name.as_str())?;
    }
    out.write_all(b"}")
}

/// The same as XML, with the results of each document in a `document`.
pub(crate) fn page_xml(page: &Page, out: &mut impl Write) -> io::Result<()> {
    let escaped = |name: &DocumentName| {
        let mut text = String::new();
        escape_text(&as_xml_chars(name.as_str()), &mut text);
        text.replace('"', "&quot;")
    };
    declaration(page.documents.iter().flat_map(|found| &found.answers), out)?;
    match page.documents.last().filter(|_| page.has_more) {
        Some(last) => writeln!(out, "<documents next=\"{}\">", escaped(&last.name))?,
        None => writeln!(out, "<documents>")?,
    }
    for found in &page.documents {
        writeln!(out, "<document name=\"{}\">", escaped(&found.name))?;
        xml(found.stamp, &found.answers, out)?;
        writeln!(out, "</document>")?;
    }
    writeln!(out, "</documents>")
}

/// Makes a reply XML 1.1 if one of its nodes has a control character.
pub(crate) fn declaration<'a>(
    answers: impl IntoIterator<Item = &'a Answer>,
    out: &mut impl Write,
) -> io::Result<()> {
    let mut is_needed = false;
    for answer in answers {
        if let Answer::Nodes(nodes) = answer {
            (0..nodes.len()).for_each(|index| {
                nodes.write_xml(index, |part| is_needed |= minview_xml::needs_xml_1_1(part))
            });
        }
    }
    out.write_all(if is_needed {
        b"<?xml version=\"1.1\"?>\n"
    } else {
        b""
    })
}

fn as_xml_chars(text: &str) -> String {
    text.replace(|c| !minview_xml::is_xml_char(c), "\u{FFFD}")
}

fn json_fields(stamp: Stamp, answers: &[Answer], out: &mut impl Write) -> io::Result<()> {
    write!(
        out,
        "\"epoch\":\"{:x}\",\"version\":{},\"results\":[",
        stamp.epoch, stamp.version
    )?;
    for (index, answer) in answers.iter().enumerate() {
        write!(
            out,
            "{}{{\"type\":\"{}\",",
            if index > 0 { "," } else { "" },
            type_of(answer)
        )?;
        if let Answer::Nodes(nodes) = answer {
            out.write_all(b"\"nodes\":")?;
            node_list(nodes, 0..nodes.len(), out)?;
        } else {
            let mut value = b"\"value\":".to_vec();
            scalar(answer, &mut value);
            out.write_all(&value)?;
        }
        out.write_all(b"}")?;
    }
    out.write_all(b"]}")
}

pub(crate) fn node_list(
    nodes: &Nodes,
    range: Range<usize>,
    out: &mut impl Write,
) -> io::Result<()> {
    out.write_all(b"[")?;
    for index in range.clone() {
        let mut outcome = out.write_all(if index > range.start { b",\"" } else { b"\"" });
        nodes.write_xml(index, |part| {
            if outcome.is_ok() {
                outcome = write_escaped(part.as_bytes(), out);
            }
        });
        outcome.and_then(|()| out.write_all(b"\""))?;
    }
    out.write_all(b"]")
}

/// The inside of a JSON string. This is most of the work for a reply, so it tests eight bytes at a
/// time.
fn write_escaped(mut text: &[u8], out: &mut impl Write) -> io::Result<()> {
    while let Some(at) = first_to_escape(text) {
        out.write_all(&text[..at])?;
        match text[at] {
            b'\n' => out.write_all(b"\\n")?,
            b'\t' => out.write_all(b"\\t")?,
            byte @ (b'"' | b'\\') => out.write_all(&[b'\\', byte])?,
            control => write!(out, "\\u{control:04x}")?,
        }
        text = &text[at + 1..];
    }
    out.write_all(text)
}

fn first_to_escape(text: &[u8]) -> Option<usize> {
    const EACH: u64 = u64::MAX / 0xFF;
    // The lowest byte that is below `limit` gets its top bit set, and no lower one does.
    let below = |word: u64, limit: u64| word.wrapping_sub(EACH * limit) & !word & (EACH << 7);
    let (words, rest) = text.as_chunks::<8>();
    for (index, word) in words
        .iter()
        .map(|word| u64::from_le_bytes(*word))
        .enumerate()
    {
        let found =
            below(word, 0x20) | below(word ^ (EACH * 0x22), 1) | below(word ^ (EACH * 0x5C), 1);
        if found != 0 {
            return Some(8 * index + found.trailing_zeros() as usize / 8);
        }
    }
    rest.iter()
        .position(|byte| matches!(byte, ..0x20 | b'"' | b'\\'))
        .map(|at| 8 * words.len() + at)
}

pub(crate) fn scalar(answer: &Answer, out: &mut Vec<u8>) {
    let value = match answer {
        // XPath prints negative zero as 0, which the addition makes of it.
        Answer::Number(number) if number.is_finite() => Scalar::Number(number + 0.0),
        Answer::Boolean(value) => Scalar::Boolean(*value),
        other => Scalar::String(other.to_strings().concat()),
    };
    let _a_vector_takes_all = serde_json::to_writer(out, &value);
}

/// The same results as XML. Each node is the content of an element of its own, so an attribute is
/// the text `name="value"`.
pub(crate) fn xml(stamp: Stamp, answers: &[Answer], out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "<results epoch=\"{:x}\" version=\"{}\">",
        stamp.epoch, stamp.version
    )?;
    for answer in answers {
        write!(out, "<result type=\"{}\">", type_of(answer))?;
        match answer {
            Answer::Nodes(nodes) => (0..nodes.len())
                .try_for_each(|index| write!(out, "<node>{}</node>", NodeXml(nodes, index)))?,
            Answer::Number(number) => out.write_all(format_number(*number).as_bytes())?,
            other => {
                let mut text = String::new();
                // A literal in a query can hold what XML cannot.
                escape_text(&as_xml_chars(&other.to_strings().concat()), &mut text);
                out.write_all(text.as_bytes())?;
            }
        }
        out.write_all(b"</result>\n")?;
    }
    out.write_all(b"</results>\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_reads_back_from_its_json() {
        let mut rng = fastrand::Rng::with_seed(1);
        let alphabet = "aaaaaaaa !#[]\"\\\n\t\r\0\u{1f}\u{7f}\u{80}é¢Ü𝄞"
            .chars()
            .collect::<Vec<_>>();
        for _ in 0..5000 {
            let text: String = (0..rng.usize(..40))
                .map(|_| alphabet[rng.usize(..alphabet.len())])
                .collect();
            let mut json = Vec::new();
            node_list(
                &Nodes::Written([text.as_str().into()].into()),
                0..1,
                &mut json,
            )
            .unwrap();
            assert_eq!(
                serde_json::from_slice::<[String; 1]>(&json).unwrap(),
                [text]
            );
        }
    }
}
