//! Which views to fetch for a query set, and how to rebuild its answers from them.
//!
//! Nothing here knows of HTTP, runtimes or clocks.

pub mod plain;
