//! The HTTP interface of minview: its messages, a [`Client`], and the server that an origin and a proxy share.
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

mod caller;
pub mod client;
mod coding;
mod conditions;
#[doc(hidden)]
pub mod feed;
mod limits;
mod problem;
#[doc(hidden)]
pub mod server;
#[doc(hidden)]
pub mod service;
mod stamp;
mod watch;
pub mod wire;

#[doc(hidden)]
pub use caller::Caller;
pub use client::Client;
pub use conditions::Conditions;
#[doc(hidden)]
pub use limits::{Limits, blocking, parse_time};
pub use problem::{Problem, Result};
pub use stamp::{DocumentName, Stamp};
