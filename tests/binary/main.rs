//! The real binary, end to end.

mod access;
mod caching;
mod cli;
mod conditions;
mod dtd;
mod faults;
mod http;
mod limits;
mod loadgen;
mod model;
mod operation;
mod plain;
mod storage;
#[path = "../support/mod.rs"]
mod support;
mod updates;
mod watch;
