//! Keeping the stream of news open, and reading it.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use minview_adapters::{Coverage, Holdings, News, NewsStream};
use minview_protocol::client::Backoff;
use minview_protocol::{Problem, ProblemKind, Result, blocking};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::intake;
use super::queues::Queues;
use super::registry::Registry;

/// How often a request, or the opening of the stream, is tried because its connection broke.
const TRIES: usize = 3;
/// After streams that end sooner than this, each try waits longer than the one before.
const SHORTEST_SOUND_STREAM: Duration = Duration::from_secs(1);
/// Between tries, until they count as failed.
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// More news than this at once are taken in on a blocking thread.
const MANY: usize = 64;

/// The proxy's one stream of news. It is opened when it is first needed, and again whenever it ends.
pub(super) struct Stream {
    registry: Arc<Registry>,
    queues: Arc<Queues>,
    stopped: CancellationToken,
    has_started: AtomicBool,
    state: watch::Sender<State>,
}

#[derive(Clone)]
enum State {
    Connecting,
    Open(Open),
    /// The last try has failed.
    Failed(Problem),
}

/// One stream, from its opening to its end.
#[derive(Clone)]
pub(super) struct Open {
    /// It tells this stream from earlier ones.
    pub(super) number: u64,
    pub(super) coverage: Arc<dyn Coverage>,
}

impl Stream {
    pub(super) fn new(registry: Arc<Registry>, stopped: CancellationToken) -> Arc<Self> {
        Arc::new(Self {
            queues: Queues::new(registry.clone()),
            registry,
            stopped,
            has_started: false.into(),
            state: watch::Sender::new(State::Connecting),
        })
    }

    pub(super) fn start(self: &Arc<Self>) {
        if !self.has_started.swap(true, Ordering::Relaxed) {
            let run = self.clone().keep_open();
            tokio::spawn(self.stopped.clone().run_until_cancelled_owned(run));
        }
    }

    /// The stream that is open now, if one is.
    pub(super) fn open(&self) -> Option<Open> {
        match &*self.state.borrow() {
            State::Open(open) => Some(open.clone()),
            _ => None,
        }
    }

    /// Makes a request of the stream. If that ends first, the next one is asked.
    pub(super) async fn ask<F: Future<Output = Result<()>>>(
        self: &Arc<Self>,
        request: impl Fn(Arc<dyn Coverage>) -> F,
    ) -> Result<()> {
        let context = &self.registry.context;
        let mut broken = None;
        for _ in 0..TRIES {
            let what = || "the origin's feed".into();
            let open = context
                .config
                .limits
                .wait(what, self.wait_for_other(broken))
                .await?;
            match request(open.coverage).await {
                Err(problem) if problem.kind() == ProblemKind::Conflict => {
                    broken = Some(open.number)
                }
                outcome => return outcome,
            }
            if self.open().map(|open| open.number) == broken {
                context.connection.reconnect.notify_waiters();
            }
        }
        Err(Problem::upstream(
            "the origin's feed keeps breaking; if a balancer is in front of it, let that keep each client on one server",
        ))
    }

    /// An open stream other than the one numbered `broken`. It fails if the next try to open one does.
    pub(super) async fn wait_for_other(self: &Arc<Self>, broken: Option<u64>) -> Result<Open> {
        let mut states = self.state.subscribe();
        self.start();
        let mut has_waited = false;
        loop {
            match states.borrow_and_update().clone() {
                State::Open(open) if Some(open.number) != broken => return Ok(open),
                State::Failed(problem) if has_waited => return Err(problem),
                _ => self.registry.context.connection.retry_now.notify_waiters(),
            }
            let stopping = |_| Problem::busy("the proxy is stopping");
            states.changed().await.map_err(stopping)?;
            has_waited = true;
        }
    }

    async fn keep_open(self: Arc<Self>) {
        let mut backoff = Backoff::default();
        let mut may_resume = false;
        let mut failures = 0;
        for number in 0.. {
            let started = Instant::now();
            let Err(problem) = self.read(number, &mut may_resume).await;
            let was_open = self.open().is_some();
            failures = if was_open { 0 } else { failures + 1 };
            if was_open && started.elapsed() > SHORTEST_SOUND_STREAM {
                backoff = Backoff::default();
            }
            if was_open || failures == 1 && number > 0 {
                tracing::warn!(%problem, "the feed is lost");
            }
            let has_failed =
                !was_open && (failures >= TRIES || problem.kind() != ProblemKind::Upstream);
            let state = if has_failed {
                State::Failed(problem)
            } else {
                State::Connecting
            };
            self.state.send_replace(state);
            let wait = backoff.wait(&self.registry.context.connection.retry_now);
            if has_failed {
                wait.await;
            } else {
                // Requests that are waiting already do not say so again.
                let _ = tokio::time::timeout(LONGEST_PAUSE, wait).await;
            }
        }
    }

    /// Opens a stream and reads it to its end. `may_resume` is whether the next can go on from there.
    async fn read(&self, number: u64, may_resume: &mut bool) -> Result<std::convert::Infallible> {
        let context = &self.registry.context;
        let registry = self.registry.clone();
        let holdings = Holdings {
            may_resume: *may_resume,
            ..blocking(move || Ok(intake::holdings(&registry))).await?
        };
        let NewsStream { mut news, coverage } = context.origin.news.open(holdings).await?;
        let mut opened = Some(Open { number, coverage });
        let mut reconnect = pin!(context.connection.reconnect.notified());
        loop {
            let next = tokio::select! {
                next = news.next() => next.ok_or_else(|| Problem::upstream("the feed has ended"))??,
                () = &mut reconnect => {
                    *may_resume = false;
                    return Err(Problem::upstream("the origin is not as its feed says"));
                }
            };
            *may_resume = false;
            self.take(next).await?;
            *may_resume = true;
            if let Some(open) = opened.take() {
                self.state.send_replace(State::Open(open));
            }
            self.queues.wait_for_room().await;
        }
    }

    async fn take(&self, news: Vec<News>) -> Result<()> {
        let is_long = |news: &News| matches!(news, News::PatternUncovered(_));
        let takes_long = news.len() > MANY || news.iter().any(is_long);
        let registry = self.registry.clone();
        let queues = self.queues.clone();
        let take = move || {
            news.into_iter()
                .try_for_each(|news| intake::take(&registry, &queues, news))
        };
        if takes_long {
            blocking(take).await
        } else {
            take()
        }
    }
}
