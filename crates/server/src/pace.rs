//! Large replies: they count as requests in flight until they end, and their readers must keep
//! reading.

use futures_util::{Stream, TryStreamExt};
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::body::Body;
use axum::http::header;
use axum::response::Response;
use bytes::Bytes;
use hyper::body::{Body as _, Frame, SizeHint};
use tokio::sync::watch;

use crate::admission::Admission;

/// The socket's own buffer takes a reply of this size.
const SMALL: u64 = 512 << 10;
const PART: usize = 128 << 10;

struct Paced {
    body: Body,
    /// What is left of the last frame. Given whole, it would all count as read at once.
    rest: Bytes,
    /// Whether a part has been handed on, and the next is not asked for yet.
    is_readers_turn: watch::Sender<bool>,
    _admission: Admission,
}

/// The reader is cut off once it has taken nothing for `--max-stall`.
pub(crate) fn paced(response: Response, admission: Admission) -> Response {
    let is_small = response
        .body()
        .size_hint()
        .upper()
        .is_some_and(|size| size <= SMALL);
    // These have limits of their own, but for their first snapshots.
    if is_small
        || response
            .headers()
            .get(header::CONTENT_TYPE)
            .is_some_and(|kind| kind == "text/event-stream")
    {
        return response;
    }
    response.map(|body| paced_body(body, admission))
}

fn paced_body(body: Body, admission: Admission) -> Body {
    let max_stall = admission.max_stall;
    let (is_readers_turn, mut turns) = watch::channel(false);
    let connection = admission.connection.clone();
    tokio::spawn(async move {
        loop {
            match tokio::time::timeout(max_stall, turns.changed()).await {
                Ok(Err(_)) => return,
                Err(_) if *turns.borrow() => break,
                _ => {}
            }
        }
        tracing::info!(limit = "max-stall", "a reader is cut off");
        connection.cancel();
    });
    Body::new(Paced {
        body,
        rest: Bytes::new(),
        is_readers_turn,
        _admission: admission,
    })
}

impl hyper::body::Body for Paced {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        while self.rest.is_empty() {
            self.is_readers_turn.send_if_modified(std::mem::take);
            let Some(frame) = ready!(Pin::new(&mut self.body).poll_frame(context)?) else {
                return Poll::Ready(None);
            };
            self.rest = frame.into_data().unwrap_or_default();
        }
        self.is_readers_turn.send_replace(true);
        let length = self.rest.len().min(PART);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(length)))))
    }

    fn size_hint(&self) -> SizeHint {
        let size = self
            .body
            .size_hint()
            .exact()
            .map(|size| size + self.rest.len() as u64);
        size.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

/// The same for the snapshots at the start of an event stream.
pub(crate) fn paced_stream(
    parts: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    admission: Admission,
) -> impl Stream<Item = io::Result<Bytes>> + Send {
    paced_body(Body::from_stream(parts), admission)
        .into_data_stream()
        .map_err(io::Error::other)
}
