//! Turning new connections away while the process has no descriptors left.
//!
//! They would otherwise wait in the kernel's queue, and their clients would hang.

use std::io::{self, Read, Write};
use std::time::Duration;

use futures_util::FutureExt;
use minview_protocol::Problem;
use tokio::net::{TcpListener, TcpSocket};
use tokio::time::Instant;

const QUIET: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct Overflow {
    /// It is given up for a moment, to accept a connection and say why it is closed.
    spare: Option<TcpSocket>,
    last_warning: Option<Instant>,
}

impl Overflow {
    pub(crate) fn new() -> Self {
        Self {
            spare: TcpSocket::new_v4().ok(),
            last_warning: None,
        }
    }

    /// Call it when `accept` has failed with `error`.
    pub(crate) async fn refuse(&mut self, listener: &TcpListener, error: &io::Error) {
        if error.kind() == io::ErrorKind::ConnectionAborted {
            return;
        }
        if self.last_warning.is_none_or(|at| at.elapsed() > QUIET) {
            tracing::warn!(%error, "new connections are refused; raise the limit on open files");
            self.last_warning = Some(Instant::now());
        }
        self.spare = None;
        match listener.accept().now_or_never() {
            Some(Ok((socket, _))) => {
                // Closing with the request unread would reset the connection, and lose the reply.
                let _sent_or_not = tokio::time::timeout(PAUSE, socket.readable()).await;
                let _the_client_may_be_gone =
                    socket.into_std().and_then(|socket| reply(socket, error));
            }
            _ => tokio::time::sleep(PAUSE).await,
        }
        self.spare = TcpSocket::new_v4().ok();
    }
}

fn reply(mut socket: std::net::TcpStream, error: &io::Error) -> io::Result<()> {
    let _may_be_nothing = socket.read(&mut [0; 1 << 14]);
    let problem = Problem::busy(format!("the server can take no more connections: {error}"));
    let body = serde_json::to_string(&problem)?;
    let head = "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\n\
                content-type: application/problem+json";
    socket.write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes())
}
