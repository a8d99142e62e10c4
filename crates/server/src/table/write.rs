//! A page of a table as JSON and as CSV.

use minview_xpath::{Answer, format_number};

use super::Page;
use super::rows::Cell;
use crate::render::{self, Reply, write_string};

/// A spreadsheet takes a cell for a formula if it starts with one of these.
const FORMULA_STARTS: [char; 11] = ['=', '+', '-', '@', '\t', '\r', '\n', '＝', '＋', '－', '＠'];

impl Page {
    /// A [`TableReply`](minview_protocol::wire::TableReply).
    pub(crate) fn json(self, out: &mut Reply) {
        write!(out, "{{\"total\":{},\"columns\":[", self.total);
        for (index, name) in self.names.iter().enumerate() {
            out.push(if index > 0 { "," } else { "" });
            write_string(name, out.text());
        }
        out.push("],\"rows\":[");
        self.each_row(out, |page, index, out| {
            out.extend_from_slice(if index > 0 { b",{" } else { b"{" });
            let cells = page.names.iter().zip(page.cells(page.places[index]));
            for (column, (name, cell)) in cells.enumerate() {
                out.extend((column > 0).then_some(b','));
                write_string(name, out);
                out.push(b':');
                match cell {
                    Cell::Null => out.extend_from_slice(b"null"),
                    Cell::Boolean(value) => render::scalar(&Answer::Boolean(value), out),
                    Cell::Number(number) => render::scalar(&Answer::Number(number), out),
                    Cell::Text(text) => write_string(text, out),
                }
            }
            out.push(b'}');
        });
        out.push("]}");
    }

    /// RFC 4180, with a header line.
    pub(crate) fn csv(self, out: &mut Reply) {
        csv_line(self.names.iter().map(|name| Cell::Text(name)), out.text());
        self.each_row(out, |page, index, out| {
            csv_line(page.cells(page.places[index]), out)
        });
    }

    /// Rows are written only when their turn comes.
    fn each_row(self, out: &mut Reply, write: fn(&Self, usize, &mut Vec<u8>)) {
        let mut next = 0;
        out.lazy(move |out, room| {
            let end = out.len().saturating_add(room);
            while next < self.places.len() && out.len() < end {
                write(&self, next, out);
                next += 1;
            }
            next == self.places.len()
        });
    }
}

fn csv_line<'a>(cells: impl Iterator<Item = Cell<'a>>, out: &mut Vec<u8>) {
    for (index, cell) in cells.enumerate() {
        out.extend((index > 0).then_some(b','));
        match cell {
            Cell::Null => {}
            Cell::Boolean(value) => out.extend_from_slice(value.to_string().as_bytes()),
            Cell::Number(number) => out.extend_from_slice(format_number(number).as_bytes()),
            Cell::Text(text) => csv_text(text, out),
        }
    }
    out.extend_from_slice(b"\r\n");
}

fn csv_text(text: &str, out: &mut Vec<u8>) {
    let guard = if text.trim_start_matches(' ').starts_with(FORMULA_STARTS) {
        "'"
    } else {
        ""
    };
    // Some spreadsheets part cells at a semicolon or a tab, which could start a formula too.
    if text.contains(['"', ',', '\r', '\n', ';', '\t']) {
        out.extend_from_slice(format!("\"{guard}{}\"", text.replace('"', "\"\"")).as_bytes());
    } else {
        out.extend_from_slice(guard.as_bytes());
        out.extend_from_slice(text.as_bytes());
    }
}
