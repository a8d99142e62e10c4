//! The HTTP server that an origin and a proxy share: routes, access, subscriptions and the console.
//!
//! It serves a [`Service`], and does not know which of the two that is. Nothing here is stable.

mod access;
mod admission;
mod answers;
mod body;
mod change_log;
mod connection;
mod entrance;
mod event_source;
mod families;
mod feed;
mod file;
mod guard;
mod in_process;
mod listen;
mod lists;
mod many;
mod memory;
mod metrics;
mod negotiate;
mod overflow;
mod pace;
mod part;
mod query_set;
mod ready_replies;
mod reload;
mod render;
mod reply_headers;
mod routes;
mod service;
mod shared;
mod shared_feed;
mod socket;
mod table;
mod values;
mod watch;

pub use access::Access;
pub use answers::{Answers, Report};
pub use change_log::ChangeLog;
pub use families::{FamilyReport, FamilyStatus, Pricing};
pub use feed::{Feed, follows};
pub use file::File;
pub use in_process::InProcess;
pub use listen::{Config, Server};
pub use memory::{Charge, Claim, ClaimId, Memory, Spare, Worth};
pub use query_set::QuerySet;
pub use reload::Reloader;
#[doc(hidden)]
pub use service::HeldPattern as Held;
pub use service::{Confirmed, Feeds, HeldPattern, LifeCycle, Past, Reads, Scope, Service, Writes};

/// What a route gives.
type Handled = minview_protocol::Result<axum::response::Response>;
