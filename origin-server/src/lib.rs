//! The origin: it holds documents in memory, logs every write to disk, and answers plain XPath.
//!
//! Readers take an immutable snapshot, so they never wait for a writer. Writers to one document
//! take turns.

mod answer;
mod attached;
mod documents;
mod follow;
mod history;
mod origin;
mod queue;
mod replaced;
mod revise;
mod service;
mod slot;
mod state;
mod store;
mod update;

pub use follow::{Following, Source};
pub use origin::Origin;
pub use store::OpenError;
