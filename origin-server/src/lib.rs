//! The origin: it holds documents in memory, logs every write to disk, and answers plain XPath.
//!
//! Readers take an immutable snapshot, so they never wait for a writer. Writers to one document
//! take turns.

mod answer;
mod attached;
mod documents;
mod follow;
mod history;
mod levels;
mod origin;
mod progress;
mod queue;
mod revise;
mod service;
mod slot;
mod state;
mod store;
mod update;

pub use follow::{Following, Source};
pub use origin::{Options, Origin};
pub use progress::{Progress, Tally};
pub use store::OpenError;

/// How many threads can work at once.
fn cores() -> usize {
    static CORES: std::sync::LazyLock<usize> =
        std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, Into::into));
    *CORES
}
