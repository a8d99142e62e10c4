//! The commands that serve, and what they share.

mod access;
mod follow;
mod limits;
mod listen;
mod log;
pub(crate) mod origin;
pub(crate) mod progress;
pub(crate) mod proxy;
mod reload;

pub(crate) use access::AccessArgs;
pub(crate) use follow::FollowArgs;
pub(crate) use listen::{parse_address, stop_signal};
