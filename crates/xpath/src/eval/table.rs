//! The cells of a table.

use std::borrow::Cow;

use super::compile::Op;
use super::{Context, Evaluator};
use crate::{Type, cells, format_number};

impl Evaluator<'_> {
    pub(super) fn table(&self, rows: &Op, columns: &[Op], context: Context) -> String {
        let mut text = String::new();
        for &row in self.nodes(rows, context).iter() {
            for column in columns {
                if !self.budget.allows_text(text.len()) {
                    return text;
                }
                cells::write_cell(self.cell(column, Context::of(row)).as_deref(), &mut text);
            }
            cells::end_row(&mut text);
        }
        text
    }

    /// `None` where there is no node, or no finite number.
    fn cell<'o>(&'o self, column: &'o Op, row: Context) -> Option<Cow<'o, str>> {
        match column.value_type {
            Type::Nodes => Some(self.document.string_value(self.first_node(column, row)?)),
            Type::Number => {
                let number = self.number(column, row);
                number.is_finite().then(|| format_number(number).into())
            }
            Type::String | Type::Boolean => Some(self.string(column, row)),
        }
    }
}
