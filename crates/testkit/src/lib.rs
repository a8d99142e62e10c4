//! Seeded documents and queries, as text, for the property tests of every crate.
//!
//! Few names and few values make nested, repeated and identical subtrees the rule.

mod documents;
mod queries;
mod rng;
mod search;
mod updates;

pub use documents::{all_small_documents, plain_document, rich_document};
pub use queries::{Dialect, NAMESPACES, Queries, parse_query};
pub use rng::{Rng, pick};
pub use search::{for_seeds, seeds};
pub use updates::{parse_operation, random_operation, revised};
