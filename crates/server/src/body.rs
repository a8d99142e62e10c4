//! Bodies: reading a request's within its limit, and sending a reply's whole.

use std::io;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::Response;
use bytes::Bytes;
use bytesize::ByteSize;
use futures_util::StreamExt;
use minview_xpath::Answer;
use serde::de::DeserializeOwned;

use minview_link::Limits;
use minview_link::limits::{check_size, too_large};
use minview_protocol::coding::{Coding, Decompressor, WORTH_COMPRESSING, checksum};
use minview_protocol::headers::CHECKSUM;
use minview_protocol::{Problem, ProblemKind, Result, blocking};

use crate::Handled;
use crate::negotiate::accepted_coding;

/// How long a client may go without sending any of a body.
const STALL: Duration = Duration::from_secs(60);
/// Work on fewer bytes than this is done on the spot: a change of thread would cost more.
const SMALL: usize = 16 << 10;

/// Runs `work` on `size` bytes, off the async threads unless they are few.
pub(crate) async fn sized<T: Send + 'static>(
    size: usize,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if size < SMALL {
        work()
    } else {
        blocking(work).await
    }
}

/// A request's body, decompressed.
pub(crate) async fn read(
    headers: &HeaderMap,
    body: Body,
    limit: ByteSize,
    flag: &'static str,
) -> Result<Bytes> {
    let coding = Coding::used(headers).ok_or_else(|| {
        Problem::of_kind(
            ProblemKind::UnknownCoding,
            "a body's Content-Encoding must be gzip or zstd",
        )
    })?;
    let unreadable = move |error: io::Error| match error.kind() {
        io::ErrorKind::FileTooLarge => too_large("the request", limit, flag),
        _ => Problem::malformed(format!("the body cannot be read: {error}")),
    };
    if hyper::body::Body::size_hint(&body).lower() > limit.as_u64() {
        return Err(unreadable(io::ErrorKind::FileTooLarge.into()));
    }
    let mut parts = body.into_data_stream();
    let mut sent = Decompressor::new(Coding::Identity, limit.as_u64()).map_err(unreadable)?;
    while let Some(part) = tokio::time::timeout(STALL, parts.next())
        .await
        .map_err(|_| Problem::of_kind(ProblemKind::Stalled, "the body has stalled"))?
    {
        sent.push(&part.map_err(|error| unreadable(io::Error::other(error)))?)
            .map_err(unreadable)?;
    }
    let sent = sent.finish().map_err(unreadable)?;
    let sum = headers.get(CHECKSUM).cloned();
    let size = if coding == Coding::Identity {
        sent.len()
    } else {
        SMALL
    };
    sized(size, move || {
        let decompress = || {
            Decompressor::new(coding, limit.as_u64())
                .and_then(|mut all| all.push(&sent).map(drop).and(Ok(all))?.finish())
        };
        let body = if coding == Coding::Identity {
            sent.clone()
        } else {
            decompress().map_err(unreadable)?
        };
        // The sender's next try may well arrive whole.
        if sum.is_some_and(|sum| sum != checksum(&body)) {
            Err(Problem::busy("the request fails its checksum"))
        } else {
            Ok(body)
        }
    })
    .await
}

pub(crate) fn parse_json<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    let body = body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(body);
    serde_json::from_slice(body).map_err(|error| {
        Problem::malformed(format!(
            "the body is not the JSON that this route takes: {error}"
        ))
    })
}

/// A reply that is all at hand, with its checksum.
pub(crate) async fn whole(content_type: &'static str, body: Bytes, coding: Coding) -> Handled {
    let coding = if body.len() < WORTH_COMPRESSING {
        Coding::Identity
    } else {
        coding
    };
    let response = sized(body.len(), move || {
        let sum = HeaderValue::from_str(&checksum(&body)).map_err(Problem::internal)?;
        let mut response = respond(
            content_type,
            coding.compress(body).map_err(Problem::internal)?.into(),
            coding,
        );
        response.headers_mut().insert(CHECKSUM, sum);
        Ok(response)
    });
    response.await
}

pub(crate) async fn json(value: &impl serde::Serialize, request: &HeaderMap) -> Handled {
    whole(
        "application/json",
        serde_json::to_vec(value).map_err(Problem::internal)?.into(),
        accepted_coding(request),
    )
    .await
}

pub(crate) fn respond(content_type: &'static str, body: Body, coding: Coding) -> Response {
    let mut response = Response::new(body);
    let headers = response.headers_mut();
    headers.reserve(10);
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(
        header::VARY,
        HeaderValue::from_static("Accept, Accept-Encoding"),
    );
    if content_type.contains("xml") {
        // A browser must not run what a document holds.
        headers.insert(
            header::CONTENT_SECURITY_POLICY,
            HeaderValue::from_static("sandbox; default-src 'none'"),
        );
    }
    coding.mark(headers);
    response
}

/// About how much work it is to go through some answers.
pub(crate) fn node_count<'a>(answers: impl IntoIterator<Item = &'a Answer>) -> usize {
    let count = |answer: &Answer| match answer {
        Answer::Nodes(nodes) => nodes.len(),
        _ => 1,
    };
    answers.into_iter().map(count).sum()
}

/// The most bytes of a streamed reply. Escapes and namespace declarations make it longer than its
/// text, which is what `--max-reply-size` is about.
pub(crate) fn max_streamed(limits: &Limits) -> u64 {
    limits.max_reply_size.as_u64().saturating_mul(4)
}

/// Gives the answers back with the size of their text, unless that is past the limit.
pub(crate) async fn check_reply_size(
    answers: Vec<Answer>,
    limits: &Limits,
) -> Result<(Vec<Answer>, usize)> {
    let limit = limits.max_reply_size;
    sized(node_count(&answers), move || {
        let add = |size, answer: &Answer| {
            Ok(size + answer.text_size()).and_then(|size| {
                check_size("the reply", size, limit, "max-reply-size").map(|()| size)
            })
        };
        answers.iter().try_fold(0, add).map(|size| (answers, size))
    })
    .await
}
