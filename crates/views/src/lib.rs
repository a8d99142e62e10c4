//! Which views to fetch for a query set, how to rebuild its answers from them, and how to keep them
//! fresh.
//!
//! A [`Cache`] holds the views of one document at one version. It makes a [`CachePlan`] for each
//! query set, learns what the plan fetched, and follows each [`Operation`]. Nothing here knows of
//! HTTP, runtimes or clocks.

mod backward;
mod base;
mod cache;
mod derive;
pub mod extract;
pub mod family;
mod logic;
mod order;
pub mod plain;
mod plan;
mod query;
mod reads;
mod shape;
mod simple_path;
mod upkeep;

pub use base::{Base, base_reply};
pub use cache::{Cache, Learned};
pub use derive::Miss;
pub use order::Order;
pub use plan::{CachePlan, Lacks, Rebuilt, Source, Supply, Unanswered};
pub use query::Query;
pub use upkeep::{Interests, Operation, Timing, Upkeep};

/// The former name of [`CachePlan`].
#[deprecated(note = "it is `CachePlan` now")]
pub type Plan = CachePlan;
