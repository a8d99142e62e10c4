//! The routes of a service with no socket, so that a test can run them on a paused clock.

use std::sync::Arc;

use axum::body::Body;
use axum::http::Request;
use axum::response::Response;
use tokio_util::sync::CancellationToken;

use crate::guard::Guard;
use crate::shared::Shared;
use crate::{Config, Service};

/// Serves requests as a [`Server`](crate::Server) on loopback with no tokens does.
#[doc(hidden)]
pub struct InProcess(Guard);

impl InProcess {
    pub fn new(service: Arc<dyn Service>) -> Self {
        let shared = Shared::new(service, Arc::default(), Config::default().max_stall);
        Self(Guard::new(shared, true))
    }

    /// The server cancels `connection` to cut the client off.
    pub async fn handle(&self, request: Request<Body>, connection: &CancellationToken) -> Response {
        self.0.handle(request, connection).await
    }
}
