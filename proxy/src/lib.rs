//! The proxy: it answers query sets from cached views, and asks an origin only for what they lack.
//!
//! Each document in use has a cache of its own, which follows the origin's feed. The proxy knows of
//! an origin only what came over the wire.

mod budget;
mod cache;
mod config;
mod connection;
mod context;
mod disk;
mod explain;
mod follow;
mod levels;
mod metrics;
mod past;
mod rewriter;
mod service;
mod surveys;
#[cfg(test)]
mod tests;
mod usage;

pub use config::Config;
pub use service::Proxy;
