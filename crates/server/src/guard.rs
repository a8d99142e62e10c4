//! What every request passes before its route: access, the limit on requests, its id and its line
//! in the log.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, Method, Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use minview_protocol::headers::{IDEMPOTENCY_KEY, LAST_EVENT_ID, REQUEST_ID};
use minview_protocol::{Caller, Problem};
use tokio_util::sync::CancellationToken;
use tower::{Layer, ServiceExt};
use tower_http::cors::{AllowOrigin, Any, CorsLayer};

use crate::Handled;
use crate::access::Right;
use crate::admission::Admission;
use crate::event_source::EventSource;
use crate::pace::paced;
use crate::ready_replies::Lookup;
use crate::routes;
use crate::shared::Shared;

pub(crate) struct Guard {
    pub(crate) shared: Arc<Shared>,
    router: Router,
    cors: CorsLayer,
    is_on_loopback: bool,
}

impl Guard {
    pub(crate) fn new(shared: Shared, is_on_loopback: bool) -> Self {
        let shared = Arc::new(shared);
        Self {
            router: routes::router(shared.clone()),
            shared,
            cors: cors(),
            is_on_loopback,
        }
    }

    pub(crate) async fn handle(
        &self,
        request: Request<Body>,
        connection: &CancellationToken,
    ) -> Response {
        let started = Instant::now();
        let method = request.method().clone();
        let uri = request.uri().clone();
        let id = request_id(request.headers());
        let needed = right_needed(&method, uri.path());
        let needs_cors =
            self.shared
                .access
                .read()
                .check_browser(request.headers(), self.is_on_loopback, needed);
        let mut response = match needs_cors {
            Ok(true) => Box::pin(self.admit_with_cors(request, needed, &id, connection)).await,
            Ok(false) => self.respond(request, needed, &id, connection).await,
            Err(problem) => problem.into_response(),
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
        response.headers_mut().insert(REQUEST_ID, id);
        response
    }

    async fn admit_with_cors(
        &self,
        request: Request<Body>,
        needed: Right,
        id: &HeaderValue,
        connection: &CancellationToken,
    ) -> Response {
        let is_preflight = request.method() == Method::OPTIONS;
        let admit = |request| async move {
            Ok::<_, Infallible>(self.respond(request, needed, id, connection).await)
        };
        let Ok(mut response) = self
            .cors
            .layer(tower::service_fn(admit))
            .oneshot(request)
            .await;
        if is_preflight {
            *response.status_mut() = StatusCode::NO_CONTENT;
        }
        response
    }

    async fn respond(
        &self,
        request: Request<Body>,
        needed: Right,
        id: &HeaderValue,
        connection: &CancellationToken,
    ) -> Response {
        let source = EventSource::of(&request);
        let response = self
            .admit(request, needed, id, connection)
            .await
            .into_response();
        match source {
            Some(source) => source.kept_alive(response),
            None => response,
        }
    }

    async fn admit(
        &self,
        request: Request<Body>,
        needed: Right,
        id: &HeaderValue,
        connection: &CancellationToken,
    ) -> Handled {
        let Shared {
            access, requests, ..
        } = &*self.shared;
        access.read().check_token(needed, || token(&request))?;
        // A reply that is ready takes no time, so it needs no place and no routing.
        let mut request = match self.shared.replies.look_up(request).await? {
            Lookup::Ready(response) => return Ok(response),
            Lookup::Missed(request) => request,
        };
        let is_exempt = needed == Right::None || request.uri().path() == "/metrics";
        let slot = (!is_exempt)
            .then(|| requests.clone().try_acquire_owned())
            .transpose();
        let slot = slot.map_err(|_| {
            Problem::busy("too many requests are in flight").of_limit("max-requests")
        })?;
        let admission = Admission {
            connection: connection.clone(),
            _slot: slot.map(Arc::new),
            max_stall: self.shared.max_stall,
        };
        request.extensions_mut().insert(admission.clone());
        let unchecked = (!access.read().has_tokens())
            .then(|| request.headers().get(header::AUTHORIZATION).cloned());
        let Ok(response) = Box::pin(
            Caller::new(id.clone(), unchecked).scope(self.router.clone().oneshot(request)),
        )
        .await;
        Ok(paced(response, admission))
    }
}

fn right_needed(method: &Method, path: &str) -> Right {
    let action = path
        .strip_prefix("/v1/docs/")
        .and_then(|rest| rest.split_once('/'))
        .map(|(_, action)| action);
    match (method, action) {
        _ if !path.starts_with("/v1/") && path != "/metrics" => Right::None,
        (&Method::GET | &Method::HEAD | &Method::OPTIONS, _)
        | (&Method::POST, Some("query" | "explain" | "watch" | "extract")) => Right::Read,
        (&Method::POST, None)
            if matches!(
                path,
                "/v1/query"
                    | "/v1/table"
                    | "/v1/watch"
                    | "/v1/extract"
                    | "/v1/quote"
                    | "/v1/survey"
            ) || path.starts_with("/v1/feeds/") =>
        {
            Right::Read
        }
        _ => Right::Write,
    }
}

/// `EventSource` can send no headers, so a stream may have its token in the URL.
fn token(request: &Request<Body>) -> Option<String> {
    let Some(credentials) = request.headers().get(header::AUTHORIZATION) else {
        let is_stream =
            request.uri().path().ends_with("/watch") || request.uri().path().ends_with("/changes");
        return routes::parameter(request.uri(), "access_token").filter(|_| is_stream);
    };
    let (scheme, token) = credentials.to_str().ok()?.split_once(' ')?;
    scheme
        .eq_ignore_ascii_case("bearer")
        .then(|| token.trim().into())
}

fn request_id(headers: &HeaderMap) -> HeaderValue {
    let is_tame = |id: &&HeaderValue| {
        (1..=64).contains(&id.len())
            && id
                .as_bytes()
                .iter()
                .all(|b| b.is_ascii_alphanumeric() || b"-_.:".contains(b))
    };
    headers
        .get(REQUEST_ID)
        .filter(is_tame)
        .cloned()
        .unwrap_or_else(|| HeaderValue::from(fastrand::u64(..1 << 48)))
}

/// It sees only requests whose origin [`Access`](crate::Access) allows.
fn cors() -> CorsLayer {
    CorsLayer::new()
        .allow_origin(AllowOrigin::mirror_request())
        .allow_methods([Method::GET, Method::POST, Method::PUT, Method::DELETE])
        .allow_headers([
            header::AUTHORIZATION,
            header::CONTENT_TYPE,
            IDEMPOTENCY_KEY,
            header::IF_MATCH,
            header::IF_NONE_MATCH,
            LAST_EVENT_ID,
            REQUEST_ID,
        ])
        .expose_headers(Any)
        .max_age(Duration::from_secs(600))
        .vary([header::ORIGIN])
}
