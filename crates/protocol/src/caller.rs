//! Whom the current task works for. It goes with every request that the task makes to an origin.

use http::HeaderValue;

use crate::client::{Counter, LinkBytes};

tokio::task_local! {
    static CURRENT: Caller;
}

/// The request that is being served.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    pub(crate) request_id: Option<HeaderValue>,
    /// Set where this server checks no tokens: the client's own `Authorization`, which is all that
    /// its writes carry.
    pub(crate) unchecked: Option<Option<HeaderValue>>,
    meter: Option<Counter>,
}

impl Caller {
    /// For a request that has just come in.
    pub fn new(request_id: HeaderValue, unchecked: Option<Option<HeaderValue>>) -> Self {
        Self {
            request_id: Some(request_id),
            unchecked,
            meter: None,
        }
    }

    /// That of the current task.
    pub fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_default()
    }

    /// Whether its writes go to the origin with the client's own credentials.
    pub fn brings_credentials(&self) -> bool {
        self.unchecked.is_some()
    }

    /// Runs `work` for this caller.
    pub fn scope<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(self, work)
    }

    /// The same, and counts the bytes that it moves on the origin link.
    pub async fn metered<F: Future>(self, work: F) -> (F::Output, LinkBytes) {
        let meter = Counter::default();
        let output = Self {
            meter: Some(meter.clone()),
            ..self
        }
        .scope(work)
        .await;
        (output, meter.link_bytes())
    }

    pub(crate) fn count(bytes: LinkBytes) {
        let _outside_a_request = CURRENT.try_with(|caller| {
            if let Some(meter) = &caller.meter {
                meter.add(bytes);
            }
        });
    }
}
