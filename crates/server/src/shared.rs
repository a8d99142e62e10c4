//! What every request shares.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::metrics::Metrics;
use crate::ready_replies::ReadyReplies;
use crate::shared_feed::SharedFeeds;
use crate::table::Tables;
use crate::watch::Hub;
use crate::{Access, Service};

pub(crate) struct Shared {
    pub(crate) service: Arc<dyn Service>,
    /// It is replaced when the tokens are read again.
    pub(crate) access: Arc<RwLock<Access>>,
    pub(crate) max_stall: Duration,
    pub(crate) hub: Hub,
    pub(crate) feeds: SharedFeeds,
    pub(crate) replies: ReadyReplies,
    pub(crate) tables: Tables,
    pub(crate) metrics: Metrics,
    /// A permit for each request in flight.
    pub(crate) requests: Arc<Semaphore>,
    /// A permit for each open event stream.
    pub(crate) streams: Arc<Semaphore>,
    /// Cancelled when the server starts to drain.
    pub(crate) draining: CancellationToken,
}

pub(crate) type State = axum::extract::State<Arc<Shared>>;

impl Shared {
    pub(crate) fn new(
        service: Arc<dyn Service>,
        access: Arc<RwLock<Access>>,
        max_stall: Duration,
    ) -> Self {
        let permits = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        let metrics = Metrics::new(&*service);
        Self {
            access,
            max_stall,
            hub: Hub::new(service.clone()),
            feeds: SharedFeeds::new(service.clone()),
            replies: ReadyReplies::new(service.clone(), metrics.answer_bytes.clone()),
            tables: Tables::new(service.clone()),
            metrics,
            requests: permits(service.limits().max_requests),
            streams: permits(service.limits().max_subscribers),
            draining: CancellationToken::new(),
            service,
        }
    }
}
