//! The connection to the origin's [shared feed](minview_link::shared_feed).

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use ahash::AHashMap;
use minview_adapters::SharesFeed;
use minview_link::SharedChanges;
use minview_link::shared_feed::{CoverageRequest, Item, Position};
use minview_protocol::client::Backoff;
use minview_protocol::{Problem, ProblemKind, Result, blocking};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::caches::Caches;

/// How often a wish, or the opening of the feed, is tried because its connection broke.
const TRIES: usize = 3;

pub(super) struct SharedFeed {
    origin: Arc<dyn SharesFeed>,
    caches: Arc<Caches>,
    stopped: CancellationToken,
    has_started: AtomicBool,
    state: watch::Sender<State>,
    tickets: AtomicU64,
    /// By ticket. They are dropped when the connection breaks.
    waiting: Mutex<AHashMap<u64, oneshot::Sender<()>>>,
}

#[derive(Clone)]
enum State {
    Connecting,
    /// With the feed's id.
    Open(u64),
    /// The last try has failed.
    Failed(Problem),
    /// The origin has no such feed.
    Absent,
}

/// Whether the origin has a shared feed at all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sharing {
    Yes,
    No,
}

impl SharedFeed {
    pub(super) fn new(
        origin: Arc<dyn SharesFeed>,
        caches: Arc<Caches>,
        stopped: CancellationToken,
    ) -> Self {
        Self {
            origin,
            caches,
            stopped,
            has_started: false.into(),
            state: watch::Sender::new(State::Connecting),
            tickets: 1.into(),
            waiting: Mutex::default(),
        }
    }

    pub(super) fn is_open(&self) -> bool {
        matches!(*self.state.borrow(), State::Open(_))
    }

    pub(super) fn is_absent(&self) -> bool {
        matches!(*self.state.borrow(), State::Absent)
    }

    pub(super) fn start(self: &Arc<Self>) {
        if !self.has_started.swap(true, Ordering::Relaxed) {
            tokio::spawn(
                self.stopped
                    .clone()
                    .run_until_cancelled_owned(self.clone().run()),
            );
        }
    }

    /// Waits until the caches reflect `wish`, and all that the origin did before it.
    pub(super) async fn ask(self: &Arc<Self>, mut wish: CoverageRequest) -> Result<Sharing> {
        let limits = &self.caches.context.config.limits;
        let mut broken = None;
        for _ in 0..TRIES {
            let Some(id) = limits
                .wait(|| "the origin's feed".into(), self.id(broken))
                .await?
            else {
                return Ok(Sharing::No);
            };
            broken = Some(id);
            let (done, is_done) = oneshot::channel();
            wish.ticket = self.tickets.fetch_add(1, Ordering::Relaxed);
            self.waiting.lock().insert(wish.ticket, done);
            let outcome = if self.is_open_as(id) {
                self.origin.wish(id, &wish).await
            } else {
                Err(Problem::conflict("the feed has broken"))
            };
            let Err(problem) = outcome else {
                match is_done.await {
                    Ok(()) => return Ok(Sharing::Yes),
                    Err(_) => continue,
                }
            };
            self.waiting.lock().remove(&wish.ticket);
            if problem.kind() != ProblemKind::Conflict {
                return Err(problem);
            }
            if self.is_open_as(id) {
                self.caches.context.connection.reconnect.notify_waiters();
            }
        }
        Err(Problem::upstream(
            "the origin's feed keeps breaking; if a balancer is in front of it, let that keep each client on one server",
        ))
    }

    fn is_open_as(&self, id: u64) -> bool {
        matches!(*self.state.borrow(), State::Open(own) if own == id)
    }

    /// The id of an open feed other than `broken`. It fails if the next try to connect does.
    async fn id(self: &Arc<Self>, broken: Option<u64>) -> Result<Option<u64>> {
        let mut states = self.state.subscribe();
        self.start();
        let mut has_waited = false;
        loop {
            match states.borrow_and_update().clone() {
                State::Open(id) if Some(id) != broken => return Ok(Some(id)),
                State::Absent => return Ok(None),
                State::Failed(problem) if has_waited => return Err(problem),
                _ => self.caches.context.connection.retry_now.notify_waiters(),
            }
            states
                .changed()
                .await
                .map_err(|_| Problem::busy("the proxy is stopping"))?;
            has_waited = true;
        }
    }

    async fn run(self: Arc<Self>) {
        let connection = &self.caches.context.connection;
        let mut position = None;
        let mut backoff = Backoff::default();
        let mut was_open = false;
        let mut failures = 0;
        loop {
            let id = fastrand::u64(..1 << 48);
            let problem = match self.connect(id, position).await {
                Ok(Some(changes)) => self.read(id, changes, &mut position).await,
                Ok(None) => break,
                Err(problem) => problem,
            };
            let is_open = self.is_open();
            if is_open {
                backoff = Backoff::default();
            }
            if is_open || was_open {
                tracing::warn!(%problem, "the feed is lost");
            }
            was_open = is_open;
            failures = if is_open { 0 } else { failures + 1 };
            let tries_at_once =
                is_open || failures < TRIES && problem.kind() == ProblemKind::Upstream;
            self.state.send_replace(if tries_at_once {
                State::Connecting
            } else {
                State::Failed(problem)
            });
            self.waiting.lock().clear();
            if tries_at_once {
                tokio::time::sleep(backoff.next_delay() / 16).await;
            } else {
                connection.wait_to_retry(&mut backoff).await;
            }
        }
        tracing::info!("the origin has no shared feed, so each document gets one of its own");
        connection.confirm(Duration::ZERO);
        self.caches.close_all();
        self.state.send_replace(State::Absent);
    }

    async fn connect(&self, id: u64, position: Option<Position>) -> Result<Option<SharedChanges>> {
        let open = async |position| {
            let caches = self.caches.clone();
            self.origin
                .open(id, &blocking(move || Ok(caches.opening(position))).await?)
                .await
        };
        match open(position).await {
            Err(problem) if problem.kind() == ProblemKind::Conflict => open(None).await,
            outcome => outcome,
        }
    }

    /// It returns why the connection has ended. An item is always taken in whole.
    async fn read(
        &self,
        id: u64,
        mut changes: SharedChanges,
        position: &mut Option<Position>,
    ) -> Problem {
        let mut reconnect = std::pin::pin!(self.caches.context.connection.reconnect.notified());
        loop {
            let item = tokio::select! {
                item = changes.next() => item,
                () = &mut reconnect => {
                    *position = None;
                    return Problem::upstream("the origin is not as its feed says");
                }
            };
            let outcome = match item {
                Ok(item) => self.take(id, item).await,
                Err(problem) => return problem,
            };
            *position = changes.position().filter(|_| outcome.is_ok());
            if let Err(problem) = outcome {
                return problem;
            }
        }
    }

    async fn take(&self, id: u64, item: Item) -> Result<()> {
        let context = &self.caches.context;
        match item {
            Item::Event(name, event) => self.caches.take_event(&name, *event).await?,
            Item::Heartbeat => context.connection.confirm(context.config.max_staleness),
            Item::Covered(granted) => {
                let ticket = granted.wish.ticket;
                let is_first = granted.run.is_some();
                let caches = self.caches.clone();
                blocking(move || caches.take_granted(*granted)).await?;
                if is_first {
                    context.connection.confirm(context.config.max_staleness);
                    self.state.send_replace(State::Open(id));
                } else if let Some(done) = self.waiting.lock().remove(&ticket) {
                    let _may_have_left = done.send(());
                }
            }
        }
        Ok(())
    }
}
