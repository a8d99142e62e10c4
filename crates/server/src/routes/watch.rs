//! Subscriptions to one document.

use axum::Extension;
use axum::http::{HeaderMap, Uri};
use minview_protocol::coding::Coding;
use minview_protocol::headers::LAST_EVENT_ID;
use minview_protocol::wire::QueryRequest;

use super::event_stream::{event_stream, stream_slot};
use super::inputs::{Named, Parameters, Sent, query_set};
use crate::Handled;
use crate::admission::Admission;
use crate::shared::{Shared, State};
use crate::{QuerySet, Scope};

/// Streams the answers to a query set: a `snapshot` event, then `delta` events
#[utoipa::path(
    get,
    path = "/v1/docs/{doc}/watch",
    params(
        ("doc" = String, Path),
        Parameters,
        ("Last-Event-ID" = Option<String>, Header, description = "Resumes after this event"),
    ),
    responses(
        (status = 200, description = "Server-sent events", content_type = "text/event-stream"),
    ),
)]
pub(super) async fn get_watch(
    shared: State,
    Named(name): Named,
    admission: Extension<Admission>,
    uri: Uri,
    headers: HeaderMap,
) -> Handled {
    subscribe(
        &shared,
        Scope::Document(name),
        query_set(&shared, uri, None).await?,
        &headers,
        admission.0,
    )
    .await
}

/// Streams the answers to a query set: a `snapshot` event, then `delta` events
#[utoipa::path(
    post,
    path = "/v1/docs/{doc}/watch",
    request_body = QueryRequest,
    params(
        ("doc" = String, Path),
        ("Last-Event-ID" = Option<String>, Header, description = "Resumes after this event"),
    ),
    responses(
        (status = 200, description = "Server-sent events", content_type = "text/event-stream"),
    ),
)]
pub(super) async fn post_watch(
    shared: State,
    Named(name): Named,
    admission: Extension<Admission>,
    Sent(headers, sent): Sent,
) -> Handled {
    subscribe(
        &shared,
        Scope::Document(name),
        query_set(&shared, Uri::default(), Some(sent)).await?,
        &headers,
        admission.0,
    )
    .await
}

pub(super) async fn subscribe(
    shared: &Shared,
    scope: Scope,
    set: QuerySet,
    headers: &HeaderMap,
    admission: Admission,
) -> Handled {
    let set = set.of_the_present()?;
    let slot = stream_slot(shared)?;
    let last_id = headers.get(LAST_EVENT_ID).and_then(|id| id.to_str().ok());
    let subscription = shared.hub.subscribe(scope, set, last_id, admission).await?;
    shared
        .metrics
        .answer_bytes
        .inc_by(subscription.text_size as u64);
    Ok(event_stream(
        shared,
        subscription.events,
        Coding::Identity,
        slot,
    ))
}
