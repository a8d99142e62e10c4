//! Queries over the site.

use fastrand::Rng;

use super::{CONDITIONS, COUNTRIES, REGIONS};
use crate::workload::zipf;

/// A small set whose answers lie inside each other.
pub const OVERLAPPING: [&str; 4] = [
    "//item[@price > 500]",
    "//item[@price > 700]",
    "//item[condition = 'new']/description",
    "//item//listitem",
];

/// Recursive elements, so that even one query's answers nest.
pub const NESTED: [&str; 4] = [
    "//parlist",
    "//listitem",
    "//description//text",
    "//keyword",
];

/// What the panels of a dashboard might ask: values, positions, negation, joins and aggregates.
pub(crate) const MIXED: [&str; 24] = [
    "/site/regions/europe/item[@price > 800]",
    "/site/regions/*/item[@featured]",
    "/site/regions/asia/item[condition = 'new']/description",
    "/site/regions/*/item[not(question)]/name",
    "/site/regions/africa/item[quantity > 3]/name/text()",
    "//item[@price > 900]//keyword",
    "//item[@featured]/question[1]",
    "//item[question]/@id",
    "/site/people/person[@rating > 900]",
    "/site/people/person[address/country = 'JP']",
    "/site/people/person[phone and not(address)]/email",
    "//person[@rating > 800][interest]/name",
    "//person[@id = //open_auction[current > 990]/@seller]/name",
    "/site/open_auctions/open_auction[current > 800]",
    "/site/open_auctions/open_auction[current > 900]/bid",
    "/site/open_auctions/open_auction[reserve > current]/description",
    "/site/open_auctions/open_auction[count(bid) > 7]",
    "//open_auction/bid[last()]/amount",
    "//open_auction[not(bid)]/initial",
    "//closed_auction[amount > 900]",
    "//closed_auction//keyword",
    "count(//open_auction[bid])",
    "count(//person[phone])",
    "sum(/site/regions/oceania/item/quantity)",
];

/// Many distinct queries, of which a few are asked often and most seldom.
pub(crate) struct Varied(Vec<String>);

impl Varied {
    pub(crate) fn new(rng: &mut Rng, count: usize) -> Self {
        Self((0..count).map(|_| invent(rng)).collect())
    }

    pub(crate) fn draw(&self, rng: &mut Rng) -> &str {
        &self.0[zipf(rng, self.0.len())]
    }
}

fn invent(rng: &mut Rng) -> String {
    let mut pick = |options: &[&'static str]| options[rng.usize(..options.len())];
    let region = pick(&REGIONS);
    let condition = pick(&CONDITIONS);
    let country = pick(&COUNTRIES);
    let of_item = pick(&[
        "",
        "",
        "/name",
        "/description",
        "//keyword",
        "/question",
        "[question]",
        "[quantity > 2]",
    ]);
    let of_person = pick(&["", "", "/name", "/address", "[phone]/email"]);
    let of_auction = pick(&["", "", "/bid", "/bid[last()]", "/description", "[reserve]"]);
    let low = rng.u16(..100) * 10;
    let range = |value: &str, width: u16| format!("{value} >= {low} and {value} < {}", low + width);
    match rng.u8(..8) {
        0 | 1 => format!(
            "/site/regions/{region}/item[{}]{of_item}",
            range("@price", 50 * rng.u16(1..6))
        ),
        2 => format!("//item[{}]{of_item}", range("@price", 10 * rng.u16(1..6))),
        3 => format!(
            "/site/regions/{region}/item[condition = '{condition}'][@price > {low}]{of_item}"
        ),
        4 => format!(
            "/site/people/person[address/country = '{country}'][@rating > {low}]{of_person}"
        ),
        5 | 6 => format!(
            "/site/open_auctions/open_auction[{}]{of_auction}",
            range("current", 20 * rng.u16(1..6))
        ),
        _ => format!("count(/site/regions/{region}/item[@price > {low}])"),
    }
}
