//! What every request shares.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::metrics::Metrics;
use crate::ready_replies::ReadyReplies;
use crate::shared_feed::SharedFeeds;
use crate::watch::{Collections, Hub};
use crate::{Access, Service};

pub(crate) struct Shared {
    pub(crate) service: Arc<dyn Service>,
    pub(crate) access: Access,
    pub(crate) hub: Hub,
    pub(crate) collections: Collections,
    pub(crate) feeds: SharedFeeds,
    pub(crate) replies: ReadyReplies,
    pub(crate) metrics: Metrics,
    /// A permit for each request in flight.
    pub(crate) requests: Arc<Semaphore>,
    /// A permit for each open event stream.
    pub(crate) streams: Arc<Semaphore>,
    /// Cancelled when the server starts to drain.
    pub(crate) draining: CancellationToken,
}

pub(crate) type State = axum::extract::State<Arc<Shared>>;

/// What a request gets when it is let in.
#[derive(Clone)]
pub(crate) struct Admission {
    /// Cancelling it drops the connection, or in HTTP/2 the stream.
    pub(crate) connection: CancellationToken,
    /// The request's place among those in flight. A body that takes a thread to write keeps it.
    pub(crate) _slot: Option<Arc<OwnedSemaphorePermit>>,
}

impl Shared {
    pub(crate) fn new(service: Arc<dyn Service>, access: Access) -> Self {
        let permits = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        let metrics = Metrics::new(&*service);
        Self {
            access,
            hub: Hub::new(service.clone()),
            collections: Collections::new(service.clone()),
            feeds: SharedFeeds::new(service.clone()),
            replies: ReadyReplies::new(service.clone(), metrics.answer_bytes.clone()),
            metrics,
            requests: permits(service.limits().max_requests),
            streams: permits(service.limits().max_subscribers),
            draining: CancellationToken::new(),
            service,
        }
    }
}
