//! Keeping a browser's `EventSource` alive through a passing failure.
//!
//! It gives up for good on any status but 200. After a stream that just ends, it tries again.

use axum::body::Body;
use axum::http::{HeaderValue, Method, Request, header};
use axum::response::Response;
use minview_protocol::coding::Coding;
use minview_protocol::headers::LAST_EVENT_ID;
use minview_protocol::{Problem, ProblemKind};

use crate::body;

const RETRY_MILLISECONDS: u32 = 2000;

/// A request that looks like one's.
pub(crate) struct EventSource {
    is_reconnecting: bool,
}

impl EventSource {
    pub(crate) fn of(request: &Request<Body>) -> Option<Self> {
        let path = request.uri().path();
        let is_stream = request.method() == Method::GET
            && (path.ends_with("/watch") || path.ends_with("/changes"));
        let accept = is_stream.then(|| request.headers().get(header::ACCEPT))??;
        (accept == "text/event-stream").then(|| Self {
            is_reconnecting: request.headers().contains_key(LAST_EVENT_ID),
        })
    }

    /// A newcomer to a full server is still refused, or it would only add to the load.
    pub(crate) fn kept_alive(self, response: Response) -> Response {
        let passes = |problem: &&Problem| {
            problem.is_outage() && (self.is_reconnecting || problem.kind() != ProblemKind::Busy)
        };
        let Some(problem) = response.extensions().get::<Problem>().filter(passes) else {
            return response;
        };
        let data = serde_json::to_string(problem).unwrap_or_default();
        let events = format!("retry: {RETRY_MILLISECONDS}\nevent: problem\ndata: {data}\n\n");
        let mut response = body::respond("text/event-stream", events.into(), Coding::Identity);
        response
            .headers_mut()
            .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response.extensions_mut().insert(problem.clone());
        response
    }
}
