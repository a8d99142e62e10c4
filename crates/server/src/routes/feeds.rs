//! The feed of one document, and the feed that a proxy has for all of them.

use std::sync::Arc;

use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::IntoResponse;
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use minview_link::clock::SenderClock;
use minview_link::feed::{Event, EventKind, Reason};
use minview_protocol::coding::Compressor;
use minview_protocol::headers::LAST_EVENT_ID;
use minview_protocol::{DocumentName, Problem, Stamp};
use tokio::time::Instant;

use super::event_stream::{event_stream, stream_slot};
use super::inputs::{Named, Sent, parameter};
use crate::Handled;
use crate::negotiate::accepted_coding;
use crate::shared::{Shared, State};
use crate::shared_feed::Schedule;
use crate::{Feed, Scope, body};

const HEARTBEAT: Bytes = Bytes::from_static(b":\n\n");

/// Gives a proxy one feed for all the documents that it holds, in a form that is not stable
#[utoipa::path(
    post,
    path = "/v1/feeds/{id}",
    params(("id" = String, Path)),
    request_body(content_type = "application/json"),
    responses((status = 200, description = "Server-sent events", content_type = "text/event-stream")),
)]
pub(super) async fn open(shared: State, Named(id): Named, Sent(headers, sent): Sent) -> Handled {
    let slot = stream_slot(&shared)?;
    let opening = body::sized(sent.len(), move || body::parse_json(&sent)).await?;
    let coding = accepted_coding(&headers);
    let mut compressor = Compressor::new(coding, 1).map_err(Problem::internal)?;
    let frames = shared
        .feeds
        .open(id.to_string(), opening)
        .await?
        .map(move |frame| compressor.part(frame));
    Ok(event_stream(&shared, frames, coding, slot))
}

/// Changes which documents such a feed covers
#[utoipa::path(
    post,
    path = "/v1/feeds/{id}/wishes",
    operation_id = "wish",
    params(("id" = String, Path)),
    request_body(content_type = "application/json"),
    responses((status = 204, description = "The feed will tell when that is done")),
)]
pub(super) async fn change_coverage(
    shared: State,
    Named(id): Named,
    Sent(_, sent): Sent,
) -> Handled {
    let request = body::sized(sent.len(), move || body::parse_json(&sent)).await?;
    shared.feeds.change_coverage(id.as_str(), request).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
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
        ("timed" = Option<bool>, Query, description = "Gives each heartbeat its time"),
        ("once" = Option<bool>, Query, description = "Ends after the first event"),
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
    let schedule = Schedule::every(number("heartbeat")?.unwrap_or(10_000));
    let clock = parameter(&uri, "timed").map(|_| SenderClock::start());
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
    let count = if parameter(&uri, "once").is_some_and(|once| once == "true") {
        1
    } else {
        usize::MAX
    };
    let coding = accepted_coding(&headers);
    let mut compressor = Compressor::new(coding, 1).map_err(Problem::internal)?;
    let frames = follow(shared.0.clone(), name, feed, from, schedule, clock, reader)
        .take(count)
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
    mut schedule: Schedule,
    clock: Option<SenderClock>,
    reader: Reader,
) -> impl Stream<Item = Bytes> {
    let scope = Scope::Document(name.clone());
    async_stream::stream! {
        // Set while a heartbeat is due after the events so far.
        let mut as_of = None;
        loop {
            for event in events_after(&feed, at) {
                let Some(event) = for_reader(&shared, &name, at, event, reader).await else {
                    let Ok(reset) = feed.reset(Reason::Gone) else { return };
                    at = Some(reset.stamp);
                    yield reset.frame;
                    break;
                };
                at = Some(event.stamp);
                yield if reader == Reader::Lean { event.lean_frame() } else { &event.frame }.clone();
            }
            if let Some(as_of) = as_of.take() {
                let timed = |clock: SenderClock| (clock.heartbeat(as_of).line() + "\n").into();
                yield clock.map_or(HEARTBEAT, timed);
            }
            let tick = tokio::select! {
                biased;
                _ = schedule.ticks.tick(), if !feed.is_closed() => Instant::now(),
                head = feed.wait(move |head| Some(head) != at) => match head {
                    Ok(_) => continue,
                    Err(_) => break,
                },
            };
            match shared.service.confirm(&scope, Some(schedule.max_age)).await {
                _ if feed.is_closed() => {}
                Ok(confirmed) => {
                    as_of = Some(confirmed.map_or(tick, |known| known.as_of));
                    schedule.renew_by(confirmed.map(|known| known.renew_at));
                }
                Err(_) => break,
            }
        }
    }
}

/// The events after `at`, or a reset where those are not at hand.
fn events_after(feed: &Feed, at: Option<Stamp>) -> Vec<Arc<Event>> {
    let events = at.and_then(|at| feed.since(at));
    events.unwrap_or_else(|| {
        let reason = if at.is_some() {
            Reason::Gone
        } else {
            Reason::Start
        };
        feed.reset(reason).into_iter().map(Arc::new).collect()
    })
}

/// The event after `before`, in a form that the reader understands.
async fn for_reader(
    shared: &Shared,
    name: &DocumentName,
    before: Option<Stamp>,
    event: Arc<Event>,
    reader: Reader,
) -> Option<Arc<Event>> {
    if reader.understands(&event) {
        return Some(event);
    }
    let whole = shared.service.whole_event(name, before?).await.ok()?;
    (whole.stamp == event.stamp && reader.understands(&whole)).then_some(whole)
}
