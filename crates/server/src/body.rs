//! Bodies: reading a request's within its limit, and writing a reply's whole or in parts.

use std::io::{self, Write};
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::Response;
use bytes::Bytes;
use bytesize::ByteSize;
use futures_util::{Stream, StreamExt};
use minview_xpath::Answer;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;

use minview_link::Limits;
use minview_link::limits::{check_size, too_large};
use minview_protocol::coding::{Coding, Compressor, Decompressor, WORTH_COMPRESSING, checksum};
use minview_protocol::headers::CHECKSUM;
use minview_protocol::{Problem, ProblemKind, Result, blocking};

use crate::Handled;
use crate::negotiate::accepted_coding;

/// How long a client may go without sending any of a body.
const STALL: Duration = Duration::from_secs(60);
/// Work on fewer bytes than this is done on the spot: a change of thread would cost more.
const SMALL: usize = 16 << 10;
const PART: usize = 128 << 10;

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

/// What `write` writes on a thread of its own, a part at a time as the client takes it.
pub(crate) fn streamed(
    coding: Coding,
    limit: ByteSize,
    write: impl FnOnce(&mut Parts) -> io::Result<()> + Send + 'static,
) -> impl Stream<Item = io::Result<Bytes>> + Send + 'static {
    let (sender, mut receiver) = mpsc::channel(2);
    tokio::task::spawn_blocking(move || {
        let mut parts = Parts {
            buffer: Vec::with_capacity(PART),
            compressor: Compressor::new(coding, 3)?,
            left: limit.as_u64(),
            sender,
        };
        write(&mut parts).and_then(|()| parts.flush())?;
        let Parts {
            compressor, sender, ..
        } = parts;
        [Some(compressor.finish()?), None]
            .into_iter()
            .try_for_each(|part| send(&sender, part))
    });
    // Without its end mark the body fails, so that a client never takes a part of it for the whole.
    async_stream::try_stream! {
        while let Some(part) = receiver.recv().await.ok_or(io::ErrorKind::UnexpectedEof)? {
            yield part;
        }
    }
}

pub(crate) struct Parts {
    buffer: Vec<u8>,
    compressor: Compressor,
    left: u64,
    sender: mpsc::Sender<Option<Bytes>>,
}

impl Write for Parts {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() == PART {
            self.flush()?;
        }
        self.buffer
            .write(&bytes[..bytes.len().min(PART - self.buffer.len())])
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        let mut rest = &bytes[self.write(bytes)?..];
        while !rest.is_empty() {
            rest = &rest[self.write(rest)?..];
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.left = self
            .left
            .checked_sub(self.buffer.len() as u64)
            .ok_or(io::ErrorKind::FileTooLarge)?;
        let part = self
            .compressor
            .part(std::mem::replace(&mut self.buffer, Vec::with_capacity(PART)).into())?;
        send(&self.sender, Some(part))
    }
}

fn send(sender: &mpsc::Sender<Option<Bytes>>, part: Option<Bytes>) -> io::Result<()> {
    sender
        .blocking_send(part)
        .map_err(|_| io::ErrorKind::BrokenPipe.into())
}

/// Gives the answers back with the size of their text, unless that is past the limit.
pub(crate) async fn check_reply_size(
    answers: Vec<Answer>,
    limits: &Limits,
) -> Result<(Vec<Answer>, usize)> {
    let limit = limits.max_reply_size;
    let nodes = answers
        .iter()
        .map(|answer| {
            if let Answer::Nodes(nodes) = answer {
                nodes.len()
            } else {
                1
            }
        })
        .sum();
    sized(nodes, move || {
        let add = |size, answer: &Answer| {
            Ok(size + answer.text_size()).and_then(|size| {
                check_size("the reply", size, limit, "max-reply-size").map(|()| size)
            })
        };
        answers.iter().try_fold(0, add).map(|size| (answers, size))
    })
    .await
}
