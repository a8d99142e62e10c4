//! The former name of `minview-adapters`, for programs that depend on it.

pub use minview_adapters::*;
