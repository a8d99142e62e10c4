//! What only minview's servers say to each other: extractions, patches and feeds. It also has the
//! parsed updates and the limits that those carry. Nothing here is stable.

pub mod batch;
mod client;
pub mod clock;
mod diff;
pub mod feed;
pub mod limits;
pub mod listing;
pub mod own_clock;
pub mod patch;
mod prefixes;
mod query_parser;
pub mod quotes;
pub mod shared_feed;
mod spelled_out;
pub mod survey;
mod update;
mod views;

pub use client::{LeanChanges, LeanItem, LinkClient, SharedChanges};
pub use diff::update_of;
pub use limits::{Limits, parse_time};
pub use prefixes::query_for_prefix;
pub use query_parser::QueryParser;
pub use update::{Fingerprint, Recorded, Update};
pub use views::decode_views;
