//! From bytes to text that holds only XML's characters and line ends.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::labels::{Charset, charset};
use super::{Fault, ReadError};
use crate::names::{is_space, is_xml_char};

/// Chooses the encoding as RFC 7303 does: by byte order mark, then `charset`, then the XML
/// declaration.
pub(super) fn decode<'a>(
    bytes: &'a [u8],
    charset: Option<&str>,
) -> Result<Cow<'a, str>, ReadError> {
    match bytes {
        [0xFF, 0xFE, 0, 0, rest @ ..] => decode_utf32(rest, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, rest @ ..] => decode_utf32(rest, u32::from_be_bytes),
        [b'<', 0, 0, 0, ..] => decode_utf32(bytes, u32::from_le_bytes),
        [0, 0, 0, b'<', ..] => decode_utf32(bytes, u32::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] => decode_as(rest, UTF_8),
        [0xFF, 0xFE, rest @ ..] => decode_as(rest, UTF_16LE),
        [0xFE, 0xFF, rest @ ..] => decode_as(rest, UTF_16BE),
        [1..0x80, 0, ..] => decode_as(bytes, UTF_16LE),
        [0, 1..0x80, ..] => decode_as(bytes, UTF_16BE),
        _ => decode_labelled(
            bytes,
            charset
                .or_else(|| declared_encoding(bytes))
                .unwrap_or("UTF-8"),
        ),
    }
}

fn decode_labelled<'a>(bytes: &'a [u8], label: &str) -> Result<Cow<'a, str>, ReadError> {
    let not_of = |length: usize, name: &str| {
        let message =
            format!("this byte is not {name}; declare the encoding that the document really has");
        at_end(&String::from_utf8_lossy(&bytes[..length]), message)
    };
    match charset(label)
        .ok_or_else(|| at_end("", format!("the encoding `{label}` is not known")))?
    {
        Charset::Ascii if !bytes.is_ascii() => {
            Err(not_of(Encoding::ascii_valid_up_to(bytes), "ASCII"))
        }
        Charset::Ascii | Charset::Latin1 => Ok(encoding_rs::mem::decode_latin1(bytes)),
        Charset::Web(encoding) => decode_as(bytes, encoding),
        Charset::Dos(table) => table
            .decode_string_checked(bytes)
            .map(Cow::from)
            .ok_or_else(|| {
                let good = bytes
                    .iter()
                    .take_while(|&&byte| table.decode_char_checked(byte).is_some());
                not_of(good.count(), label)
            }),
    }
}

fn declared_encoding(bytes: &[u8]) -> Option<&str> {
    let declaration = bytes
        .strip_prefix(b"<?xml")
        .filter(|rest| rest.first().is_some_and(u8::is_ascii_whitespace))?;
    let declaration =
        std::str::from_utf8(&declaration[..memchr::memchr(b'>', declaration)?]).ok()?;
    let value = declaration
        .split_once("encoding")?
        .1
        .trim_start_matches(|c| is_space(c) || c == '=');
    value.split(['"', '\'']).nth(1)
}

fn decode_as<'a>(bytes: &'a [u8], encoding: &'static Encoding) -> Result<Cow<'a, str>, ReadError> {
    encoding
        .decode_without_bom_handling_and_without_replacement(bytes)
        .ok_or_else(|| {
            let mut decoder = encoding.new_decoder_without_bom_handling();
            let mut good = String::with_capacity(3 * bytes.len() + 16);
            let _malformed = decoder.decode_to_string_without_replacement(bytes, &mut good, true);
            let name = encoding.name();
            at_end(
                &good,
                format!(
                    "these bytes are not {name}; declare the encoding that the document really has"
                ),
            )
        })
}

fn decode_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<Cow<'static, str>, ReadError> {
    let mut text = String::new();
    for bytes in bytes.chunks(4) {
        let character = bytes.try_into().ok().map(unit).and_then(char::from_u32);
        text.push(character.ok_or_else(|| at_end(&text, "these bytes are not UTF-32".into()))?);
    }
    Ok(text.into())
}

/// Makes every line end a line feed, and refuses characters that XML forbids.
pub(super) fn normalise(text: &str) -> Result<Cow<'_, str>, ReadError> {
    let text = match memchr::memchr(b'\r', text.as_bytes()) {
        Some(_) => Cow::Owned(text.replace("\r\n", "\n").replace('\r', "\n")),
        None => Cow::Borrowed(text),
    };
    match first_forbidden(&text) {
        Some((at, c)) => Err(at_end(
            &text[..at],
            format!("XML does not allow the character U+{:04X}", u32::from(c)),
        )),
        None => Ok(text),
    }
}

pub(crate) fn first_forbidden(text: &str) -> Option<(usize, char)> {
    // Without an early exit this loop is vectorised. U+FFFE and U+FFFF start with 0xEF.
    let suspect = |block: &[u8]| {
        block.iter().fold(false, |found, &b| {
            found | (b < 0x20) & (b != b'\n') & (b != b'\t') | (b == 0xEF)
        })
    };
    const BLOCK: usize = 256;
    let start = text.floor_char_boundary(BLOCK * text.as_bytes().chunks(BLOCK).position(suspect)?);
    text[start..]
        .char_indices()
        .find(|&(_, c)| !is_xml_char(c))
        .map(|(at, c)| (start + at, c))
}

fn at_end(good: &str, message: String) -> ReadError {
    Fault::new(good.len(), message).locate(good)
}
