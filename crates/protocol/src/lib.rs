//! The HTTP interface of minview: its messages, its errors and a [`Client`].
//!
//! ```no_run
//! # async fn example() -> Result<(), minview_protocol::Problem> {
//! use minview_protocol::{Client, wire::QueryRequest};
//!
//! let client = Client::new("http://127.0.0.1:7401", Default::default())?;
//! let reply = client.query("auction", &QueryRequest::new(["count(//item)"])).await?;
//! println!("{:?} at version {}", reply.results[0], reply.version);
//! # Ok(()) }
//! ```
//!
//! The items that are hidden from these pages serve minview's own servers, and are not stable.

#[doc(hidden)]
pub mod batch;
mod blocking;
mod caller;
pub mod client;
#[doc(hidden)]
pub mod coding;
mod conditions;
mod diff;
#[doc(hidden)]
pub mod feed;
#[doc(hidden)]
pub mod headers;
#[doc(hidden)]
pub mod limits;
#[doc(hidden)]
pub mod listing;
mod name;
mod name_pattern;
#[doc(hidden)]
pub mod own_clock;
#[doc(hidden)]
pub mod patch;
mod problem;
mod query_parser;
#[doc(hidden)]
pub mod shared_feed;
mod stamp;
mod update;
pub mod wire;

/// The first release had `Upload` here.
#[doc(hidden)]
pub mod service {
    pub use crate::client::Upload;
}

#[doc(hidden)]
pub use blocking::blocking;
#[doc(hidden)]
pub use caller::Caller;
pub use client::Client;
pub use conditions::Conditions;
#[doc(hidden)]
pub use limits::{Limits, parse_time};
pub use name::DocumentName;
pub use name_pattern::NamePattern;
pub use problem::{Problem, ProblemKind, Result};
#[doc(hidden)]
pub use query_parser::QueryParser;
pub use stamp::Stamp;
#[doc(hidden)]
pub use update::{Fingerprint, Update};
