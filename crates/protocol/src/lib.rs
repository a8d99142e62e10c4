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
//! Both features are on by default. Without them, nothing but the client is compiled.
//!
//! | feature | adds to [`Problem`] |
//! | --- | --- |
//! | `axum` | `IntoResponse` |
//! | `xml-errors` | `From` the errors of `minview-xml` and `minview-xpath` |
//!
//! The items that are hidden from these pages serve minview's own servers, and are not stable.

mod blocking;
mod caller;
pub mod client;
#[doc(hidden)]
pub mod coding;
mod conditions;
#[doc(hidden)]
pub mod feed;
#[doc(hidden)]
pub mod headers;
mod name;
mod name_pattern;
mod problem;
mod stamp;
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
pub use name::DocumentName;
pub use name_pattern::NamePattern;
pub use problem::{Problem, ProblemKind, Result};
pub use stamp::Stamp;
