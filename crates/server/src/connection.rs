//! One client's connection: TLS, and HTTP/1.1 or HTTP/2.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderValue, Request, Uri, header};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::entrance::Entrance;
use crate::socket::Counted;

/// How long a connection may idle, or take over a request's headers or its handshake.
const IDLE: Duration = Duration::from_secs(75);
/// `--max-requests` and `--max-subscribers` bound the work. This bounds one client's share.
const MAX_STREAMS: u32 = 4096;
/// Large enough to fill a fast link with a long round trip.
const STREAM_WINDOW: u32 = 4 << 20;
const CONNECTION_WINDOW: u32 = 16 << 20;
/// A query set may be in the URL.
const MAX_HEADERS: u32 = 128 << 10;

tokio::task_local! {
    /// Cancelling it ends the HTTP/2 stream that the current task serves, and no other.
    static STREAM: CancellationToken;
}

/// Gives each stream of a connection its task.
#[derive(Clone)]
struct Streams(CancellationToken);

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, serve: F) {
        let dropped = self.0.child_token();
        tokio::spawn(STREAM.scope(dropped.clone(), dropped.run_until_cancelled_owned(serve)));
    }
}

pub(crate) async fn connect(
    socket: TcpStream,
    tls: Option<TlsAcceptor>,
    entrance: Arc<Entrance>,
    dropped: CancellationToken,
) {
    // If it fails, replies are only slower.
    let _ = socket.set_nodelay(true);
    let draining = &entrance.draining;
    let socket = Counted {
        socket,
        sent: entrance.sent.clone(),
        received: entrance.received.clone(),
    };
    let Some(tls) = tls else {
        let first_bytes = tokio::time::timeout(IDLE, starts_with_http2(&socket.socket));
        return match draining.run_until_cancelled(first_bytes).await {
            Some(Ok(true)) => Box::pin(serve_http2(socket, entrance.clone(), dropped)).await,
            Some(Ok(false)) => serve_http1(socket, &entrance, &dropped).await,
            _ => {}
        };
    };
    let handshake = Box::pin(tokio::time::timeout(IDLE, tls.accept(socket)));
    if let Some(Ok(Ok(socket))) = draining.run_until_cancelled(handshake).await {
        if socket.get_ref().1.alpn_protocol() == Some(b"h2") {
            Box::pin(serve_http2(Box::new(socket), entrance.clone(), dropped)).await;
        } else {
            serve_http1(Box::new(socket), &entrance, &dropped).await;
        }
    }
}

async fn starts_with_http2(socket: &TcpStream) -> bool {
    let mut start = [0; 3];
    socket.peek(&mut start).await.is_ok() && start == *b"PRI"
}

async fn serve_http1(
    socket: impl AsyncRead + AsyncWrite + Unpin + 'static,
    entrance: &Entrance,
    dropped: &CancellationToken,
) {
    let handle = |request: Request<Incoming>| async move {
        Ok::<_, Infallible>(entrance.handle(request.map(Body::new), dropped).await)
    };
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE);
    let connection = builder.serve_connection(TokioIo::new(socket), service_fn(handle));
    until_drained(
        pin!(connection),
        entrance,
        http1::Connection::graceful_shutdown,
    )
    .await;
}

async fn serve_http2(
    socket: impl AsyncRead + AsyncWrite + Unpin + 'static,
    entrance: Arc<Entrance>,
    dropped: CancellationToken,
) {
    let _streams_end_with_it = dropped.drop_guard_ref();
    let handle = |request: Request<Incoming>| {
        let entrance = entrance.clone();
        async move { Ok::<_, Infallible>(entrance.handle(as_in_http1(request), &STREAM.get()).await) }
    };
    let connection = http2::Builder::new(Streams(dropped.clone()))
        .timer(TokioTimer::new())
        .keep_alive_interval(IDLE)
        .keep_alive_timeout(IDLE)
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEADERS)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .serve_connection(TokioIo::new(socket), service_fn(handle));
    until_drained(
        pin!(connection),
        &entrance,
        http2::Connection::graceful_shutdown,
    )
    .await;
}

async fn until_drained<C: Future>(
    mut connection: Pin<&mut C>,
    entrance: &Entrance,
    shut_down: fn(Pin<&mut C>),
) {
    // A token of its own, as polling one takes its lock.
    let draining = entrance.draining.child_token();
    if draining
        .run_until_cancelled(connection.as_mut())
        .await
        .is_none()
    {
        shut_down(connection.as_mut());
        // After an error it is closed too.
        let _ = connection.await;
    }
}

/// HTTP/2 names the host in the URL, and the guard looks for it in `Host`.
fn as_in_http1(request: Request<Incoming>) -> Request<Body> {
    let (mut parts, body) = request.into_parts();
    let host = parts
        .uri
        .authority()
        .and_then(|host| HeaderValue::from_str(host.as_str()).ok());
    parts.headers.extend(host.map(|host| (header::HOST, host)));
    parts.uri = parts
        .uri
        .path_and_query()
        .cloned()
        .map(Uri::from)
        .unwrap_or_default();
    Request::from_parts(parts, Body::new(body))
}
