//! Writing the site. Prices, ratings and current bids are spread evenly from 0 to 1,000.

use std::ops::Range;

use fastrand::Rng;

use super::{CONDITIONS, COUNTRIES, REGIONS};

/// The mean bytes of an item, a person, and half an open and half a closed auction.
const BYTES_PER_ITEM: usize = 1900;
const VOCABULARY: usize = 8000;

/// A site of about `size` bytes.
pub fn generate(size: usize, seed: u64) -> String {
    let mut rng = Rng::with_seed(seed);
    let items = (size / BYTES_PER_ITEM).max(1);
    let words = (0..VOCABULARY).map(|_| invent_word(&mut rng)).collect();
    let mut site = Site {
        xml: String::with_capacity(size + size / 8),
        rng,
        words,
        items,
    };
    site.block("site", |site| {
        site.block("regions", |site| {
            for (index, region) in REGIONS.into_iter().enumerate() {
                let share = |index: usize| items * index / REGIONS.len();
                site.block(region, |site| {
                    (share(index)..share(index + 1)).for_each(|number| site.item(number))
                });
            }
        });
        site.block("people", |site| {
            (0..items).for_each(|number| site.person(number))
        });
        site.block("open_auctions", |site| {
            (0..items.div_ceil(2)).for_each(|number| site.open_auction(number))
        });
        site.block("closed_auctions", |site| {
            (items.div_ceil(2)..items).for_each(|item| site.closed_auction(item))
        });
    });
    site.xml
}

fn invent_word(rng: &mut Rng) -> String {
    let letter = |rng: &mut Rng, letters: &[u8]| char::from(letters[rng.usize(..letters.len())]);
    (0..rng.usize(2..5))
        .flat_map(|_| [letter(rng, b"bdfgklmnprstvz"), letter(rng, b"aeiou")])
        .collect()
}

struct Site {
    xml: String,
    rng: Rng,
    words: Vec<String>,
    /// There are as many people.
    items: usize,
}

impl Site {
    fn item(&mut self, number: usize) {
        let featured = if self.one_in(10) {
            r#" featured="yes""#
        } else {
            ""
        };
        let tag = format!(
            r#"item id="item{number}" price="{}"{featured}"#,
            self.money()
        );
        self.line(&tag, |site| {
            site.phrase("name", 2..5);
            site.leaf("condition", |site| {
                CONDITIONS[site.rng.usize(..CONDITIONS.len())].into()
            });
            site.leaf("quantity", |site| site.rng.u8(1..6).to_string());
            site.prose("description", 2);
            for _ in 0..site.rng.u8(..3) {
                let tag = format!(r#"question by="{}""#, site.someone());
                site.element(&tag, |site| {
                    site.date();
                    site.text("text", 2);
                });
            }
        });
    }

    fn person(&mut self, number: usize) {
        let tag = format!(
            r#"person id="person{number}" rating="{}""#,
            self.rng.u16(..1000)
        );
        self.line(&tag, |site| {
            site.phrase("name", 2..3);
            site.leaf("email", |site| {
                format!("{}{number}@example.com", site.word())
            });
            if site.one_in(2) {
                site.leaf("phone", |site| format!("555-01{:02}", site.rng.u8(..100)));
            }
            if !site.one_in(3) {
                site.element("address", |site| {
                    site.phrase("street", 2..4);
                    site.phrase("city", 1..2);
                    site.leaf("country", |site| {
                        COUNTRIES[site.rng.usize(..COUNTRIES.len())].into()
                    });
                });
            }
            (0..site.rng.u8(..4)).for_each(|_| site.phrase("interest", 1..3));
        });
    }

    fn open_auction(&mut self, number: usize) {
        let tag = format!(
            r#"open_auction id="auction{number}" item="item{number}" seller="{}""#,
            self.someone()
        );
        self.line(&tag, |site| {
            site.leaf("initial", Self::money);
            if site.one_in(2) {
                site.leaf("reserve", Self::money);
            }
            for _ in 0..site.rng.u8(..9) {
                let tag = format!(r#"bid by="{}""#, site.someone());
                site.element(&tag, Self::payment);
            }
            site.leaf("current", Self::money);
            site.prose("description", 1);
        });
    }

    fn closed_auction(&mut self, item: usize) {
        let tag = format!(
            r#"closed_auction item="item{item}" buyer="{}""#,
            self.someone()
        );
        self.line(&tag, |site| {
            site.payment();
            if site.one_in(2) {
                site.prose("description", 1);
            }
        });
    }

    fn payment(&mut self) {
        self.date();
        self.leaf("amount", Self::money);
    }

    fn date(&mut self) {
        self.leaf("date", |site| {
            format!("2025-{:02}-{:02}", site.rng.u8(1..13), site.rng.u8(1..29))
        });
    }

    /// A text, or lists that nest up to `depth` deep.
    fn prose(&mut self, name: &str, depth: u8) {
        self.element(name, |site| {
            if depth > 0 && site.one_in(3) {
                site.element("parlist", |site| {
                    (0..site.rng.u8(2..5)).for_each(|_| site.prose("listitem", depth - 1))
                });
            } else {
                site.text("text", 2);
            }
        });
    }

    fn text(&mut self, name: &str, depth: u8) {
        self.element(name, |site| {
            site.words(2..8);
            for _ in 0..site.rng.u8(..=2 * depth) {
                site.xml.push(' ');
                if depth > 0 && site.one_in(2) {
                    let inner = if site.one_in(2) { "keyword" } else { "emph" };
                    site.text(inner, depth - 1);
                } else {
                    site.words(4..20);
                }
            }
        });
    }

    fn phrase(&mut self, name: &str, length: Range<u8>) {
        self.element(name, |site| site.words(length));
    }

    fn words(&mut self, count: Range<u8>) {
        let words: Vec<&str> = (0..self.rng.u8(count))
            .map(|_| &*self.words[common(&mut self.rng)])
            .collect();
        self.xml += &words.join(" ");
    }

    fn word(&mut self) -> &str {
        &self.words[common(&mut self.rng)]
    }

    fn money(&mut self) -> String {
        format!("{}.{:02}", self.rng.u16(..1000), self.rng.u8(..100))
    }

    fn someone(&mut self) -> String {
        format!("person{}", self.rng.usize(..self.items))
    }

    fn one_in(&mut self, count: u8) -> bool {
        self.rng.u8(..count) == 0
    }

    fn leaf(&mut self, name: &str, text: impl FnOnce(&mut Self) -> String) {
        let text = text(self);
        self.element(name, |site| site.xml += &text);
    }

    fn block(&mut self, name: &str, lines: impl FnOnce(&mut Self)) {
        self.line(name, |site| {
            site.xml.push('\n');
            lines(site);
        });
    }

    fn line(&mut self, tag: &str, content: impl FnOnce(&mut Self)) {
        self.element(tag, content);
        self.xml.push('\n');
    }

    /// `tag` is a name and its attributes.
    fn element(&mut self, tag: &str, content: impl FnOnce(&mut Self)) {
        self.xml.extend(["<", tag, ">"]);
        content(self);
        self.xml
            .extend(["</", tag.split(' ').next().unwrap_or(tag), ">"]);
    }
}

/// A word's index, by Zipf's law.
fn common(rng: &mut Rng) -> usize {
    crate::workload::zipf(rng, VOCABULARY)
}
