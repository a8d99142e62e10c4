//! What a request holds from the moment it is let in until its reply ends.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;

/// What a request gets when it is let in.
#[derive(Clone)]
pub(crate) struct Admission {
    /// Cancelling it drops the connection, or in HTTP/2 the stream.
    pub(crate) connection: CancellationToken,
    /// The request's place among those in flight. A large reply keeps it until it ends.
    pub(crate) _slot: Option<Arc<OwnedSemaphorePermit>>,
    /// How long its client may take nothing of a large reply.
    pub(crate) max_stall: Duration,
}
