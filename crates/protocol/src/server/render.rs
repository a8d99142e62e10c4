//! Answers as JSON and as XML, written straight from the stored text.

use std::fmt;
use std::io::{self, Write};
use std::ops::Range;

use minview_xml::escape_text;
use minview_xpath::{Answer, Nodes, format_number};
use serde::Serializer;

use crate::Stamp;
use crate::wire::Scalar;

struct NodeXml<'a>(&'a Nodes, usize);

impl fmt::Display for NodeXml<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut outcome = Ok(());
        self.0.write_xml(self.1, |part| outcome = outcome.and_then(|()| f.write_str(part)));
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

/// A [`QueryReply`](crate::wire::QueryReply), on one line.
pub(crate) fn json(stamp: Stamp, answers: &[Answer], out: &mut impl Write) -> io::Result<()> {
    write!(out, "{{\"epoch\":\"{:x}\",\"version\":{},\"results\":[", stamp.epoch, stamp.version)?;
    for (index, answer) in answers.iter().enumerate() {
        write!(out, "{}{{\"type\":\"{}\",", if index > 0 { "," } else { "" }, type_of(answer))?;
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

pub(crate) fn node_list(nodes: &Nodes, range: Range<usize>, out: &mut impl Write) -> io::Result<()> {
    out.write_all(b"[")?;
    for index in range.clone() {
        out.write_all(if index > range.start { b"," } else { b"" })?;
        serde_json::Serializer::new(&mut *out).collect_str(&NodeXml(nodes, index))?;
    }
    out.write_all(b"]")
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

/// The same results as XML. Each node is the content of an element of its own, so an attribute is the text `name="value"`.
pub(super) fn xml(stamp: Stamp, answers: &[Answer], out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "<results epoch=\"{:x}\" version=\"{}\">", stamp.epoch, stamp.version)?;
    for answer in answers {
        write!(out, "<result type=\"{}\">", type_of(answer))?;
        match answer {
            Answer::Nodes(nodes) => {
                (0..nodes.len()).try_for_each(|index| write!(out, "<node>{}</node>", NodeXml(nodes, index)))?
            }
            Answer::Number(number) => out.write_all(format_number(*number).as_bytes())?,
            other => {
                let mut text = String::new();
                // A literal in a query can hold what XML cannot.
                escape_text(
                    &other.to_strings().concat().replace(|c| !minview_xml::is_xml_char(c), "\u{FFFD}"),
                    &mut text,
                );
                out.write_all(text.as_bytes())?;
            }
        }
        out.write_all(b"</result>\n")?;
    }
    out.write_all(b"</results>\n")
}
