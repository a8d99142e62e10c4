//! DTDs: reading them, validating against them, and rewriting queries by what they prove.
//!
//! A rewritten query equals the original only on valid documents. So a DTD is of use only where it
//! is enforced.

mod dtd;
mod model;
mod read;
mod rewrite;
mod validate;

pub use dtd::{Dtd, DtdError};
pub use read::Module;
#[doc(hidden)]
pub use read::{Entity, External, Gathered};
pub use rewrite::{Rewritten, Rule, Schema};
pub use validate::{Identifiers, Invalid, Revalidation};
