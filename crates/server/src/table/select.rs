//! Grouping, sorting and paging.

use std::sync::Arc;

use ahash::AHashMap;

use super::Table;
use super::gather::Gathered;
use super::order::{Cells, Order};
use super::request::Grouping;
use super::rows::{Cell, Rows};

/// The rows of one reply, in their order.
pub(crate) struct Page {
    pub(super) names: Vec<String>,
    /// How many rows there are on all pages.
    pub(super) total: usize,
    pub(super) places: Vec<Place>,
    pub(super) source: Source,
}

/// The rows that a page is taken from.
pub(super) enum Source {
    /// The first column is the name of the document.
    Documents(Arc<Gathered>),
    Groups(Rows),
}

/// Where a row is. Places compare as their rows come before any sorting.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    document: u32,
    row: u32,
}

impl Page {
    pub(crate) fn select(table: Table, gathered: Arc<Gathered>) -> Self {
        let mut source = Source::Documents(gathered);
        if let Some(grouping) = &table.grouping {
            source = Source::Groups(source.grouped(grouping));
        }
        let end = table.offset.saturating_add(table.limit);
        let places = if table.sort.is_empty() {
            source.places().take(end).skip(table.offset).collect()
        } else {
            let order = Order {
                rows: &source,
                columns: &table.sort,
            };
            order.page(source.places(), table.offset..end)
        };
        Self {
            names: table.names,
            total: source.lengths().sum(),
            places,
            source,
        }
    }

    pub(super) fn cells(&self, place: Place) -> impl Iterator<Item = Cell<'_>> {
        (0..self.names.len()).map(move |column| self.source.cell(place, column))
    }

    /// About how many bytes its names and cells have.
    pub(crate) fn text_size(&self) -> usize {
        let names: usize = self.names.iter().map(String::len).sum();
        let cells = self.places.iter().flat_map(|&place| self.cells(place));
        names * self.places.len() + cells.map(Cell::text_size).sum::<usize>()
    }
}

impl Source {
    /// How many rows each of its parts has.
    fn lengths(&self) -> impl Iterator<Item = usize> {
        let (documents, groups) = match self {
            Self::Documents(gathered) => (&gathered.documents[..], None),
            Self::Groups(rows) => (&[][..], Some(rows.len())),
        };
        documents.iter().map(|one| one.rows.len()).chain(groups)
    }

    fn places(&self) -> impl Iterator<Item = Place> {
        let of_document =
            |(document, length)| (0..length as u32).map(move |row| Place { document, row });
        (0..).zip(self.lengths()).flat_map(of_document)
    }

    /// A row for each distinct value of the keys, in the order of first appearance. It has the keys,
    /// the count and the sums.
    fn grouped(&self, Grouping { keys, sums }: &Grouping) -> Rows {
        let mut indexes: AHashMap<Vec<Cell<'_>>, usize> = AHashMap::new();
        // For each group, its count and then its sums.
        let width = 1 + sums.len();
        let mut totals = Vec::new();
        let mut key = Vec::new();
        let mut index_of = |key: &[_], totals: &mut Vec<f64>| {
            if let Some(&index) = indexes.get(key) {
                return index;
            }
            let index = indexes.len();
            indexes.insert(key.to_vec(), index);
            totals.resize(totals.len() + width, 0.0);
            index
        };
        if keys.is_empty() {
            // The one group of all rows is there even if it has none.
            index_of(&key, &mut totals);
        }
        for place in self.places() {
            key.clear();
            key.extend(keys.iter().map(|&column| self.cell(place, column)));
            let first = index_of(&key, &mut totals) * width;
            totals[first] += 1.0;
            for (total, &column) in totals[first + 1..].iter_mut().zip(sums) {
                if let Cell::Number(number) = self.cell(place, column) {
                    *total += number;
                }
            }
        }
        let mut groups: Vec<_> = indexes.into_iter().collect();
        groups.sort_unstable_by_key(|(_, index)| *index);
        let mut rows = Rows::new(keys.len() + width);
        for ((key, _), totals) in groups.into_iter().zip(totals.chunks(width)) {
            let totals = totals.iter().map(|&total| Cell::number(total));
            key.into_iter()
                .chain(totals)
                .for_each(|cell| rows.push(cell));
            rows.end_row();
        }
        rows
    }
}

impl Cells for Source {
    type Place = Place;

    #[inline]
    fn cell(&self, Place { document, row }: Place, column: usize) -> Cell<'_> {
        match self {
            Self::Groups(rows) => rows.cell(row as usize, column),
            Self::Documents(gathered) => {
                let document = &gathered.documents[document as usize];
                match column.checked_sub(1) {
                    Some(own) => document.rows.cell(row as usize, own),
                    None => Cell::Text(document.name.as_str()),
                }
            }
        }
    }
}
