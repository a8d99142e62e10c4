//! Where every request comes in, also while the service is still starting.

use axum::body::Body;
use axum::http::Request;
use axum::response::{IntoResponse, Response};
use minview_protocol::Problem;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use tokio::sync::SetOnce;
use tokio_util::sync::CancellationToken;

use crate::guard::Guard;
use crate::shared::Shared;

/// What connections need. They may come before there is a service.
///
/// Until it is [opened](Self::open), `/healthz` gets 200, `/readyz` gets 503, and every other
/// request waits. So nobody is answered from a service that has only some of its documents.
pub(crate) struct Entrance {
    guard: SetOnce<Guard>,
    link_bytes: Family<[(&'static str, &'static str); 1], Counter>,
    pub(crate) received: Counter,
    pub(crate) sent: Counter,
    /// Cancelled when the server starts to drain.
    pub(crate) draining: CancellationToken,
}

impl Entrance {
    pub(crate) fn new() -> Self {
        let link_bytes = Family::<_, Counter>::default();
        let counter = |direction| link_bytes.get_or_create_owned(&[("direction", direction)]);
        Self {
            guard: SetOnce::new(),
            received: counter("received"),
            sent: counter("sent"),
            link_bytes,
            draining: CancellationToken::new(),
        }
    }

    /// Lets requests through to the service from now on. Only the first call counts.
    pub(crate) fn open(&self, mut shared: Shared, is_on_loopback: bool) {
        shared.metrics.registry.register(
            "client_link_bytes",
            "Bytes on the sockets to clients",
            self.link_bytes.clone(),
        );
        let _ = self.guard.set(Guard::new(shared, is_on_loopback));
    }

    /// Ends the event streams, and has each connection close after its requests in flight.
    pub(crate) fn drain(&self) {
        if let Some(guard) = self.guard.get() {
            guard.shared.draining.cancel();
        }
        self.draining.cancel();
    }

    pub(crate) async fn handle(
        &self,
        request: Request<Body>,
        connection: &CancellationToken,
    ) -> Response {
        let guard = match (self.guard.get(), request.uri().path()) {
            (Some(guard), _) => guard,
            (None, "/healthz") => return "ok\n".into_response(),
            (None, "/readyz") => return Problem::busy("the server is starting").into_response(),
            (None, _) => Box::pin(self.guard.wait()).await,
        };
        guard.handle(request, connection).await
    }
}
