//! The HTTP server, which is the same for an origin and a proxy.

mod access;
mod body;
mod guard;
mod listen;
mod memory;
mod metrics;
pub(crate) mod render;
mod routes;

use std::sync::Arc;

pub use access::Access;
pub(crate) use access::is_loopback_host;
use axum::http::HeaderName;
pub use listen::{Config, Server};
pub(crate) use memory::Charge;
pub use memory::Memory;
use metrics::Metrics;
pub(crate) use routes::check_reply_size;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::service::Service;
use crate::watch::Hub;

pub(crate) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
pub(crate) const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
pub(crate) const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");

/// What every request shares.
struct Shared {
    service: Arc<dyn Service>,
    access: Access,
    hub: Hub,
    replies: routes::Replies,
    metrics: Metrics,
    requests: Arc<Semaphore>,
    streams: Arc<Semaphore>,
    /// Cancelled when the server starts to drain.
    draining: CancellationToken,
}

type State = axum::extract::State<Arc<Shared>>;
