//! The string functions' work on text.

use std::borrow::Cow;
use std::ops::Range;

use ahash::AHashMap;
use minview_xml::is_space;

pub(super) fn find(text: &str, needle: &str) -> Option<usize> {
    memchr::memmem::find(text.as_bytes(), needle.as_bytes())
}

pub(super) fn normalise_space(text: &str) -> String {
    let mut after_space = true;
    let mut normal = edit_ascii(text, |byte| {
        let is_blank = is_space(byte.into());
        (
            if is_blank { b' ' } else { byte },
            !(is_blank & std::mem::replace(&mut after_space, is_blank)),
        )
    });
    normal.truncate(normal.trim_end_matches(' ').len());
    normal
}

/// Maps each byte to another and to whether it stays, without a branch. Only ASCII may change, and
/// only to ASCII.
fn edit_ascii(text: &str, mut edit: impl FnMut(u8) -> (u8, bool)) -> String {
    let mut bytes = vec![0; text.len()];
    let mut length = 0;
    for (byte, stays) in text.bytes().map(&mut edit) {
        bytes[length] = byte;
        length += usize::from(stays);
    }
    bytes.truncate(length);
    String::from_utf8(bytes).unwrap_or_default()
}

pub(super) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(is_space).filter(|word| !word.is_empty())
}

pub(super) fn part(text: Cow<'_, str>, choose: impl FnOnce(&str) -> Range<usize>) -> Cow<'_, str> {
    let range = choose(&text);
    match text {
        Cow::Borrowed(text) => text[range].into(),
        Cow::Owned(text) => text[range].to_owned().into(),
    }
}

/// The bytes of the characters from position `first` up to `end`, counted from 1.
pub(super) fn characters(text: &str, first: f64, end: f64) -> Range<usize> {
    let offset = |position: f64| {
        text.char_indices()
            .nth((position - 1.0) as usize)
            .map_or(text.len(), |(at, _)| at)
    };
    if first < end {
        offset(first)..offset(end)
    } else {
        0..0
    }
}

pub(super) fn translate(text: &str, from: &str, to: &str) -> String {
    // Backwards, so that the first mention of a character is the one kept.
    if from.is_ascii() && to.is_ascii() {
        let mut table: [(u8, bool); 256] = std::array::from_fn(|byte| (byte as u8, true));
        for (at, byte) in from.bytes().enumerate().rev() {
            table[usize::from(byte)] = to.as_bytes().get(at).map_or((0, false), |&new| (new, true));
        }
        return edit_ascii(text, |byte| table[usize::from(byte)]);
    }
    let pairs: Vec<_> = from
        .chars()
        .zip(to.chars().map(Some).chain(std::iter::repeat(None)))
        .collect();
    let table: AHashMap<char, Option<char>> = pairs.into_iter().rev().collect();
    text.chars()
        .filter_map(|c| table.get(&c).copied().unwrap_or(Some(c)))
        .collect()
}
