//! Local XML files as people have them. The command line and followed sources read them alike.
//!
//! Nothing here is stable.

mod scan;

pub use scan::{Scan, scan};
