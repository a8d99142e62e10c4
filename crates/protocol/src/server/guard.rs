//! What every request passes before its route: access, the limit on requests, its id and its line in the log.

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, Method, Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use super::access::Right;
use super::{REQUEST_ID, Shared, routes};
use crate::{Caller, Problem, Result};

/// What a route may need of its request's surroundings.
#[derive(Clone)]
pub(super) struct Passage {
    /// Cancelling it drops the connection.
    pub(super) connection: CancellationToken,
    /// The request's place among those in flight. A body that takes a thread to write keeps it.
    pub(super) _slot: Option<Arc<OwnedSemaphorePermit>>,
}

pub(super) struct Guard {
    pub(super) shared: Arc<Shared>,
    pub(super) router: Router,
    pub(super) is_on_loopback: bool,
}

impl Guard {
    pub(super) async fn handle(&self, request: Request<Body>, connection: &CancellationToken) -> Response {
        let (started, method, uri) = (Instant::now(), request.method().clone(), request.uri().clone());
        let id = request_id(request.headers());
        let needed = right_needed(&method, uri.path());
        let (cors, mut response) =
            match self.shared.access.check_browser(request.headers(), self.is_on_loopback, needed) {
                Ok(Some(origin)) if method == Method::OPTIONS => (Some(origin), preflight()),
                Ok(cors) => (cors, self.admit(request, needed, &id, connection).await.into_response()),
                Err(problem) => (None, problem.into_response()),
            };
        let status = response.status().as_u16();
        self.shared.metrics.count_response(status);
        // The query string is left out, as it may hold a token.
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(
                    request_id = id.to_str().unwrap_or_default(), %method, path = uri.path(), status,
                    milliseconds = started.elapsed().as_millis() as u64,
                    problem = response.extensions().get::<Problem>().map(|problem| problem.detail.as_str()),
                    "request"
                )
            };
        }
        match status {
            500.. => log!(warn),
            _ if status >= 400 || needed == Right::Write => log!(info),
            _ => log!(debug),
        }
        let headers = response.headers_mut();
        headers.insert(REQUEST_ID, id);
        if let Some(origin) = cors {
            headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
            headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("*"));
            headers.append(header::VARY, HeaderValue::from_static("Origin"));
        }
        response
    }

    async fn admit(
        &self,
        request: Request<Body>,
        needed: Right,
        id: &HeaderValue,
        connection: &CancellationToken,
    ) -> Result<Response> {
        let Shared { access, requests, .. } = &*self.shared;
        access.check_token(needed, || token(&request))?;
        // A reply that is ready takes no time, so it needs no place and no routing.
        let mut request = match routes::ready_reply(&self.shared, request).await? {
            Ok(response) => return Ok(response),
            Err(request) => request,
        };
        let is_exempt = needed == Right::None || request.uri().path() == "/metrics";
        let slot = (!is_exempt).then(|| requests.clone().try_acquire_owned()).transpose();
        let slot = slot.map_err(|_| Problem::busy("too many requests are in flight").of_limit("max-requests"))?;
        let passage = Passage { connection: connection.clone(), _slot: slot.map(Arc::new) };
        request.extensions_mut().insert(passage.clone());
        let unchecked = (!access.has_tokens()).then(|| request.headers().get(header::AUTHORIZATION).cloned());
        let Ok(response) =
            Box::pin(Caller::new(id.clone(), unchecked).scope(self.router.clone().oneshot(request))).await;
        drop(passage);
        Ok(response)
    }
}

fn right_needed(method: &Method, path: &str) -> Right {
    let action = path.strip_prefix("/v1/docs/").and_then(|rest| rest.split_once('/')).map(|(_, action)| action);
    match (method, action) {
        _ if !path.starts_with("/v1/") && path != "/metrics" => Right::None,
        (&Method::GET | &Method::HEAD | &Method::OPTIONS, _)
        | (&Method::POST, Some("query" | "explain" | "watch" | "extract")) => Right::Read,
        _ => Right::Write,
    }
}

/// `EventSource` can send no headers, so a stream may have its token in the URL.
fn token(request: &Request<Body>) -> Option<String> {
    let Some(credentials) = request.headers().get(header::AUTHORIZATION) else {
        let is_stream = request.uri().path().ends_with("/watch") || request.uri().path().ends_with("/changes");
        return routes::parameter(request.uri(), "access_token").filter(|_| is_stream);
    };
    let (scheme, token) = credentials.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim().into())
}

fn request_id(headers: &HeaderMap) -> HeaderValue {
    let is_tame = |id: &&HeaderValue| {
        (1..=64).contains(&id.len()) && id.as_bytes().iter().all(|b| b.is_ascii_alphanumeric() || b"-_.:".contains(b))
    };
    headers.get(REQUEST_ID).filter(is_tame).cloned().unwrap_or_else(|| HeaderValue::from(fastrand::u64(..1 << 48)))
}

fn preflight() -> Response {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, DELETE"),
        (
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            "authorization, content-type, idempotency-key, if-match, if-none-match, last-event-id, x-request-id",
        ),
        (header::ACCESS_CONTROL_MAX_AGE, "600"),
    ];
    (StatusCode::NO_CONTENT, headers).into_response()
}
