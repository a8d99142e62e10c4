//! The real binary, end to end.

mod access;
mod budgets;
mod caching;
mod cli;
mod conditions;
mod dtd;
mod families;
mod faults;
mod files;
mod follow;
mod functions;
mod history;
mod http;
mod lean;
mod limits;
mod loadgen;
mod many;
mod model;
mod notices;
mod operation;
mod parts;
mod plain;
mod released;
mod restart;
mod revisions;
mod serving;
mod start;
mod storage;
#[path = "../support/mod.rs"]
mod support;
mod tables;
mod updates;
mod watch;
