//! A flat document of rows, and streams of small queries on it that differ in a literal.

use std::fmt::Write;

use fastrand::Rng;
use minview_protocol::wire::Op;

/// How many rows a sliding range selects.
const RANGE: usize = 5;

/// Rows with a key, a time, a name of three words and a price.
pub(crate) struct Catalogue {
    rows: usize,
    words: Vec<String>,
}

/// A kind of stream.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Stream {
    /// Rows by a key, drawn evenly
    Lookups,
    /// Rows whose name has a word
    Searches,
    /// A range of times that slides along
    Ranges,
    /// All three in turn, with a write after every hundredth query
    Mix,
    /// Only twenty lookups
    Few,
}

impl Stream {
    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::Lookups => "Lookups",
            Self::Searches => "Searches",
            Self::Ranges => "Sliding ranges",
            Self::Mix => "A mix under writes",
            Self::Few => "A few lookups",
        }
    }

    pub(crate) fn length(self, asked_for: usize) -> usize {
        if self == Self::Few {
            asked_for.min(20)
        } else {
            asked_for
        }
    }

    /// Whether a write comes before the query of this number.
    pub(crate) fn writes_before(self, number: usize) -> bool {
        self == Self::Mix && number % 100 == 99
    }
}

impl Catalogue {
    pub(crate) fn new(rows: usize, rng: &mut Rng) -> Self {
        let word = |_| (0..rng.usize(5..9)).map(|_| rng.lowercase()).collect();
        Self {
            rows,
            words: (0..rows / 2 + 1).map(word).collect(),
        }
    }

    pub(crate) fn xml(&self, rng: &mut Rng) -> String {
        let mut xml = String::from("<rows>");
        for row in 0..self.rows {
            let name = [(); 3].map(|()| self.word(rng)).join(" ");
            let price = rng.u32(1..1000);
            let _ = write!(
                xml,
                r#"<row id="r{row}" time="{row}"><name>{name}</name><price>{price}</price></row>"#
            );
        }
        xml + "</rows>"
    }

    /// The query of this number in a stream.
    pub(crate) fn query(&self, stream: Stream, number: usize, rng: &mut Rng) -> String {
        match stream {
            Stream::Lookups | Stream::Few => self.lookup(rng),
            Stream::Searches => format!("/rows/row[contains(name, '{}')]", self.word(rng)),
            Stream::Ranges => {
                let first = number % self.rows;
                format!("/rows/row[@time >= {first} and @time < {}]", first + RANGE)
            }
            Stream::Mix => {
                let stream = [Stream::Lookups, Stream::Searches, Stream::Ranges][number % 3];
                self.query(stream, number, rng)
            }
        }
    }

    /// A new price for one row.
    pub(crate) fn write(&self, rng: &mut Rng) -> Op {
        Op::Set {
            target: self.lookup(rng) + "/price",
            value: rng.u32(1..1000).to_string(),
        }
    }

    fn lookup(&self, rng: &mut Rng) -> String {
        format!("/rows/row[@id = 'r{}']", rng.usize(..self.rows))
    }

    fn word(&self, rng: &mut Rng) -> &str {
        &self.words[rng.usize(..self.words.len())]
    }
}
