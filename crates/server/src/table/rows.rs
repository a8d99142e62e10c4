//! The cells of some rows, by their types.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use minview_protocol::{Problem, Result};
use minview_xpath::{Type, table_rows};

/// Rows of one width.
#[derive(Default)]
pub(super) struct Rows {
    count: usize,
    width: usize,
    /// One row after another.
    cells: Vec<Stored>,
    /// The text of all string cells.
    text: String,
}

#[derive(Clone, Copy)]
enum Stored {
    Null,
    Boolean(bool),
    Number(f64),
    Text { start: usize, length: u32 },
}

/// The value of a cell. A number is finite, and never negative zero.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Cell<'a> {
    Boolean(bool),
    Number(f64),
    Text(&'a str),
    Null,
}

impl Rows {
    pub(super) fn new(width: usize) -> Self {
        Self {
            width,
            ..Self::default()
        }
    }

    /// Reads the value of an [`Expr::Table`](minview_xpath::Expr::Table) with columns of `types`.
    pub(super) fn read(text: &str, types: &[Type]) -> Result<Self> {
        let garbled = || Problem::upstream("the cells of a table are garbled");
        let mut rows = Self::new(types.len());
        for mut row in table_rows(text) {
            for value_type in types {
                let text = row.next().ok_or_else(garbled)?;
                rows.push(match (text.as_deref(), value_type) {
                    (None, _) => Cell::Null,
                    (Some(text), Type::Nodes | Type::String) => Cell::Text(text),
                    (Some(text), Type::Number) => {
                        Cell::number(text.parse().map_err(|_| garbled())?)
                    }
                    (Some(text), Type::Boolean) => {
                        Cell::Boolean(text.parse().map_err(|_| garbled())?)
                    }
                });
            }
            if row.next().is_some() {
                return Err(garbled());
            }
            rows.end_row();
        }
        rows.cells.shrink_to_fit();
        rows.text.shrink_to_fit();
        Ok(rows)
    }

    pub(super) fn push(&mut self, cell: Cell<'_>) {
        self.cells.push(match cell {
            Cell::Null => Stored::Null,
            Cell::Boolean(value) => Stored::Boolean(value),
            Cell::Number(number) => Stored::Number(number),
            Cell::Text(text) => {
                // No string of an evaluation is longer than 1 GiB.
                let length = text.floor_char_boundary(u32::MAX as usize);
                let start = self.text.len();
                self.text.push_str(&text[..length]);
                let length = length as u32;
                Stored::Text { start, length }
            }
        });
    }

    pub(super) fn end_row(&mut self) {
        self.count += 1;
    }

    pub(super) fn len(&self) -> usize {
        self.count
    }

    #[inline]
    pub(super) fn cell(&self, row: usize, column: usize) -> Cell<'_> {
        match self.cells[row * self.width + column] {
            Stored::Null => Cell::Null,
            Stored::Boolean(value) => Cell::Boolean(value),
            Stored::Number(number) => Cell::Number(number),
            Stored::Text { start, length } => Cell::Text(&self.text[start..][..length as usize]),
        }
    }

    pub(super) fn memory_size(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.cells[..]) + self.text.len()
    }
}

impl Cell<'_> {
    pub(super) fn number(number: f64) -> Self {
        if number.is_finite() {
            // Adding zero makes the two zeros one.
            Self::Number(number + 0.0)
        } else {
            Self::Null
        }
    }

    /// Numbers go by value, strings by code point and `false` first. `Null` is last either way.
    #[inline]
    pub(super) fn order(self, other: Self, is_reversed: bool) -> Ordering {
        let order = self.partial_cmp(&other).unwrap_or(Ordering::Equal);
        if is_reversed && !matches!(self, Self::Null) && !matches!(other, Self::Null) {
            order.reverse()
        } else {
            order
        }
    }

    /// About how many bytes its text has.
    pub(super) fn text_size(self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            _ => size_of::<f64>(),
        }
    }
}

impl Eq for Cell<'_> {}

impl Hash for Cell<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Null => state.write_u8(2),
            Self::Boolean(value) => value.hash(state),
            Self::Number(number) => number.to_bits().hash(state),
            Self::Text(text) => text.hash(state),
        }
    }
}
