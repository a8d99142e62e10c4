//! Families of queries, and when to fetch a view that answers a whole family.
//!
//! Queries that differ only in their constants are a *family*. Leaving out some of the conditions
//! that vary gives a [*wide view*](wide_views), so a family has several. Each miss pays what it cost
//! into the sum of every wide view that would have answered it. A view is bought when its sum
//! reaches its [price](Quote).
//!
//! That is the ski-rental rule. No byte of a miss pays for two purchases, so the link carries at
//! most twice what the misses alone would have cost. And no sum grows past its price, so it carries
//! at most about twice what the wide view costs.
//!
//! Nothing here bears on what an answer is. A wide view is a view like any other, and answers a
//! member only by the [proofs](crate::derive) that all views need.

mod account;
mod ledger;
mod member;
mod probe;
mod quote;
mod wide;

pub use account::{Need, Standing};
pub use ledger::{Errand, Ledger, Payment, Setback, Terms};
pub use probe::Probe;
pub use quote::{Quote, Sample};
pub use wide::{Form, wide_views};
pub(crate) use wide::{recipe_from, relaxed};
