//! The replacement string of `replace`.

use super::Fault;

/// What takes the place of each match.
pub(crate) struct Replacement<'a>(Vec<Part<'a>>);

enum Part<'a> {
    Text(&'a str),
    /// What a group captured. Group 0 is the whole match.
    Group(usize),
}

impl<'a> Replacement<'a> {
    pub(super) fn literal(text: &'a str) -> Self {
        Self(vec![Part::Text(text)])
    }

    /// For a pattern with this many capturing groups.
    pub(super) fn parse(mut text: &'a str, groups: usize) -> Result<Self, Fault> {
        let mut parts = Vec::new();
        while let Some(at) = text.find(['\\', '$']) {
            parts.push(Part::Text(&text[..at]));
            let rest = &text[at + 1..];
            let (part, length) = if text[at..].starts_with('$') {
                group(rest, groups).ok_or("in a replacement, a digit must follow `$`")?
            } else if rest.starts_with(['\\', '$']) {
                (Part::Text(&rest[..1]), 1)
            } else {
                return Err("in a replacement, `\\` or `$` must follow `\\`; a group is `$1`");
            };
            parts.push(part);
            text = &rest[length..];
        }
        parts.push(Part::Text(text));
        Ok(Self(parts))
    }

    /// Its text for one match, whose groups are given by `group`.
    pub(super) fn parts<'t>(
        &'t self,
        group: impl Fn(usize) -> &'t str,
    ) -> impl Iterator<Item = &'t str> {
        self.0.iter().map(move |part| match *part {
            Part::Text(text) => text,
            Part::Group(index) => group(index),
        })
    }
}

/// The group that `text` starts by naming, and how many digits that takes. With five groups, `23`
/// is group 2 and then a `3`.
fn group(text: &str, groups: usize) -> Option<(Part<'_>, usize)> {
    let digits = text.bytes().take_while(u8::is_ascii_digit);
    let numbers = digits.scan(0, |number: &mut usize, digit| {
        *number = *number * 10 + usize::from(digit - b'0');
        Some(*number).filter(|&number| number <= groups.max(9))
    });
    let (length, index) = (1..).zip(numbers).last()?;
    Some((Part::Group(index), length))
}
