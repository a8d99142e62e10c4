//! The two event streams: subscriptions and the feed.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, Uri, header};
use axum::response::Response;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use tokio::sync::OwnedSemaphorePermit;

use minview_protocol::coding::{Coding, Compressor};
use minview_protocol::feed::{Event, EventKind, Reason};
use minview_protocol::headers::LAST_EVENT_ID;
use minview_protocol::wire::QueryRequest;
use minview_protocol::{DocumentName, Problem, Result, Stamp};

use super::inputs::{Named, Parameters, Sent, parameter, query_set};
use crate::error_reply::Handled;
use crate::negotiate::accepted_coding;
use crate::shared::{Admission, Shared, State};
use crate::watch::{Resume, Start};
use crate::{Feed, QuerySet, body, render};

const HEARTBEAT: Bytes = Bytes::from_static(b":\n\n");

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
            body::streamed(Coding::Identity, bytesize::ByteSize(u64::MAX), move |out| {
                let _slot = admission;
                out.write_all(resume.head("snapshot", stamp).as_bytes())?;
                render::json(stamp, &answers, out).and_then(|()| out.write_all(b"\n\n"))
            })
            .boxed()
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

/// Streams one event for each version: `change`, `dtd`, `reset` or `deleted`
#[utoipa::path(
    get,
    path = "/v1/docs/{doc}/changes",
    params(
        ("doc" = String, Path),
        (
            "since" = Option<u64>,
            Query,
            description = "Starts after this version. Without it, the first event is a `reset`",
        ),
        ("heartbeat" = Option<u64>, Query, description = "Milliseconds between heartbeats"),
        ("lean" = Option<bool>, Query, description = "Gives a large change only in outline"),
        ("Last-Event-ID" = Option<String>, Header, description = "Starts after this event"),
    ),
    responses(
        (status = 200, description = "Server-sent events", content_type = "text/event-stream"),
    ),
)]
pub(super) async fn changes(
    shared: State,
    Named(name): Named,
    uri: Uri,
    headers: HeaderMap,
) -> Handled {
    let number = |key| {
        let wrong = |_| Problem::malformed(format!("`{key}` must be a whole number"));
        parameter(&uri, key)
            .map(|text| text.parse::<u64>().map_err(wrong))
            .transpose()
    };
    let since = number("since")?;
    let heartbeat = Duration::from_millis(number("heartbeat")?.unwrap_or(10_000).clamp(20, 60_000));
    let slot = stream_slot(&shared)?;
    let feed = shared.service.feed(&name).await?;
    // A version that is not at hand becomes a stamp that is in no history.
    let from = match headers.get(LAST_EVENT_ID) {
        Some(id) => Some(
            id.to_str()
                .ok()
                .and_then(|id| id.parse().ok())
                .unwrap_or_default(),
        ),
        None => since.map(|version| feed.stamp_of(version).unwrap_or_default()),
    };
    let reader = match (parameter(&uri, "lean").as_deref(), number("heartbeat")?) {
        (Some("true"), _) => Reader::Lean,
        (None, Some(_)) => Reader::FirstRelease,
        _ => Reader::Whole,
    };
    let coding = accepted_coding(&headers);
    let mut compressor = Compressor::new(coding, 1).map_err(Problem::internal)?;
    let frames = follow(shared.0.clone(), name, feed, from, heartbeat, reader)
        .map(move |frame| compressor.part(frame));
    Ok(event_stream(&shared, frames, coding, slot))
}

/// Who reads a feed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reader {
    Lean,
    Whole,
    /// Its client names a heartbeat and nothing else.
    FirstRelease,
}

impl Reader {
    fn understands(self, event: &Event) -> bool {
        match &event.kind {
            EventKind::Revised { .. } => self == Self::Lean,
            EventKind::Change { record, .. } => {
                self != Self::FirstRelease || record.scopes.is_empty()
            }
            _ => true,
        }
    }
}

/// A heartbeat says that nothing newer is known, so a proxy that has lost its own origin sends none
/// and ends the stream.
fn follow(
    shared: Arc<Shared>,
    name: DocumentName,
    feed: Arc<Feed>,
    mut at: Option<Stamp>,
    heartbeat: Duration,
    reader: Reader,
) -> impl Stream<Item = Bytes> {
    async_stream::stream! {
        let mut beats = tokio::time::interval(heartbeat);
        beats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut is_confirmed = false;
        loop {
            for event in events_after(&feed, at, reader) {
                at = Some(event.stamp);
                yield if reader == Reader::Lean { event.lean_frame() } else { &event.frame }.clone();
            }
            if is_confirmed {
                yield HEARTBEAT;
            }
            is_confirmed = tokio::select! {
                biased;
                _ = beats.tick() => true,
                head = feed.wait(move |head| Some(head) != at) => match head {
                    Ok(_) => false,
                    Err(_) => break,
                },
            };
            if is_confirmed && !feed.is_closed() && !is_current(&shared, &name).await {
                break;
            }
            is_confirmed &= !feed.is_closed();
        }
    }
}

/// The events after `at`, or a reset where those are not at hand.
fn events_after(feed: &Feed, at: Option<Stamp>, reader: Reader) -> Vec<Arc<Event>> {
    let events = at.and_then(|at| feed.since(at));
    events
        .filter(|events| events.iter().all(|event| reader.understands(event)))
        .unwrap_or_else(|| {
            let reason = if at.is_some() {
                Reason::Gone
            } else {
                Reason::Start
            };
            feed.reset(reason).into_iter().map(Arc::new).collect()
        })
}

async fn is_current(shared: &Shared, name: &DocumentName) -> bool {
    let answers = shared.service.query(name, QuerySet::default()).await;
    answers.is_ok_and(|answers| answers.report.is_none_or(|report| !report.is_stale))
}

fn stream_slot(shared: &Shared) -> Result<OwnedSemaphorePermit> {
    shared
        .streams
        .clone()
        .try_acquire_owned()
        .map_err(|_| Problem::busy("too many event streams are open").of_limit("max-subscribers"))
}

fn event_stream(
    shared: &Shared,
    frames: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    coding: Coding,
    slot: OwnedSemaphorePermit,
) -> Response {
    let frames = frames
        .take_until(shared.draining.child_token().cancelled_owned())
        .inspect(move |_| _ = &slot);
    let mut response = body::respond("text/event-stream", Body::from_stream(frames), coding);
    response
        .headers_mut()
        .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
        .headers_mut()
        .insert("x-accel-buffering", HeaderValue::from_static("no"));
    response
}
