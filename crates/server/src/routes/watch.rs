//! Subscriptions to one document.

use std::io::Write;

use axum::Extension;
use axum::http::{HeaderMap, Uri};
use futures_util::{StreamExt, stream};
use minview_protocol::DocumentName;
use minview_protocol::coding::Coding;
use minview_protocol::headers::LAST_EVENT_ID;
use minview_protocol::wire::QueryRequest;

use super::event_stream::{event_stream, stream_slot};
use super::inputs::{Named, Parameters, Sent, query_set};
use crate::Handled;
use crate::admission::Admission;
use crate::pace::paced_stream;
use crate::shared::{Shared, State};
use crate::watch::{Resume, Start};
use crate::{QuerySet, body, render};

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
    watch(
        &shared,
        &name,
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
    watch(
        &shared,
        &name,
        query_set(&shared, Uri::default(), Some(sent)).await?,
        &headers,
        admission.0,
    )
    .await
}

async fn watch(
    shared: &Shared,
    name: &DocumentName,
    set: QuerySet,
    headers: &HeaderMap,
    admission: Admission,
) -> Handled {
    let set = set.of_the_present()?;
    let slot = stream_slot(shared)?;
    let resume = Resume::new(
        &set.queries,
        headers.get(LAST_EVENT_ID).and_then(|id| id.to_str().ok()),
    );
    let (start, mut inbox, text_size) = shared
        .hub
        .subscribe(name, set, resume, admission.connection.clone())
        .await?;
    if matches!(start, Start::Snapshot(..)) {
        shared.metrics.answer_bytes.inc_by(text_size as u64);
    }
    let first = match start {
        Start::Frame(frame) => stream::iter([Ok(frame)]).boxed(),
        Start::Snapshot(stamp, answers) => {
            let parts =
                body::streamed(Coding::Identity, bytesize::ByteSize(u64::MAX), move |out| {
                    out.write_all(resume.head("snapshot", stamp).as_bytes())?;
                    render::json(stamp, &answers, out).and_then(|()| out.write_all(b"\n\n"))
                });
            paced_stream(parts, admission).boxed()
        }
    };
    // A compressor for each of many subscribers would take more memory than all else.
    Ok(event_stream(
        shared,
        first.chain(stream::poll_fn(move |context| inbox.poll_next(context)).map(Ok)),
        Coding::Identity,
        slot,
    ))
}
