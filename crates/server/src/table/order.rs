//! Finding the rows of one page of an order, without sorting the others.
//!
//! Rows lie apart in memory, so comparing two is slow. Each row gets a number for the start of its
//! first sort column. Only rows that tie on that and reach the page are looked at again.

use std::cmp::Ordering;
use std::ops::Range;

use super::rows::Cell;

/// How many bytes of a text one key stands for.
const TEXT_IN_KEY: usize = 7;
/// Rows that still tie after this many keys are compared whole.
const MAX_KEYS: usize = 16;

/// An order of rows. Their places decide where the columns tie.
pub(super) struct Order<'a, R> {
    pub(super) rows: &'a R,
    /// Each with whether it is reversed.
    pub(super) columns: &'a [(usize, bool)],
}

/// Rows to be put in order.
pub(super) trait Cells {
    type Place: Copy + Ord;

    fn cell(&self, place: Self::Place, column: usize) -> Cell<'_>;
}

/// Where a key is taken from.
#[derive(Clone, Copy, Default)]
struct Level {
    /// An index in [`Order::columns`].
    column: usize,
    /// Where in a text.
    start: usize,
    /// How many keys came before.
    depth: usize,
}

impl<P: Copy + Ord, R: Cells<Place = P>> Order<'_, R> {
    /// Those of `places` whose positions in the order are in `page`, in that order.
    pub(super) fn page(&self, places: impl Iterator<Item = P>, page: Range<usize>) -> Vec<P> {
        let mut rows: Vec<_> = places.map(|place| (0, place)).collect();
        let page = page.start.min(rows.len())..page.end.min(rows.len());
        self.arrange(&mut rows, page.clone(), Level::default());
        rows[page].iter().map(|&(_, place)| place).collect()
    }

    /// Puts the right rows at the positions of `page`. All `rows` tie before `level`.
    fn arrange(&self, rows: &mut [(u64, P)], page: Range<usize>, level: Level) {
        if page.is_empty() || rows.len() < 2 {
            return;
        }
        let rest = &self.columns[level.column..];
        let Some(&(column, is_reversed)) = rest.first().filter(|_| level.depth < MAX_KEYS) else {
            return sort_part(rows, page, |&(_, a), &(_, b)| {
                let by = |&(column, is_reversed): &(usize, bool)| {
                    self.rows
                        .cell(a, column)
                        .order(self.rows.cell(b, column), is_reversed)
                };
                let first_difference = rest.iter().map(by).find(|order| order.is_ne());
                first_difference.unwrap_or_else(|| a.cmp(&b))
            });
        };
        for (slot, place) in rows.iter_mut() {
            *slot = key(self.rows.cell(*place, column), level.start, is_reversed);
        }
        sort_part(rows, page.clone(), |a, b| a.0.cmp(&b.0));
        let Range { mut start, end } = with_ties(rows, page.clone());
        for ties in rows[start..end].chunk_by_mut(|a, b| a.0 == b.0) {
            let next = level.after(self.rows.cell(ties[0].1, column));
            let length = ties.len();
            let within = page.start.saturating_sub(start)..length.min(page.end - start);
            self.arrange(ties, within, next);
            start += length;
        }
    }
}

impl Level {
    /// The next one, for rows whose key here is that of `cell`.
    fn after(self, cell: Cell<'_>) -> Self {
        let start = self.start + TEXT_IN_KEY;
        let (column, start) = match cell {
            Cell::Text(text) if text.len() > start => (self.column, start),
            _ => (self.column + 1, 0),
        };
        let depth = self.depth + 1;
        Self {
            column,
            start,
            depth,
        }
    }
}

/// Keys are in the order of [`Cell::order`], but a text counts only for a few bytes from `start`.
fn key(cell: Cell<'_>, start: usize, is_reversed: bool) -> u64 {
    // None of these is 0 or all ones, so `Null` is last either way.
    let key = match cell {
        Cell::Null => return u64::MAX,
        Cell::Boolean(value) => 1 + u64::from(value),
        Cell::Number(number) if number < 0.0 => !number.to_bits(),
        Cell::Number(number) => number.to_bits() | 1 << 63,
        Cell::Text(text) => match &text.as_bytes()[start..] {
            &[a, b, c, d, e, f, g, _, ..] => u64::from_be_bytes([a, b, c, d, e, f, g, 9]),
            end => {
                let mut bytes = [0, 0, 0, 0, 0, 0, 0, 1 + end.len() as u8];
                bytes[..end.len()].copy_from_slice(end);
                u64::from_be_bytes(bytes)
            }
        },
    };
    if is_reversed { !key } else { key }
}

/// Makes `part`, which is not empty, as it would be if all `items` were sorted.
fn sort_part<T>(items: &mut [T], part: Range<usize>, order: impl Fn(&T, &T) -> Ordering) {
    items.select_nth_unstable_by(part.end - 1, &order);
    items[..part.end].select_nth_unstable_by(part.start, &order);
    items[part].sort_unstable_by(order);
}

/// Moves the rows that tie with the first or last of `page` next to it, and gives it with them.
fn with_ties<P>(rows: &mut [(u64, P)], page: Range<usize>) -> Range<usize> {
    let (first, last) = (rows[page.start].0, rows[page.end - 1].0);
    let mut all = page.clone();
    for index in (0..page.start).rev() {
        if rows[index].0 == first {
            all.start -= 1;
            rows.swap(index, all.start);
        }
    }
    for index in page.end..rows.len() {
        if rows[index].0 == last {
            rows.swap(index, all.end);
            all.end += 1;
        }
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Cells for Vec<[Cell<'_>; 3]> {
        type Place = usize;

        fn cell(&self, row: usize, column: usize) -> Cell<'_> {
            self[row][column]
        }
    }

    #[test]
    fn a_page_is_that_of_a_whole_sort() {
        let mut rng = fastrand::Rng::with_seed(1);
        let texts: Vec<String> = [0, 5, 6, 7, 13, 200]
            .into_iter()
            .flat_map(|length| ["", "\0", "a", "aa", "b", "é"].map(|end| "a".repeat(length) + end))
            .collect();
        let numbers = [
            f64::MIN,
            -1.5,
            -1.0,
            -0.0,
            0.0,
            1e-310,
            2.0,
            f64::MAX,
            f64::NAN,
        ];
        for _ in 0..2000 {
            let count = rng.usize(..150);
            let row = |_| {
                let text = rng.choice(&texts).filter(|_| rng.u8(..) > 20);
                let text = text.map_or(Cell::Null, |text| Cell::Text(text));
                [
                    text,
                    Cell::number(rng.choice(numbers).unwrap()),
                    Cell::Boolean(rng.bool()),
                ]
            };
            let rows: Vec<[Cell<'_>; 3]> = (0..count).map(row).collect();
            let mut columns: Vec<_> = (0..3).map(|column| (column, rng.bool())).collect();
            rng.shuffle(&mut columns);
            columns.truncate(rng.usize(1..=3));
            let mut sorted: Vec<usize> = (0..count).collect();
            for &(column, is_reversed) in columns.iter().rev() {
                sorted.sort_by(|&a, &b| rows[a][column].order(rows[b][column], is_reversed));
            }
            let (offset, limit) = (rng.usize(..count + 2), rng.usize(..count + 2));
            let page = Order {
                rows: &rows,
                columns: &columns,
            }
            .page(0..count, offset..offset + limit);
            assert!(page.iter().eq(sorted.iter().skip(offset).take(limit)));
        }
    }
}
