//! The task that keeps the subscribers of one scope current.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use ahash::AHashSet;
use bytes::Bytes;
use minview_protocol::client::Backoff;
use minview_protocol::{DocumentName, Result};
use minview_views::Query;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::{Mutex, oneshot};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use tokio_util::sync::CancellationToken;

use super::audience::{Audience, Inbox};
use super::lease::Lease;
use super::round::Round;
use super::source::{Found, Pins, Source};
use super::tracker::{Queries, Start, Tracker};
use crate::{Confirmed, QuerySet, Scope, Service, body};

const HEARTBEAT: Duration = Duration::from_secs(10);
const SWEEP: Duration = Duration::from_secs(1);
/// After this many replies that came too late to be complete, every watched query is asked at once.
const MAX_TRIES: usize = 3;
/// The work on one document that has no new answers, as so many bytes of text.
const WORK_PER_DOCUMENT: usize = 1024;

/// A subscriber on its way in.
pub(super) struct Join {
    pub(super) queries: Queries,
    pub(super) last_id: Option<String>,
    /// Its place among the changes is from before `found` was asked for.
    pub(super) source: Source,
    pub(super) found: Found,
    pub(super) confirmed: Option<Confirmed>,
    pub(super) pins: Pins,
    pub(super) cut_off: CancellationToken,
    /// If this is dropped, the subscriber tries again.
    pub(super) reply: oneshot::Sender<Result<Admitted>>,
}

pub(super) struct Admitted {
    pub(super) start: Start,
    pub(super) inbox: Inbox,
}

/// Works in rounds. Each brings all subscribers to the changes so far, and admits those who wait.
///
/// An open stream says that its answers are current. So when the [`Lease`] runs out, the round is
/// dropped wherever it is, and all streams end.
pub(super) struct Channel {
    service: Arc<dyn Service>,
    scope: Scope,
    source: Source,
    queue: UnboundedReceiver<Join>,
    joins: Vec<Join>,
    /// It is lent to blocking threads, which may outlast the round that they work for.
    tracker: Arc<Mutex<Tracker>>,
    audience: Audience,
    lease: Lease,
    /// The changed documents of a round that has not been finished.
    pending: BTreeSet<DocumentName>,
    /// Since when rounds have failed, and how long to wait before the next.
    failing: Option<(Instant, Backoff)>,
    next_sweep: Instant,
    next_heartbeat: Instant,
}

impl Channel {
    pub(super) fn new(
        service: Arc<dyn Service>,
        scope: Scope,
        first: Join,
        queue: UnboundedReceiver<Join>,
    ) -> Self {
        let tracker = Tracker::new(matches!(scope, Scope::Pattern(_)), service.memory());
        Self {
            source: first.source.clone(),
            queue,
            joins: vec![first],
            tracker: Arc::new(Mutex::new(tracker)),
            audience: Audience::default(),
            lease: Lease::new(service.clone(), scope.clone()),
            pending: BTreeSet::new(),
            failing: None,
            next_sweep: Instant::now() + SWEEP,
            next_heartbeat: Instant::now() + HEARTBEAT,
            service,
            scope,
        }
    }

    /// Runs until its source ends, or nobody has been subscribed for a long time.
    pub(super) async fn run(mut self) {
        loop {
            let flow = match self.lease.until().filter(|_| !self.audience.is_empty()) {
                Some(until) => timeout_at(until, self.step()).await.ok(),
                None => Some(self.step().await),
            };
            if flow == Some(ControlFlow::Break(())) {
                return;
            }
            if !self.audience.is_empty() && (flow.is_none() || self.lease.has_run_out()) {
                let scope = &self.scope;
                tracing::warn!(?scope, limit = "max-staleness", "subscriptions are ended");
                self.audience.dismiss(|_| true);
                self.sweep().await;
            }
        }
    }

    /// Waits for something to do, and does it.
    async fn step(&mut self) -> ControlFlow<()> {
        let has_audience = !self.audience.is_empty();
        let has_work = !self.joins.is_empty() || has_audience && self.failing.is_some();
        let is_sweep = tokio::select! {
            biased;
            () = sleep_until(self.next_sweep) => true,
            () = self.lease.renewed(), if has_audience => false,
            () = std::future::ready(()), if has_work => false,
            () = self.source.wait(), if has_audience => false,
            join = self.queue.recv() => {
                self.joins.push(join.map_or(ControlFlow::Break(()), ControlFlow::Continue)?);
                false
            }
        };
        if is_sweep {
            self.sweep().await;
            self.send_heartbeats().await;
        } else {
            self.joins
                .extend(std::iter::from_fn(|| self.queue.try_recv().ok()));
        }
        let is_replaced = |join: &Join| join.source.is_open() && !join.source.is_same(&self.source);
        let has_ended = !self.source.is_open() || self.joins.iter().any(is_replaced);
        if has_ended || self.joins.is_empty() && self.tracker.lock().await.is_idle() {
            return ControlFlow::Break(());
        }
        if !is_sweep {
            let mut joins = std::mem::take(&mut self.joins);
            joins.retain(|join| join.source.is_same(&self.source));
            if let Err(problem) = self.round(&mut joins).await {
                if !self.source.is_open() {
                    return ControlFlow::Break(());
                }
                let scope = &self.scope;
                tracing::warn!(?scope, %problem, "subscribers cannot be kept current");
                for join in joins {
                    // The subscriber may have left.
                    let _ = join.reply.send(Err(problem.clone()));
                }
                self.recover(problem.is_outage()).await;
            }
        }
        ControlFlow::Continue(())
    }

    async fn round(&mut self, joins: &mut Vec<Join>) -> Result<()> {
        // A confirmation covers only the changes that are taken after it.
        joins
            .iter()
            .for_each(|join| self.lease.receive(join.confirmed));
        let mut round = self.begin(joins).await?;
        for tries in 0.. {
            let asks_all = tries >= MAX_TRIES;
            let size = round.open.len() * WORK_PER_DOCUMENT;
            let plan = move |tracker: &mut _, round: &mut Round| round.plan(tracker, asks_all);
            let set;
            (set, round) = self.work(size, round, plan).await?;
            if round.open.is_empty() {
                break;
            }
            let names = round.open.iter().cloned().collect();
            let outcomes = self.source.ask(names, set.clone()).await?;
            let take_in = move |tracker: &mut _, round: &mut Round| {
                round.take_in(tracker, &set.queries, outcomes)
            };
            ((), round) = self.work(usize::MAX, round, take_in).await?;
        }
        self.pending.clear();
        self.failing = None;
        self.lease.honour();
        if !joins.is_empty() && !self.lease.has_run_out() {
            self.admit(std::mem::take(joins), round).await?;
        }
        Ok(())
    }

    /// Finds the documents that must be looked at, and takes in the first answers of `joins`.
    async fn begin(&mut self, joins: &mut [Join]) -> Result<Round> {
        let has_audience = !self.audience.is_empty();
        if !has_audience {
            // Those who join bring the answers of every document.
            self.source.skip_changes();
            self.pending.clear();
        }
        let sources = joins.iter_mut().map(|join| &mut join.source);
        for source in sources.chain([&mut self.source]) {
            let mut changed = source.take_changed()?;
            self.pending.append(&mut changed.names);
            if changed.has_gap {
                self.pending
                    .extend(self.tracker.lock().await.names().cloned());
            }
        }
        let first_answers =
            |join: &mut Join| (join.queries.clone(), std::mem::take(&mut join.found));
        let joining = joins.iter_mut().map(first_answers).collect();
        let round = Round::new(self.source.clone(), self.pending.clone(), joining);
        if joins.is_empty() {
            return Ok(round);
        }
        let adopt = move |tracker: &mut _, round: &mut Round| round.adopt(tracker, has_audience);
        Ok(self.work(usize::MAX, round, adopt).await?.1)
    }

    async fn admit(&mut self, joins: Vec<Join>, round: Round) -> Result<()> {
        let last_ids: Vec<_> = joins.iter().map(|join| join.last_id.clone()).collect();
        let admit = move |tracker: &mut _, round: &mut Round| round.admit(tracker, &last_ids);
        let (starts, _) = self.work(usize::MAX, round, admit).await?;
        for (join, start) in joins.into_iter().zip(starts) {
            let Some(start) = start else { continue };
            let inbox = self.audience.add(join.queries, join.pins, join.cut_off);
            // The subscriber may have left.
            let _ = join.reply.send(Ok(Admitted { start, inbox }));
        }
        Ok(())
    }

    /// Does one part of a round, which is like work on `size` bytes, and sends its events on.
    async fn work<T: Send + 'static>(
        &mut self,
        size: usize,
        mut round: Round,
        part: impl FnOnce(&mut Tracker, &mut Round) -> T + Send + 'static,
    ) -> Result<(T, Round)> {
        let mut tracker = self.tracker.clone().lock_owned().await;
        let work = move || Ok((part(&mut tracker, &mut round), tracker.take_frames(), round));
        // If the work fails, some events may be lost. No stream may go on after that.
        let outcome = body::sized(size, work).await;
        let (result, frames, round) = outcome.inspect_err(|_| self.audience.dismiss(|_| true))?;
        self.send(frames);
        Ok((result, round))
    }

    fn send(&mut self, frames: Vec<(Queries, Bytes)>) {
        // Where memory is short, those who are behind at all give way.
        let max_backlog = if self.service.memory().is_over() {
            0
        } else {
            self.service.limits().max_subscriber_backlog.as_u64() as usize
        };
        for (queries, frame) in frames {
            self.audience.send(&queries, &frame, max_backlog);
        }
    }

    /// After a round has failed, ends the subscriptions that cannot go on, and waits a little.
    async fn recover(&mut self, is_outage: bool) {
        let failing = self
            .failing
            .get_or_insert_with(|| (Instant::now(), Backoff::default()));
        let (since, delay) = (failing.0, failing.1.next_delay());
        if since.elapsed() > *self.service.limits().max_wait {
            self.audience.dismiss(|_| true);
        } else if !is_outage {
            self.dismiss_failing().await;
        }
        self.sweep().await;
        if !self.audience.is_empty() {
            sleep(delay).await;
        }
    }

    /// Ends the subscriptions to each query that now fails even alone.
    async fn dismiss_failing(&mut self) {
        let queries = self.audience.queries().flat_map(|queries| queries.iter());
        for query in queries.cloned().collect::<AHashSet<Query>>() {
            let set = QuerySet {
                queries: vec![query.clone()],
                ..QuerySet::default()
            };
            let outcome = self.source.ask(self.pending.iter().cloned().collect(), set);
            if outcome.await.is_err_and(|problem| !problem.is_outage()) {
                self.audience.dismiss(|queries| queries.contains(&query));
            }
        }
    }

    async fn sweep(&mut self) {
        let mut tracker = self.tracker.lock().await;
        self.next_sweep = Instant::now() + SWEEP;
        self.audience.sweep();
        let max_absence = *self.service.limits().max_absence;
        tracker.sweep(
            |queries| self.audience.has(queries),
            Instant::now(),
            max_absence,
        );
        if self.audience.is_empty() {
            self.lease.pause();
            self.failing = None;
        }
    }

    async fn send_heartbeats(&mut self) {
        if Instant::now() < self.next_heartbeat {
            return;
        }
        self.next_heartbeat = Instant::now() + HEARTBEAT;
        let tracker = self.tracker.clone().lock_owned().await;
        let beat = |queries: &Queries| Some((queries.clone(), tracker.heartbeat(queries)?));
        let frames = self.audience.quiet().filter_map(beat).collect();
        self.send(frames);
    }
}
