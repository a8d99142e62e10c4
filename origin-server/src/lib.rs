//! The origin: it holds documents in memory, logs every write to disk, and answers plain XPath.
//!
//! Readers take an immutable snapshot, so they never wait for a writer. Writers to one document
//! take turns.

mod origin;
mod service;
mod slot;
mod state;
mod store;
mod update;

pub use origin::Origin;
pub use store::OpenError;
