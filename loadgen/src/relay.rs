//! A TCP relay on loopback. It counts the bytes of a link, and can slow or spoil it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

/// The direction of some bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// Towards the server.
    Up,
    /// From it.
    Down,
}

/// What becomes of some bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// They are sent on.
    Pass,
    /// They are sent on, and the connection is then closed.
    Cut,
    /// They wait until the rule is changed.
    Hold,
}

/// It gets the bytes' direction, the start of the connection's latest request, and the bytes, which
/// it may change.
type Rule = Arc<dyn Fn(Way, &str, &mut Vec<u8>) -> Fate + Send + Sync>;

/// It stops when it is dropped.
pub struct Relay {
    address: SocketAddr,
    link: Arc<Link>,
    _stop: DropGuard,
}

#[derive(Default)]
struct Link {
    target: Mutex<String>,
    bytes: AtomicU64,
    rule: watch::Sender<Option<Rule>>,
    /// The seconds that a byte takes, and when the link is next free.
    pace: Mutex<Option<(f64, Instant)>>,
    connections: Mutex<CancellationToken>,
}

impl Relay {
    /// To the server at this host and port.
    pub async fn start(target: &str) -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let stop = CancellationToken::new();
        let address = listener.local_addr()?;
        let link = Arc::new(Link {
            target: Mutex::new(target.into()),
            ..Link::default()
        });
        let shared = link.clone();
        let stopped = stop.clone();
        tokio::spawn(async move {
            while let Some(Ok((client, _))) = stopped.run_until_cancelled(listener.accept()).await {
                let cut = shared.connections.lock().clone();
                tokio::spawn(cut.run_until_cancelled_owned(shared.clone().carry(client)));
            }
            shared.connections.lock().cancel();
        });
        Ok(Self {
            address,
            link,
            _stop: stop.drop_guard(),
        })
    }

    /// Its own host and port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The same as a URL.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The bytes so far, both ways.
    pub fn bytes(&self) -> u64 {
        self.link.bytes.load(Ordering::Relaxed)
    }

    /// Sends later connections elsewhere.
    pub fn retarget(&self, target: &str) {
        *self.link.target.lock() = target.into();
    }

    /// Closes all connections that are open now.
    pub fn cut(&self) {
        std::mem::take(&mut *self.link.connections.lock()).cancel();
    }

    /// Shares this rate among all connections.
    pub fn throttle(&self, bits_per_second: f64) {
        *self.link.pace.lock() = Some((8.0 / bits_per_second, Instant::now()));
    }

    /// Has `rule` decide on all bytes from now on.
    pub fn intercept(
        &self,
        rule: impl Fn(Way, &str, &mut Vec<u8>) -> Fate + Send + Sync + 'static,
    ) {
        self.link.rule.send_replace(Some(Arc::new(rule)));
    }

    /// Lets all bytes pass again.
    pub fn heal(&self) {
        self.link.rule.send_replace(None);
    }
}

impl Link {
    async fn carry(self: Arc<Self>, mut client: TcpStream) -> io::Result<()> {
        let target = self.target.lock().clone();
        let mut server = TcpStream::connect(target).await?;
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        let (from_client, to_client) = client.split();
        let (from_server, to_server) = server.split();
        let request = Mutex::default();
        tokio::select! {
            ended = self.pump(Way::Up, from_client, to_server, &request) => ended,
            ended = self.pump(Way::Down, from_server, to_client, &request) => ended,
        }
    }

    async fn pump(
        &self,
        way: Way,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
        request: &Mutex<String>,
    ) -> io::Result<()> {
        let mut part = Vec::with_capacity(64 << 10);
        let mut rules = self.rule.subscribe();
        while from.read_buf(&mut part).await? > 0 {
            if way == Way::Up
                && ["GET /", "POST /", "PUT /", "DELETE /"]
                    .iter()
                    .any(|start| part.starts_with(start.as_bytes()))
            {
                *request.lock() = String::from_utf8_lossy(&part[..part.len().min(1024)]).into();
            }
            let mut fate = Fate::Hold;
            while fate == Fate::Hold {
                let rule = rules.borrow_and_update().clone();
                fate = rule.map_or(Fate::Pass, |rule| rule(way, &request.lock(), &mut part));
                if fate == Fate::Hold {
                    rules.changed().await.map_err(io::Error::other)?;
                }
            }
            self.take_time(part.len()).await;
            self.bytes.fetch_add(part.len() as u64, Ordering::Relaxed);
            to.write_all(&part).await?;
            part.clear();
            if fate == Fate::Cut {
                break;
            }
        }
        Ok(())
    }

    async fn take_time(&self, bytes: usize) {
        /// Timers fire this late, and the link does not stand idle for that.
        const SLACK: Duration = Duration::from_millis(2);
        let sent = self.pace.lock().as_mut().map(|(per_byte, free)| {
            *free = (*free).max(Instant::now() - SLACK)
                + Duration::from_secs_f64(*per_byte * bytes as f64);
            *free
        });
        if let Some(sent) = sent.filter(|sent| *sent > Instant::now()) {
            tokio::time::sleep_until(sent).await;
        }
    }
}
