//! The load generator. It starts an origin and a proxy, puts a meter on the socket between them,
//! sends a workload both ways, and checks that the answers agree.
//!
//! Only the command line and the JSON of `minview loadgen` are stable. The items here serve
//! minview's own binary, tests and benchmarks.
#![doc(hidden)]

pub mod auction;
mod catalogue;
mod delay;
mod mirror;
mod plain;
mod process;
mod relay;
mod report;
mod rig;
mod scenario;
mod workload;
mod writes;

pub use process::Process;
pub use relay::{Fate, Relay, Way};
pub use report::percentile;
pub use scenario::Args;
pub use workload::{query_lines, windows};
pub use writes::Writes;

/// The proxy's answer is not the origin's, or a write is lost.
#[derive(Debug, thiserror::Error)]
#[error("wrong answer: {0}")]
pub struct WrongAnswer(String);
