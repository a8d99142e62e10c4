//! The patterns of EXSLT's `test`, as Python reads them for lxml.
//!
//! The engine's own syntax is nearly that, so only the differences are rewritten.

use regex_syntax::ast::ErrorKind;
use regex_syntax::{Error, ParserBuilder};

use super::{Fault, Translated};

/// Of the flags only `i` means anything to a test. As in lxml, others are passed over.
pub(super) fn translate(pattern: &str, flags: &str) -> Result<Translated, Fault> {
    let hir = ParserBuilder::new()
        .case_insensitive(flags.contains('i'))
        .nest_limit(100)
        .build()
        .parse(&respelled(pattern))
        .map_err(|error| fault(&error))?;
    Ok(Translated {
        hir,
        groups: 0,
        is_by_lines: false,
    })
}

fn fault(error: &Error) -> Fault {
    match error {
        Error::Parse(error)
            if matches!(
                error.kind(),
                ErrorKind::UnsupportedBackreference | ErrorKind::UnsupportedLookAround
            ) =>
        {
            "a back-reference or a look-around cannot be matched in linear time"
        }
        _ => "the pattern is not a regular expression",
    }
}

fn respelled(pattern: &str) -> String {
    let mut out = String::new();
    // Where the members of the open class begin, if there is one.
    let mut class_start = None;
    let mut chars = pattern.char_indices();
    while let Some((at, c)) = chars.next() {
        let rest = &pattern[at + c.len_utf8()..];
        match (c, class_start) {
            ('\\', _) => match chars.next() {
                Some((_, 'Z')) => out.push_str(r"\z"),
                Some((_, c)) if c == '<' || c == '>' || !c.is_ascii() => out.push(c),
                escaped => out.extend(['\\'].into_iter().chain(escaped.map(|(_, c)| c))),
            },
            ('[', None) => {
                class_start = Some(at + 1 + usize::from(rest.starts_with('^')));
                out.push(c);
            }
            (']', Some(start)) if at > start => {
                class_start = None;
                out.push(c);
            }
            // The engine would read nested classes and operations on sets.
            ('[' | '&' | '~', Some(_)) => out.extend(['\\', c]),
            // It also matches before a final newline.
            ('$', None) => out.push_str(r"(?:$|\n\z)"),
            ('{', None) if !starts_with_count(rest) => out.push_str(r"\{"),
            ('{', None) if rest.starts_with(',') => out.push_str("{0"),
            _ => out.push(c),
        }
    }
    out
}

/// Whether the text after a `{` makes it a quantifier.
fn starts_with_count(text: &str) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    let rest = text.trim_start_matches(is_digit);
    let rest = rest.strip_prefix(',').unwrap_or(rest);
    rest.len() < text.len() && rest.trim_start_matches(is_digit).starts_with('}')
}
