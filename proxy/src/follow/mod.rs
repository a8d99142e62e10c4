//! Following the origin, so that no cache is read when it is too old.
//!
//! One [stream](stream) brings the news of all documents. Its reader [hands](intake) each item to
//! that document's [tracker](tracker), which is a state machine. Workers [apply](queues) the events
//! to the caches. A request [does](ensure) what the tracker asks of it before it reads a cache.

mod ensure;
mod idle;
mod intake;
mod patterns;
mod queues;
mod registry;
mod saving;
mod stream;
mod tracker;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ensure::LastQuestion;
use minview_adapters::{AsOf, Coverage};
use minview_protocol::wire::Written;
use minview_protocol::{DocumentName, Problem, ProblemKind, Result, Stamp, blocking};
use minview_server::{Confirmed, QuerySet, Scope};
pub(crate) use patterns::AT_ONCE;
use registry::{Followed, Registry};
use stream::Stream;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracker::{Read, Step, Tracker};

use crate::cache::DocumentCache;
use crate::context::Context;

/// Subscriptions could not be kept within a smaller bound even on a good link.
const LEAST_BOUND_OF_STREAMS: Duration = Duration::from_millis(500);
/// The origin is asked no more often than this for the sake of subscribers, whatever `--ttl` is.
const SHORTEST_POLL: Duration = Duration::from_millis(100);

/// Gives out the caches of documents, each only once it is current enough for the request.
pub(crate) struct Follower {
    pub(crate) registry: Arc<Registry>,
    stream: Arc<Stream>,
    /// Held while the stream is asked for a heartbeat.
    heartbeat_turn: tokio::sync::Mutex<Option<Box<LastQuestion>>>,
    /// How many writes have been made through this proxy.
    writes: AtomicU64,
    /// Ends all its tasks.
    pub(crate) stopped: CancellationToken,
}

impl Follower {
    pub(crate) fn start(context: Context) -> Arc<Self> {
        let stopped = CancellationToken::new();
        let registry = Arc::new(Registry::new(context));
        if registry.context.folder.is_some() {
            let saving = registry.clone().keep_saving();
            tokio::spawn(stopped.clone().run_until_cancelled_owned(saving));
        }
        let follower = Arc::new(Self {
            stream: Stream::new(registry.clone(), stopped.clone()),
            registry,
            heartbeat_turn: Default::default(),
            writes: AtomicU64::new(0),
            stopped: stopped.clone(),
        });
        tokio::spawn(stopped.run_until_cancelled_owned(follower.clone().keep_sweeping()));
        follower
    }

    /// Runs `work` on a document's cache, once that is as current as `set` asks.
    ///
    /// If the origin fails and `--stale-if-error` lets old views stand in, `work` also gets that
    /// failure. If the document is deleted meanwhile, `work` runs again on any that takes its place.
    pub(crate) async fn with_cache<T, F: Future<Output = Result<T>>>(
        &self,
        name: &DocumentName,
        set: &QuerySet,
        work: impl Fn(Arc<DocumentCache>, Option<Problem>) -> F,
    ) -> Result<T> {
        let read = self.read(set.fresh);
        let document = self.open(name).await?;
        let mut is_last_try = false;
        let outcome = loop {
            let (cache, outage) = match self.cache_for(&document, read, set.min_version).await {
                Ok(found) => found,
                Err(problem) => break Err(problem),
            };
            let outcome = work(cache.clone(), outage).await;
            let is_missing = matches!(&outcome, Err(problem) if is_no_document(problem));
            if !is_missing && (outcome.is_err() || cache.is_live()) {
                break outcome;
            } else if std::mem::replace(&mut is_last_try, true) {
                break outcome.and(Err(Problem::no_document(name)));
            } else if cache.is_live() {
                self.report_missing(name).await?;
            }
        };
        if outcome.as_ref().is_err_and(is_no_document) {
            self.registry.release(document);
        }
        outcome
    }

    /// Makes sure that the feeds of `scope` are current, and says for how long that holds.
    pub(crate) async fn confirm(
        &self,
        scope: &Scope,
        max_age: Option<Duration>,
    ) -> Result<Confirmed> {
        let mut read = self.read(false);
        let bound = read.max_age.max(LEAST_BOUND_OF_STREAMS);
        // A caller that comes at `renew_at` must get a later time than before.
        read.max_age = read.max_age.min(bound.mul_f32(0.7));
        read.max_age = read.max_age.min(max_age.unwrap_or(Duration::MAX));
        let AsOf { time, expires } = match scope {
            Scope::Document(name) => {
                self.ensure_or_replace(&self.open(name).await?, read)
                    .await?
            }
            Scope::Pattern(names) => {
                self.ensure_pattern(&self.registry.pattern(names), read)
                    .await?
            }
        };
        let renew_at = time + bound.mul_f32(0.75);
        let expires = expires.map(|expires| expires.max(Instant::now() + SHORTEST_POLL));
        Ok(Confirmed {
            as_of: time,
            renew_at: expires.map_or(renew_at, |expires| expires.min(renew_at)),
            until: time + bound,
        })
    }

    /// Whether `stamp` is the state that a request would be answered at now, with no wait.
    pub(crate) fn is_current(&self, name: &DocumentName, stamp: Stamp) -> bool {
        let mut read = self.read(false);
        self.registry.get(name).is_some_and(|document| {
            document.look(|tracker| tracker.begin(&mut read));
            self.next_step(&document, &read).0 == Step::Answer
                && document.cache().views.feed.head() == stamp
        })
    }

    /// A document's cache if that is being kept current, without asking anyone.
    pub(crate) fn followed(&self, name: &DocumentName) -> Option<Arc<DocumentCache>> {
        self.registry.get(name)?.followed_cache()
    }

    /// The same, with the views that its file has.
    pub(crate) async fn followed_with_file(
        &self,
        name: &DocumentName,
    ) -> Result<Option<Arc<DocumentCache>>> {
        let Some(document) = self.registry.get(name) else {
            return Ok(None);
        };
        self.registry.load(&document).await?;
        Ok(document.followed_cache())
    }

    /// Makes later reads wait for a write. Without `written`, its outcome is not known.
    pub(crate) fn expect_write(&self, name: &DocumentName, written: Option<&Written>) {
        let registry = &self.registry;
        let count = self.writes.fetch_add(1, Ordering::Relaxed);
        let version = written.and_then(|written| {
            Some((
                u64::from_str_radix(&written.epoch, 16).ok()?,
                written.version,
            ))
        });
        // A new document must be found by the patterns that it matches.
        let new = || {
            registry
                .may_be_in_pattern(name)
                .then(|| registry.get_or_add(name))
        };
        if let Some(document) = registry.get(name).or_else(new) {
            registry.change(&document, |tracker| tracker.expect_write(version, count));
        }
        let writes = registry.context.origin.writes.as_ref();
        if let Some(other) = writes.and_then(|writes| registry.get(&writes.other_name(name)?)) {
            registry.change(&other, |tracker| tracker.expect_write(None, count));
        }
    }

    /// The number of the stream that is open now. If none is, one is tried for later.
    pub(crate) fn stream_number(&self) -> Option<u64> {
        self.stream.start();
        self.stream.open().map(|open| open.number)
    }

    /// Whether the stream shows that the origin is there.
    pub(crate) fn hears_origin(&self) -> bool {
        let as_of = self.registry.context.connection.as_of();
        self.stream_number().is_some() && self.read(false).is_served_by(as_of)
    }

    /// The age of the oldest knowledge of any document that is being kept current.
    pub(crate) fn lag(&self) -> Duration {
        let stream = self.registry.context.connection.as_of();
        let as_of = |tracker: &Tracker| tracker.as_of(stream).filter(|_| tracker.is_followed());
        let all = self.registry.all().into_iter();
        let times = all.filter_map(|document| document.look(as_of));
        times
            .map(|as_of| as_of.time.elapsed())
            .max()
            .unwrap_or_default()
    }

    pub(crate) fn view_count(&self) -> usize {
        let all = self.registry.all().into_iter();
        all.map(|document| document.cache().views.count()).sum()
    }

    /// What a request needs that arrives now.
    fn read(&self, fresh: bool) -> Read {
        let mut read = Read::new(Instant::now(), self.registry.context.config.max_staleness);
        read.fresh = fresh;
        read
    }

    async fn open(&self, name: &DocumentName) -> Result<Arc<Followed>> {
        let document = self.registry.get_or_add(name);
        *document.used.lock() = Instant::now();
        self.registry.load(&document).await?;
        Ok(document)
    }

    /// The cache for a request, and the failure of the origin if its views only stand in.
    async fn cache_for(
        &self,
        document: &Arc<Followed>,
        read: Read,
        min_version: Option<u64>,
    ) -> Result<(Arc<DocumentCache>, Option<Problem>)> {
        let config = &self.registry.context.config;
        let is_recent = |head: Stamp| min_version.is_none_or(|version| version <= head.version);
        loop {
            let outcome = self.ensure_or_replace(document, read).await;
            let cache = document.cache();
            let head = cache.views.feed.head();
            if let Err(problem) = outcome {
                let may_stand_in = config.stale_if_error
                    && problem.is_outage()
                    && is_recent(head)
                    && document.look(|tracker| tracker.may_be_stale_for(&read));
                return if may_stand_in {
                    Ok((cache, Some(problem)))
                } else {
                    Err(problem)
                };
            } else if head == Stamp::default() {
                // It has just been deleted.
                continue;
            } else if is_recent(head) {
                return Ok((cache, None));
            }
            self.hurry(&document.name);
            let what = || format!("version {}", min_version.unwrap_or_default());
            match config
                .limits
                .wait(what, cache.views.feed.wait(is_recent))
                .await
            {
                Err(problem) if is_no_document(&problem) => {}
                outcome => return outcome.map(|_| (cache, None)),
            }
        }
    }

    /// The same as [`Self::ensure`], also if a check finds the document deleted before the stream
    /// has said so. It may have been made again by now.
    async fn ensure_or_replace(&self, document: &Arc<Followed>, read: Read) -> Result<AsOf> {
        let before = document.cache();
        match self.ensure(document, read).await {
            Err(problem) if is_no_document(&problem) && before.has_had_document() => {}
            outcome => return outcome,
        }
        if before.is_live() {
            self.report_missing(&document.name).await?;
        }
        let mut again = read;
        again.arrived = Instant::now();
        self.ensure(document, again).await
    }

    async fn report_missing(&self, name: &DocumentName) -> Result<()> {
        let report = async |coverage: Arc<dyn Coverage>| coverage.report_missing(name).await;
        Box::pin(self.stream.ask(report)).await
    }

    /// Says that a request waits for news of a document, so that a broken feed is tried again now.
    fn hurry(&self, name: &DocumentName) {
        self.registry.context.connection.retry_now.notify_waiters();
        self.stream.open().inspect(|open| open.coverage.hurry(name));
    }

    async fn keep_sweeping(self: Arc<Self>) {
        loop {
            tokio::time::sleep(idle::IDLE / 4).await;
            let open = self.stream.open();
            let is_shared = open.as_ref().is_none_or(|open| open.coverage.is_shared());
            let registry = self.registry.clone();
            let swept = blocking(move || Ok(registry.sweep(is_shared))).await;
            let (names, patterns) = swept.unwrap_or_default();
            if let Some(open) = open.filter(|_| names.len() + patterns.len() > 0) {
                // If this fails, the next sweep finds the same ones.
                let _ = open.coverage.remove(names, patterns).await;
            }
        }
    }
}

fn is_no_document(problem: &Problem) -> bool {
    problem.kind() == ProblemKind::NoDocument
}
