//! Answers as JSON and as XML, written straight from the stored text.

mod escape;
mod node_lists;
mod reply;
mod stream;

use std::ops::Range;

pub(crate) use escape::write_string;
use minview_protocol::wire::Scalar;
use minview_protocol::{DocumentName, Stamp};
use minview_xml::escape_text;
use minview_xpath::{Answer, Nodes, format_number};
pub(crate) use reply::{Clip, Form, Reply};
pub(crate) use stream::{respond, streamed};

use crate::many::{Found, Page};

/// A reply with more text than this is streamed.
pub(crate) const MAX_WHOLE: usize = 512 << 10;

fn type_of(answer: &Answer) -> &'static str {
    match answer {
        Answer::Nodes(_) => "nodes",
        Answer::Number(_) => "number",
        Answer::String(_) => "string",
        Answer::Boolean(_) => "boolean",
    }
}

/// A [`QueryReply`](minview_protocol::wire::QueryReply) on one line, or the same as XML.
pub(crate) fn results(stamp: Stamp, answers: &[Answer], form: Form, out: &mut Reply) {
    if form == Form::Xml {
        declaration(answers, out);
        xml(stamp, answers, out);
    } else {
        out.push("{");
        json_fields(stamp, answers, form, out);
    }
}

/// The same in JSON, with the name of its document.
pub(crate) fn named_json(found: &Found, form: Form, out: &mut Reply) {
    start_named(&found.name, out.text());
    out.push(",");
    json_fields(found.stamp, &found.answers, form, out);
}

/// The start of an object, up to the end of its field `name`.
pub(crate) fn start_named(name: &DocumentName, out: &mut Vec<u8>) {
    out.extend_from_slice(b"{\"name\":");
    write_string(name.as_str(), out);
}

/// A [`ManyReply`](minview_protocol::wire::ManyReply), or the same as XML.
pub(crate) fn page(page: &Page, form: Form, out: &mut Reply) {
    if form == Form::Xml {
        return page_xml(page, out);
    }
    out.push("{\"documents\":[");
    for (index, found) in page.documents.iter().enumerate() {
        out.push(if index > 0 { "," } else { "" });
        named_json(found, form, out);
    }
    out.push("]");
    if let Some(last) = page.documents.last().filter(|_| page.has_more) {
        out.push(",\"next\":");
        write_string(last.name.as_str(), out.text());
    }
    out.push("}");
}

/// The results of each document are in a `document`.
fn page_xml(page: &Page, out: &mut Reply) {
    let escaped = |name: &DocumentName| xml_text(name.as_str()).replace('"', "&quot;");
    declaration(page.documents.iter().flat_map(|found| &found.answers), out);
    match page.documents.last().filter(|_| page.has_more) {
        Some(last) => writeln!(out, "<documents next=\"{}\">", escaped(&last.name)),
        None => writeln!(out, "<documents>"),
    }
    for found in &page.documents {
        writeln!(out, "<document name=\"{}\">", escaped(&found.name));
        xml(found.stamp, &found.answers, out);
        out.push("</document>\n");
    }
    out.push("</documents>\n");
}

/// Makes a reply XML 1.1 if one of its nodes has a control character.
fn declaration<'a>(answers: impl IntoIterator<Item = &'a Answer>, out: &mut Reply) {
    let mut is_needed = false;
    for answer in answers {
        if let Answer::Nodes(nodes) = answer {
            for index in 0..nodes.len() {
                nodes.write_xml(index, |part| is_needed |= minview_xml::needs_xml_1_1(part));
            }
        }
    }
    if is_needed {
        out.push("<?xml version=\"1.1\"?>\n");
    }
}

/// A name, or a literal in a query, can hold characters that XML cannot.
fn xml_text(text: &str) -> String {
    let allowed = text.replace(|c| !minview_xml::is_xml_char(c), "\u{FFFD}");
    let mut escaped = String::new();
    escape_text(&allowed, &mut escaped);
    escaped
}

fn json_fields(stamp: Stamp, answers: &[Answer], form: Form, out: &mut Reply) {
    let Stamp { epoch, version, .. } = stamp;
    write!(
        out,
        "\"epoch\":\"{epoch:x}\",\"version\":{version},\"results\":["
    );
    for (index, answer) in answers.iter().enumerate() {
        out.push(if index > 0 { "," } else { "" });
        write!(out, "{{\"type\":\"{}\",", type_of(answer));
        if let Answer::Nodes(nodes) = answer {
            out.push("\"nodes\":[");
            out.nodes(nodes, form);
            out.push("]");
        } else {
            out.push("\"value\":");
            scalar(answer, out.text());
        }
        out.push("}");
    }
    out.push("]}");
}

/// Some nodes as a JSON array.
pub(crate) fn node_list(nodes: &Nodes, range: Range<usize>, out: &mut Vec<u8>) {
    out.push(b'[');
    for index in range.clone() {
        out.extend_from_slice(if index > range.start { b",\"" } else { b"\"" });
        nodes.write_xml(index, |part| escape::write_escaped(part.as_bytes(), out));
        out.push(b'"');
    }
    out.push(b']');
}

pub(crate) fn scalar(answer: &Answer, out: &mut Vec<u8>) {
    let value = match answer {
        // XPath prints negative zero as 0, which the addition makes of it.
        Answer::Number(number) if number.is_finite() => Scalar::Number(number + 0.0),
        Answer::Boolean(value) => Scalar::Boolean(*value),
        other => Scalar::String(other.to_strings().concat()),
    };
    // Writing to a vector cannot fail.
    let _ = serde_json::to_writer(out, &value);
}

/// Each node is the content of an element of its own, so an attribute is the text `name="value"`.
fn xml(stamp: Stamp, answers: &[Answer], out: &mut Reply) {
    let Stamp { epoch, version, .. } = stamp;
    writeln!(out, "<results epoch=\"{epoch:x}\" version=\"{version}\">");
    for answer in answers {
        write!(out, "<result type=\"{}\">", type_of(answer));
        match answer {
            Answer::Nodes(nodes) => out.nodes(nodes, Form::Xml),
            Answer::Number(number) => out.push(&format_number(*number)),
            other => out.push(&xml_text(&other.to_strings().concat())),
        }
        out.push("</result>\n");
    }
    out.push("</results>\n");
}
