//! Saying what a file is, where it is not XML.

use super::ReadError;

const MARKS: [(&[u8], &str); 8] = [
    (b"PK\x03\x04", "a zip archive; unpack it first"),
    (b"\xFD7zXZ", "compressed with xz; unpack it first"),
    (b"BZh", "compressed with bzip2; unpack it first"),
    (b"\x28\xB5\x2F\xFD", "compressed with zstd; unpack it first"),
    (b"\x1F\x8B", "compressed with gzip; unpack it first"),
    (b"%PDF", "a PDF file, not XML"),
    (b"{", "JSON, not XML"),
    (b"[", "JSON, not XML"),
];

/// `error` is why `bytes` could not be read.
pub(super) fn explain(bytes: &[u8], error: ReadError) -> ReadError {
    let start = bytes
        .strip_prefix("\u{FEFF}".as_bytes())
        .unwrap_or(bytes)
        .trim_ascii_start();
    if let Some((_, format)) = MARKS.iter().find(|(mark, _)| start.starts_with(mark)) {
        return ReadError {
            message: format!("this is {format}"),
            line: 1,
            column: 1,
            ..error
        };
    }
    let start = String::from_utf8_lossy(&start[..start.len().min(300)]).to_ascii_lowercase();
    let is_html = start.starts_with("<!doctype html") || start.starts_with("<html");
    if is_html && !start.contains("xhtml") && !error.past_limit {
        return ReadError {
            message: format!("this is HTML, not XML: {}", error.message),
            ..error
        };
    }
    error
}
