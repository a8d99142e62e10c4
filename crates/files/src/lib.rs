//! Local XML files as people have them. The command line and followed sources read them alike.
//!
//! Nothing here is stable.

mod catalog;
mod outside;
mod resolve;
mod scan;

pub use outside::{Local, Reading};
pub use scan::{Scan, scan};
