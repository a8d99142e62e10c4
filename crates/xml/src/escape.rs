//! The one spelling that stored text has, and the way back from it.

use std::borrow::Cow;

/// Appends `text` as element content.
pub fn escape_text(text: &str, out: &mut String) {
    escape(text, out, |byte| matches!(byte, b'&' | b'<' | b'>' | b'\r'));
}

/// Appends `value` as it stands between the double quotes of an attribute.
pub fn escape_attribute(value: &str, out: &mut String) {
    escape(value, out, |byte| {
        matches!(byte, b'&' | b'<' | b'>' | b'\r' | b'"' | b'\n' | b'\t')
    });
}

const REFERENCES: [(char, &str); 7] = [
    ('&', "&amp;"),
    ('<', "&lt;"),
    ('>', "&gt;"),
    ('"', "&quot;"),
    ('\r', "&#13;"),
    ('\n', "&#10;"),
    ('\t', "&#9;"),
];

fn escape(mut text: &str, out: &mut String, special: impl Fn(u8) -> bool) {
    while let Some(at) = text.bytes().position(&special) {
        out.push_str(&text[..at]);
        text = &text[at..];
        out.extend(
            REFERENCES
                .iter()
                .find(|(plain, _)| text.starts_with(*plain))
                .map(|(_, reference)| *reference),
        );
        text = &text[1..];
    }
    out.push_str(text);
}

/// Undoes either escape.
pub(crate) fn unescape(mut text: &str) -> Cow<'_, str> {
    let mut out = String::new();
    while let Some(at) = memchr::memchr(b'&', text.as_bytes()) {
        out.push_str(&text[..at]);
        text = &text[at..];
        let (plain, reference) = REFERENCES
            .into_iter()
            .find(|(_, r)| text.starts_with(r))
            .unwrap_or(('&', "&"));
        out.push(plain);
        text = &text[reference.len()..];
    }
    if out.is_empty() {
        Cow::Borrowed(text)
    } else {
        Cow::Owned(out + text)
    }
}
