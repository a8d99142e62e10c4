//! Sockets: accepting connections, TLS, and draining them.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::guard::Guard;
use crate::shared::Shared;
use crate::socket::Counted;
use crate::{Access, Service};

/// How long a connection may idle, or take over a request's headers or its handshake.
const IDLE: Duration = Duration::from_secs(75);
/// How long requests in flight may take to finish once the server is told to stop.
const DRAIN: Duration = Duration::from_secs(25);

/// Where and for whom to serve.
#[derive(Clone)]
pub struct Config {
    /// Port 0 is any free one.
    pub listen: SocketAddr,
    /// The PEM files of a certificate chain and its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// Who may use it.
    pub access: Access,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 0).into(),
            tls: None,
            access: Access::default(),
        }
    }
}

/// A server that is listening.
pub struct Server {
    listener: TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    access: Access,
}

impl Server {
    /// Opens the socket.
    pub fn bind(
        Config {
            listen,
            tls,
            access,
        }: Config,
    ) -> io::Result<Self> {
        if !listen.ip().is_loopback() && !access.has_tokens() && !access.no_auth {
            let advice = "set MINVIEW_READ_TOKEN or MINVIEW_WRITE_TOKEN, or pass --no-auth";
            return Err(io::Error::other(format!(
                "anyone who can reach {listen} could read and write: {advice}"
            )));
        }
        let open = || {
            let socket = if listen.is_ipv4() {
                TcpSocket::new_v4()
            } else {
                TcpSocket::new_v6()
            }?;
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(listen)?;
            socket.listen(4096)
        };
        let listener = open().map_err(|error| {
            io::Error::new(error.kind(), format!("cannot listen on {listen}: {error}"))
        })?;
        Ok(Self {
            address: listener.local_addr()?,
            listener,
            tls: tls.map(acceptor).transpose()?,
            access,
        })
    }

    /// Its URL.
    pub fn url(&self) -> String {
        format!(
            "{}://{}",
            if self.tls.is_some() { "https" } else { "http" },
            self.address
        )
    }

    /// Serves until `stop`. Then it ends the event streams and lets the other requests finish.
    pub async fn serve(self, service: Arc<dyn Service>, stop: impl Future<Output = ()>) {
        let guard = Arc::new(Guard::new(
            Shared::new(service, self.access),
            self.address.ip().is_loopback(),
        ));
        let connections = TaskTracker::new();
        let abandon = CancellationToken::new();
        let mut stop = pin!(stop);
        let _abandon_if_dropped = abandon.drop_guard_ref();
        loop {
            let accepted = tokio::select! {
                accepted = self.listener.accept() => accepted,
                () = &mut stop => break,
            };
            match accepted {
                Ok((socket, _)) => {
                    let dropped = abandon.child_token();
                    connections.spawn(dropped.clone().run_until_cancelled_owned(connect(
                        socket,
                        self.tls.clone(),
                        guard.clone(),
                        dropped,
                    )));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(self.listener);
        guard.shared.draining.cancel();
        connections.close();
        let _gave_up = tokio::time::timeout(DRAIN, connections.wait()).await;
    }
}

fn acceptor((chain, key): (PathBuf, PathBuf)) -> io::Result<TlsAcceptor> {
    let unusable = |file: &PathBuf, error: &dyn std::fmt::Display| {
        io::Error::other(format!("cannot use {} for TLS: {error}", file.display()))
    };
    let certificates = CertificateDer::pem_file_iter(&chain)
        .and_then(Iterator::collect)
        .map_err(|error| unusable(&chain, &error))?;
    let key = PrivateKeyDer::from_pem_file(&key).map_err(|error| unusable(&key, &error))?;
    let builder = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    );
    let config = builder
        .with_safe_default_protocol_versions()
        .and_then(|builder| {
            builder
                .with_no_client_auth()
                .with_single_cert(certificates, key)
        });
    Ok(Arc::new(config.map_err(|error| unusable(&chain, &error))?).into())
}

async fn connect(
    socket: TcpStream,
    tls: Option<TlsAcceptor>,
    guard: Arc<Guard>,
    dropped: CancellationToken,
) {
    let _only_slower_without = socket.set_nodelay(true);
    let metrics = &guard.shared.metrics;
    let socket = Counted {
        socket,
        sent: metrics.sent.clone(),
        received: metrics.received.clone(),
    };
    let Some(tls) = tls else {
        return converse(socket, &guard, &dropped).await;
    };
    let handshake = Box::pin(tokio::time::timeout(IDLE, tls.accept(socket)));
    if let Some(Ok(Ok(socket))) = guard.shared.draining.run_until_cancelled(handshake).await {
        converse(Box::new(socket), &guard, &dropped).await;
    }
}

async fn converse(
    socket: impl AsyncRead + AsyncWrite + Unpin + 'static,
    guard: &Guard,
    dropped: &CancellationToken,
) {
    let handle = |request: hyper::Request<hyper::body::Incoming>| async move {
        Ok::<_, Infallible>(
            guard
                .handle(request.map(axum::body::Body::new), dropped)
                .await,
        )
    };
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(socket), hyper::service::service_fn(handle)));
    // A token of its own, as polling one takes its lock.
    if guard
        .shared
        .draining
        .child_token()
        .run_until_cancelled(connection.as_mut())
        .await
        .is_none()
    {
        connection.as_mut().graceful_shutdown();
        let _closed_anyway = connection.await;
    }
}
