//! Health, metrics and the console.

use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::routing::get;

use minview_protocol::Problem;
use minview_protocol::coding::Coding;
use minview_protocol::wire::{FullStatus, SourceList};

use crate::Handled;
use crate::body;
use crate::negotiate::accepted_coding;
use crate::shared::{Shared, State};

const CONSOLE: [(&str, &str, &str); 6] = [
    (
        "/",
        "text/html; charset=utf-8",
        include_str!("../../console/index.html"),
    ),
    (
        "/console/style.css",
        "text/css; charset=utf-8",
        include_str!("../../console/style.css"),
    ),
    (
        "/console/api.js",
        "text/javascript; charset=utf-8",
        include_str!("../../console/api.js"),
    ),
    (
        "/console/dom.js",
        "text/javascript; charset=utf-8",
        include_str!("../../console/dom.js"),
    ),
    (
        "/console/show.js",
        "text/javascript; charset=utf-8",
        include_str!("../../console/show.js"),
    ),
    (
        "/console/main.js",
        "text/javascript; charset=utf-8",
        include_str!("../../console/main.js"),
    ),
];

pub(super) fn routes() -> Router<Arc<Shared>> {
    let router = Router::new()
        .route("/healthz", get(health))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .route("/v1/status", get(status))
        .route("/v1/sources", get(sources));
    CONSOLE
        .into_iter()
        .fold(router, |router, (path, content_type, text)| {
            router.route(
                path,
                get(async move |headers: HeaderMap| console(content_type, text, &headers).await),
            )
        })
}

async fn console(content_type: &'static str, text: &'static str, headers: &HeaderMap) -> Handled {
    let mut response = body::whole(content_type, text.into(), accepted_coding(headers)).await?;
    let policy = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
    response.headers_mut().insert(
        header::CONTENT_SECURITY_POLICY,
        HeaderValue::from_static(policy),
    );
    response
        .headers_mut()
        .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    Ok(response)
}

/// Whether the process serves
#[utoipa::path(
    get,
    path = "/healthz",
    security(()),
    responses((status = 200, description = "It does", body = String)),
)]
pub(super) async fn health() -> &'static str {
    "ok\n"
}

/// Whether it can answer now: it is not draining, and has its store or its origin
#[utoipa::path(
    get,
    path = "/readyz",
    security(()),
    responses((status = 200, description = "It can", body = String)),
)]
pub(super) async fn ready(shared: State) -> Handled {
    if shared.draining.is_cancelled() {
        return Err(Problem::busy("the server is draining"));
    }
    shared.service.ready().await.map_err(Problem::busy)?;
    body::whole("text/plain; charset=utf-8", "ok\n".into(), Coding::Identity).await
}

/// Metrics for Prometheus
#[utoipa::path(
    get,
    path = "/metrics",
    responses(
        (status = 200, description = "The metrics", body = String, content_type = "text/plain"),
    ),
)]
pub(super) async fn metrics(shared: State, headers: HeaderMap) -> Handled {
    let metrics = &shared.metrics;
    let mut text = String::new();
    metrics.subscribers.set(open_streams(&shared) as i64);
    metrics.requests_in_flight.set(
        shared
            .service
            .limits()
            .max_requests
            .saturating_sub(shared.requests.available_permits()) as i64,
    );
    prometheus_client::encoding::text::encode(&mut text, &metrics.registry)
        .map_err(Problem::internal)?;
    let takes_openmetrics = headers
        .get(header::ACCEPT)
        .is_some_and(|accept| accept.to_str().is_ok_and(|all| all.contains("openmetrics")));
    let content_type = if takes_openmetrics {
        "application/openmetrics-text; version=1.0.0; charset=utf-8"
    } else {
        text = as_prometheus_text(&text);
        "text/plain; version=0.0.4; charset=utf-8"
    };
    body::whole(content_type, text.into(), accepted_coding(&headers)).await
}

/// The older format has no end mark, and describes a counter by the full name of its samples.
fn as_prometheus_text(openmetrics: &str) -> String {
    let counters = openmetrics
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    counters.fold(openmetrics.replace("# EOF\n", ""), |text, name| {
        text.replace(&format!(" {name} "), &format!(" {name}_total "))
    })
}

/// What the server is, and what it has saved
#[utoipa::path(
    get,
    path = "/v1/status",
    responses((status = 200, description = "The status", body = StatusBody)),
)]
pub(super) async fn status(shared: State, headers: HeaderMap) -> Handled {
    let status = StatusBody {
        status: full_status(&shared),
        families: shared.service.families(),
    };
    body::json(&status, &headers).await
}

/// What the server is, and what it has saved.
#[derive(serde::Serialize, utoipa::ToSchema)]
struct StatusBody {
    #[serde(flatten)]
    status: FullStatus,
    /// At a proxy, the hundred wide views that misses have paid most towards.
    families: Vec<crate::FamilyStatus>,
}

/// The sources that the origin follows, and which are bad. A proxy asks its origin
#[utoipa::path(
    get,
    path = "/v1/sources",
    responses((status = 200, description = "The sources", body = SourceList)),
)]
pub(super) async fn sources(shared: State, headers: HeaderMap) -> Handled {
    body::json(&shared.service.sources().await?, &headers).await
}

fn full_status(shared: &Shared) -> FullStatus {
    let mut full = shared.service.status();
    full.status.subscribers = open_streams(shared) as u64;
    full.status.answer_bytes = shared.metrics.answer_bytes.get();
    full.features = [
        FullStatus::CONDITIONS,
        FullStatus::PUT_WITH_DTD,
        FullStatus::VALUES,
        FullStatus::TIMED_NOTICES,
        FullStatus::HISTORY,
        FullStatus::TABLES,
    ]
    .map(Into::into)
    .into();
    full.features.extend(
        shared
            .service
            .changes()
            .map(|_| FullStatus::SHARED_FEED.into()),
    );
    full
}

fn open_streams(shared: &Shared) -> usize {
    shared
        .service
        .limits()
        .max_subscribers
        .saturating_sub(shared.streams.available_permits())
}
