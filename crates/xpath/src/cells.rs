//! The value of an [`Expr::Table`](crate::Expr::Table): all its cells in one string.
//!
//! A tab ends each cell, and a newline each row. In a cell, those two and the backslash are written
//! `\t`, `\n` and `\\`. A cell that has no value is `\N`. Numbers and booleans are as `string()`
//! gives them.

use std::borrow::Cow;

const NO_VALUE: &str = r"\N";

pub(crate) fn write_cell(cell: Option<&str>, out: &mut String) {
    let Some(mut text) = cell else {
        return out.extend([NO_VALUE, "\t"]);
    };
    while let Some(at) = memchr::memchr3(b'\t', b'\n', b'\\', text.as_bytes()) {
        let escape = match text.as_bytes()[at] {
            b'\t' => r"\t",
            b'\n' => r"\n",
            _ => r"\\",
        };
        out.extend([&text[..at], escape]);
        text = &text[at + 1..];
    }
    out.extend([text, "\t"]);
}

pub(crate) fn end_row(out: &mut String) {
    out.push('\n');
}

/// The rows in the value of an [`Expr::Table`](crate::Expr::Table), each as its cells.
pub fn table_rows(text: &str) -> impl Iterator<Item = impl Iterator<Item = Option<Cow<'_, str>>>> {
    text.split_terminator('\n')
        .map(|row| row.split_terminator('\t').map(read_cell))
}

fn read_cell(cell: &str) -> Option<Cow<'_, str>> {
    if !cell.contains('\\') {
        return Some(cell.into());
    }
    let unescape = |part: &str| part.replace(r"\t", "\t").replace(r"\n", "\n");
    let parts = cell.split(r"\\").map(unescape);
    (cell != NO_VALUE).then(|| parts.collect::<Vec<_>>().join("\\").into())
}
