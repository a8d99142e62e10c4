//! Listening: accepting connections, and draining them.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Reloader;
use crate::connection::connect;
use crate::entrance::Entrance;
use crate::overflow::Overflow;
use crate::shared::Shared;
use crate::{Access, Service};

/// How long requests in flight may take to finish once the server is told to stop.
const DRAIN: Duration = Duration::from_secs(25);

/// For this long into a start, connections wait to be accepted. So a start that fails at once has
/// told nobody that it is healthy.
const SHORT_START: Duration = Duration::from_millis(500);

/// Where and for whom to serve.
#[derive(Clone)]
pub struct Config {
    /// Port 0 is any free one.
    pub listen: SocketAddr,
    /// The PEM files of a certificate chain and its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// Who may use it.
    pub access: Access,
    /// How long a client may take nothing of a large reply.
    pub max_stall: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 0).into(),
            tls: None,
            access: Access::default(),
            max_stall: Duration::from_secs(60),
        }
    }
}

/// A server that is listening.
pub struct Server {
    listener: TcpListener,
    address: SocketAddr,
    reloader: Reloader,
    max_stall: Duration,
}

impl Server {
    /// Opens the socket.
    pub fn bind(
        Config {
            listen,
            tls,
            access,
            max_stall,
        }: Config,
    ) -> io::Result<Self> {
        let reloader = Reloader::new(listen, tls, access)?;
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
            reloader,
            max_stall,
        })
    }

    /// The way to replace its certificate and tokens.
    pub fn reloader(&self) -> Reloader {
        self.reloader.clone()
    }

    /// Its URL.
    pub fn url(&self) -> String {
        format!(
            "{}://{}",
            if self.reloader.tls().is_some() {
                "https"
            } else {
                "http"
            },
            self.address
        )
    }

    /// Serves until `stop`. Then it ends the event streams and lets the other requests finish.
    pub async fn serve(self, service: Arc<dyn Service>, stop: impl Future<Output = ()>) {
        let Ok(()) = self
            .serve_after(async { Ok::<_, Infallible>(service) }, stop)
            .await;
    }

    /// The same for a service that takes a while to start. Meanwhile `/healthz` gets 200, `/readyz`
    /// gets 503, and other requests wait.
    pub async fn serve_after<E>(
        self,
        start: impl Future<Output = Result<Arc<dyn Service>, E>>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), E> {
        let entrance = Arc::new(Entrance::new());
        let connections = TaskTracker::new();
        let abandon = CancellationToken::new();
        let _abandon_if_dropped = abandon.drop_guard_ref();
        let mut overflow = Overflow::new();
        let mut start = pin!(start);
        let mut stop = pin!(stop);
        let mut short_start = pin!(tokio::time::sleep(SHORT_START));
        let mut service = None;
        let mut is_accepting = false;
        loop {
            tokio::select! {
                started = &mut start, if service.is_none() => {
                    let started = service.insert(started?).clone();
                    let shared = Shared::new(started, self.reloader.access.clone(), self.max_stall);
                    entrance.open(shared, self.address.ip().is_loopback());
                    is_accepting = true;
                }
                () = &mut short_start, if !is_accepting => is_accepting = true,
                accepted = self.listener.accept(), if is_accepting => match accepted {
                    Ok((socket, _)) => {
                        let dropped = abandon.child_token();
                        let tls = self.reloader.tls();
                        let serve = connect(socket, tls, entrance.clone(), dropped.clone());
                        connections.spawn(dropped.run_until_cancelled_owned(serve));
                    }
                    Err(error) => overflow.refuse(&self.listener, &error).await,
                },
                () = &mut stop => break,
            }
        }
        drop(self.listener);
        entrance.drain();
        connections.close();
        if let Some(service) = service {
            // Requests that take longer are dropped.
            let _ = tokio::time::timeout(DRAIN, connections.wait()).await;
            service.close().await;
        }
        Ok(())
    }
}
