//! What all event streams share.

use std::io;

use axum::body::Body;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use minview_protocol::coding::Coding;
use minview_protocol::{Problem, Result};
use tokio::sync::OwnedSemaphorePermit;

use crate::body;
use crate::shared::Shared;

pub(super) fn stream_slot(shared: &Shared) -> Result<OwnedSemaphorePermit> {
    shared
        .streams
        .clone()
        .try_acquire_owned()
        .map_err(|_| Problem::busy("too many event streams are open").of_limit("max-subscribers"))
}

pub(super) fn event_stream(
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
