//! What a run has measured, as tables or as JSON, and its progress meanwhile.

use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Map, Value, json};

pub(crate) enum Cell {
    Text(String),
    Count(u64),
    Bytes(u64),
    /// In JSON, milliseconds.
    Time(Duration),
    /// A part and its whole.
    Share(u64, u64),
}

/// Its headings are also the keys of its JSON.
pub(crate) struct Table {
    name: &'static str,
    headings: &'static [&'static str],
    rows: Vec<Vec<Cell>>,
}

impl Table {
    pub(crate) fn new(name: &'static str, headings: &'static [&'static str]) -> Self {
        Self {
            name,
            headings,
            rows: Vec::new(),
        }
    }

    /// One figure a row.
    pub(crate) fn of_figures(
        name: &'static str,
        figures: impl IntoIterator<Item = (&'static str, Cell)>,
    ) -> Self {
        let rows = figures
            .into_iter()
            .map(|(label, cell)| vec![Cell::Text(label.into()), cell])
            .collect();
        Self {
            name,
            headings: &[],
            rows,
        }
    }

    pub(crate) fn add(&mut self, label: &str, cells: impl IntoIterator<Item = Cell>) {
        self.rows.push(
            [Cell::Text(label.into())]
                .into_iter()
                .chain(cells)
                .collect(),
        );
    }

    fn json(&self) -> Value {
        if self.headings.is_empty() {
            return self
                .rows
                .iter()
                .map(|row| (key(&row[0].to_string()), row[1].json()))
                .collect::<Map<_, _>>()
                .into();
        }
        let object = |row: &Vec<Cell>| {
            self.headings
                .iter()
                .copied()
                .map(key)
                .zip(row.iter().map(Cell::json))
                .collect::<Map<_, _>>()
        };
        self.rows.iter().map(object).collect()
    }
}

pub(crate) fn render(tables: &[Table], as_json: bool) -> String {
    if as_json {
        format!(
            "{:#}\n",
            Value::from(
                tables
                    .iter()
                    .map(|table| (key(table.name), table.json()))
                    .collect::<Map<_, _>>()
            )
        )
    } else {
        tables
            .iter()
            .map(Table::to_string)
            .collect::<Vec<_>>()
            .join("\n")
    }
}

fn key(words: &str) -> String {
    words
        .to_lowercase()
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("_")
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let headings = Some(self.headings)
            .filter(|all| !all.is_empty())
            .map(|all| all.iter().map(ToString::to_string).collect());
        let lines: Vec<Vec<String>> = headings
            .into_iter()
            .chain(
                self.rows
                    .iter()
                    .map(|row| row.iter().map(Cell::to_string).collect()),
            )
            .collect();
        let width = |column: usize| {
            lines
                .iter()
                .map(|line| line[column].chars().count())
                .max()
                .unwrap_or(0)
        };
        writeln!(f, "{}", self.name)?;
        for line in &lines {
            write!(f, "  {:<1$}", line[0], width(0))?;
            (1..line.len())
                .try_for_each(|column| write!(f, "  {:>1$}", line[column], width(column)))?;
            writeln!(f)?;
        }
        Ok(())
    }
}

impl Cell {
    fn json(&self) -> Value {
        match self {
            Self::Text(text) => json!(text),
            Self::Count(count) | Self::Bytes(count) => json!(count),
            Self::Time(time) => json!(time.as_micros() as f64 / 1e3),
            Self::Share(part, whole) => json!(*part as f64 / *whole as f64),
        }
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => f.write_str(text),
            Self::Count(count) => write!(f, "{count}"),
            Self::Bytes(bytes) => write!(f, "{}", ByteSize(*bytes).display().si()),
            Self::Time(time) => write!(f, "{:.1} ms", time.as_secs_f64() * 1e3),
            Self::Share(_, 0) => f.write_str("-"),
            Self::Share(part, whole) => write!(f, "{:.1}%", 100.0 * *part as f64 / *whole as f64),
        }
    }
}

/// The time that this share of `times`, from 0 to 1, does not exceed.
pub fn percentile(times: &mut [Duration], share: f64) -> Duration {
    times.sort_unstable();
    times
        .get(((times.len() as f64 * share).ceil() as usize).saturating_sub(1))
        .copied()
        .unwrap_or_default()
}

/// It shows only on a terminal, and is gone when it is dropped.
pub(crate) fn progress(what: &'static str, steps: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {bar:40} {pos}/{len}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(steps as u64)
        .with_style(style)
        .with_message(what)
        .with_finish(ProgressFinish::AndClear);
    bar.tick();
    bar
}
