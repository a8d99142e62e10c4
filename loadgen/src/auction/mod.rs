//! A generated auction site, and queries over it. Its words are made of syllables, and compress
//! about as prose does.

mod document;
mod queries;

pub use document::generate;
pub(crate) use queries::{MIXED, Varied};
pub use queries::{NESTED, OVERLAPPING};

/// The DTD that every generated site satisfies.
pub const DTD: &str = include_str!("auction.dtd");

const REGIONS: [&str; 6] = [
    "africa", "asia", "europe", "namerica", "oceania", "samerica",
];
const CONDITIONS: [&str; 4] = ["new", "good", "worn", "broken"];
const COUNTRIES: [&str; 8] = ["BR", "CA", "DE", "IN", "JP", "KE", "NZ", "US"];

#[cfg(test)]
mod tests {
    use minview_xml::Document;

    use super::*;

    #[test]
    fn a_site_is_valid_and_about_as_large_as_asked() {
        let dtd = minview_schema::Dtd::parse(DTD).unwrap();
        for size in [0, 200_000, 2_000_000] {
            let xml = generate(size, 7);
            dtd.validate(&Document::parse(&xml).unwrap()).unwrap();
            assert!(
                xml.len().abs_diff(size) <= size / 10 + 5000,
                "{} for {size}",
                xml.len()
            );
        }
    }

    #[test]
    fn the_seed_decides_the_site() {
        assert_eq!(generate(20_000, 1), generate(20_000, 1));
        assert_ne!(generate(20_000, 1), generate(20_000, 2));
    }
}
