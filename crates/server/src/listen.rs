//! Listening: accepting connections, and draining them.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::{TcpListener, TcpSocket};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::connection::connect;
use crate::guard::Guard;
use crate::overflow::Overflow;
use crate::shared::Shared;
use crate::{Access, Service};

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
        let mut overflow = Overflow::new();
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
                Err(error) => overflow.refuse(&self.listener, &error).await,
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
    let mut config = config.map_err(|error| unusable(&chain, &error))?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config).into())
}
