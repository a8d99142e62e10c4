//! How long a channel's open streams are known to be within `--max-staleness`.

use std::sync::Arc;
use std::time::Duration;

use minview_protocol::client::Backoff;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use crate::{Confirmed, Scope, Service};

/// The least time between two confirmations.
const MIN_PAUSE: Duration = Duration::from_millis(10);

/// A confirmation says that the feeds have every version up to some time. It counts for the
/// subscribers only once those versions have been sent on, so it is first *received* and then
/// *honoured*. An origin needs no confirmations, and its lease never runs out.
pub(super) struct Lease {
    service: Arc<dyn Service>,
    scope: Scope,
    received: Option<Confirmed>,
    /// The end of the latest that is honoured.
    until: Option<Instant>,
    /// It is a task, so that it goes on while the channel waits for answers.
    renewal: Option<AbortOnDropHandle<Option<Confirmed>>>,
}

impl Lease {
    pub(super) fn new(service: Arc<dyn Service>, scope: Scope) -> Self {
        Self {
            service,
            scope,
            received: None,
            until: None,
            renewal: None,
        }
    }

    /// When the streams must end, unless a later confirmation is honoured first.
    pub(super) fn until(&self) -> Option<Instant> {
        self.until
    }

    pub(super) fn has_run_out(&self) -> bool {
        self.until.is_some_and(|until| until <= Instant::now())
    }

    pub(super) fn receive(&mut self, confirmed: Option<Confirmed>) {
        let both = self.received.into_iter().chain(confirmed);
        self.received = both.max_by_key(|confirmed| confirmed.until);
    }

    /// Says that all changes which were in the feeds at the last [`Self::receive`] are sent on.
    pub(super) fn honour(&mut self) {
        self.until = self.received.map(|confirmed| confirmed.until);
    }

    /// Waits until the next confirmation is received.
    pub(super) async fn renewed(&mut self) {
        let Some(Confirmed { renew_at, .. }) = self.received else {
            return std::future::pending().await;
        };
        let renewal = self.renewal.get_or_insert_with(|| {
            let renewal = renew(self.service.clone(), self.scope.clone(), renew_at);
            AbortOnDropHandle::new(tokio::spawn(renewal))
        });
        let confirmed = renewal.await.ok().flatten();
        self.renewal = None;
        self.receive(confirmed);
    }

    /// Stops asking the origin, while nobody is subscribed.
    pub(super) fn pause(&mut self) {
        self.renewal = None;
    }
}

async fn renew(service: Arc<dyn Service>, scope: Scope, at: Instant) -> Option<Confirmed> {
    sleep_until(at.max(Instant::now() + MIN_PAUSE)).await;
    let mut backoff = Backoff::default();
    loop {
        match service.confirm(&scope, None).await {
            Ok(confirmed) => return confirmed,
            Err(problem) => tracing::debug!(?scope, %problem, "a subscription is not confirmed"),
        }
        sleep(backoff.next_delay()).await;
    }
}
