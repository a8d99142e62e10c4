//! Seeded documents and queries, as text, for the property tests of every crate.
//!
//! Few names and few values make nested, repeated and identical subtrees the rule.

mod documents;
mod queries;
mod updates;

pub use documents::{all_small_documents, plain_document, rich_document};
pub use fastrand::Rng;
pub use queries::{Dialect, NAMESPACES, Queries, parse_query};
pub use updates::{parse_operation, random_operation};

/// One of `options`.
pub fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())]
}

/// A generator for each of `count` seeds. `MINVIEW_TEST_SEEDS` multiplies the count, for a longer search.
pub fn seeds(count: u64) -> impl Iterator<Item = (u64, Rng)> {
    let factor: u64 = std::env::var("MINVIEW_TEST_SEEDS").ok().and_then(|factor| factor.parse().ok()).unwrap_or(1);
    (0..count * factor).map(|seed| (seed, Rng::with_seed(seed)))
}
