//! The one spelling that stored text has, and the way back from it.

use std::borrow::Cow;
use std::fmt::Write;

use crate::names::is_control;

/// Appends `text` as element content.
pub fn escape_text(text: &str, out: &mut String) {
    escape(text, out, |byte| {
        matches!(byte, b'&' | b'<' | b'>') || byte < b' ' && !matches!(byte, b'\n' | b'\t')
    });
}

/// Appends `value` as it stands between the double quotes of an attribute.
pub fn escape_attribute(value: &str, out: &mut String) {
    escape(value, out, |byte| {
        matches!(byte, b'&' | b'<' | b'>' | b'"' | ..b' ')
    });
}

/// A control character is written as its number.
const REFERENCES: [(char, &str); 4] = [
    ('&', "&amp;"),
    ('<', "&lt;"),
    ('>', "&gt;"),
    ('"', "&quot;"),
];

fn escape(mut text: &str, out: &mut String, special: impl Fn(u8) -> bool) {
    while let Some(at) = text.bytes().position(&special) {
        out.push_str(&text[..at]);
        text = &text[at..];
        match REFERENCES
            .iter()
            .find(|(plain, _)| text.starts_with(*plain))
        {
            Some((_, reference)) => out.push_str(reference),
            None => _ = write!(out, "&#{};", text.as_bytes()[0]),
        }
        text = &text[1..];
    }
    out.push_str(text);
}

/// Whether stored text has a character that only XML 1.1 allows.
pub fn needs_xml_1_1(text: &str) -> bool {
    text.match_indices("&#")
        .any(|(at, _)| numbered(&text[at..]).is_some_and(|(c, _)| is_control(c)))
}

/// The character of a reference such as `&#27;` at the start, and that reference.
fn numbered(text: &str) -> Option<(char, &str)> {
    let digits = text.strip_prefix("&#")?;
    let length = digits.bytes().take(3).position(|byte| byte == b';')?;
    Some((
        digits[..length].parse::<u8>().ok()?.into(),
        &text[..length + 3],
    ))
}

/// Undoes either escape.
pub(crate) fn unescape(mut text: &str) -> Cow<'_, str> {
    let mut out = String::new();
    while let Some(at) = memchr::memchr(b'&', text.as_bytes()) {
        out.push_str(&text[..at]);
        text = &text[at..];
        let named = || {
            REFERENCES
                .into_iter()
                .find(|(_, reference)| text.starts_with(reference))
        };
        let (plain, reference) = numbered(text).or_else(named).unwrap_or(('&', "&"));
        out.push(plain);
        text = &text[reference.len()..];
    }
    if out.is_empty() {
        Cow::Borrowed(text)
    } else {
        Cow::Owned(out + text)
    }
}

/// `xmlns:prefix="uri"`, or `xmlns="uri"` for the empty prefix.
pub fn write_declaration(prefix: &str, uri: &str, out: &mut String) {
    out.extend([
        "xmlns",
        if prefix.is_empty() { "" } else { ":" },
        prefix,
        "=\"",
    ]);
    escape_attribute(uri, out);
    out.push('"');
}
