//! Sending a large reply as fast as its reader takes it.

use std::io;

use axum::body::Body;
use bytes::Bytes;
use futures_util::stream::{BoxStream, StreamExt, TryStreamExt};
use minview_protocol::coding::{Coding, Compressor};
use minview_protocol::{Problem, ProblemKind, Result, blocking};

use super::{MAX_WHOLE, Reply};
use crate::{Handled, body};

/// How much of a reply is written at a time.
const WINDOW: usize = 128 << 10;

struct Sender {
    reply: Reply,
    compressor: Compressor,
    /// How many more bytes it may write.
    allowance: u64,
}

/// The reply that `build` puts together, of about `size` bytes. A large one is [`streamed`].
pub(crate) async fn respond(
    content_type: &'static str,
    coding: Coding,
    size: usize,
    build: impl FnOnce(&mut Reply) + Send + 'static,
) -> Handled {
    if size > MAX_WHOLE {
        let windows = streamed(coding, u64::MAX, build).await?;
        return Ok(body::respond(
            content_type,
            Body::from_stream(windows),
            coding,
        ));
    }
    let text = body::sized(size, move || Ok(Reply::whole(size, build))).await?;
    body::whole(content_type, text.into(), coding).await
}

/// The reply that `build` puts together, a window at a time and only when the reader asks for one.
///
/// Past `limit` bytes, or after any other fault, the stream fails. The connection then breaks, so
/// that no client takes a part of the reply for the whole.
pub(crate) async fn streamed(
    coding: Coding,
    limit: u64,
    build: impl FnOnce(&mut Reply) + Send + 'static,
) -> Result<BoxStream<'static, io::Result<Bytes>>> {
    let start = move || {
        let mut reply = Reply::default();
        build(&mut reply);
        reply.share_lists();
        let sender = Sender {
            reply,
            compressor: Compressor::for_slow_reader(coding).map_err(Problem::internal)?,
            allowance: limit,
        };
        sender.next()
    };
    let (mut window, mut rest) = blocking(start).await?;
    let windows = async_stream::try_stream! {
        while let Some(sender) = rest {
            yield window;
            (window, rest) = blocking(move || sender.next()).await?;
        }
        yield window;
    };
    let logged = |problem: Problem| {
        tracing::error!(%problem, "a reply is cut short");
        io::Error::other(problem)
    };
    Ok(windows.map_err(logged).boxed())
}

impl Sender {
    /// The next window, and itself unless that is the last.
    fn next(mut self) -> Result<(Bytes, Option<Self>)> {
        // A window ends a little past its size, as escapes take room.
        let mut window = Vec::with_capacity(WINDOW + WINDOW / 8);
        let is_last = self.reply.take(&mut window, WINDOW);
        let too_large = || {
            let detail = "with its escapes and namespaces, the reply is past four times the limit";
            Problem::of_kind(ProblemKind::TooLarge, detail).of_limit("max-reply-size")
        };
        let allowance = self.allowance.checked_sub(window.len() as u64);
        self.allowance = allowance.ok_or_else(too_large)?;
        if is_last {
            self.compressor.write(&window).map_err(Problem::internal)?;
            return Ok((self.compressor.finish().map_err(Problem::internal)?, None));
        }
        let part = self.compressor.part(window.into());
        Ok((part.map_err(Problem::internal)?, Some(self)))
    }
}
