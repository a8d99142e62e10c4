//! Documents whose elements carry intervals, after "Consistency of Temporal XML Documents" by Campo
//! and Vaisman.
//!
//! An element stands in its parent during its interval. Where it gives no start or no end, it has
//! its parent's. Elements with the same identifier are one *thing* in different places, and the
//! thing's *lifespan* is all their intervals together. In the chapter's graph a thing is a node,
//! and each element is an edge into it. Nothing here recurses on the depth of a document.

mod check;
mod chronicle;
mod cycles;
mod repair;
mod time;
mod tree;
mod vocabulary;
mod write;

pub use check::Inconsistency;
pub use chronicle::Chronicle;
pub use repair::Method;
pub use time::Error;
pub use tree::{Options, Temporal};
