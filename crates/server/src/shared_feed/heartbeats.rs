//! When a feed sends a heartbeat, and as of when that says it is current.
//!
//! A proxy may have to ask its own origin first. The feed goes on sending changes meanwhile. If the
//! origin has failed, no heartbeat is sent and the feed ends.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use minview_protocol::{Problem, ProblemKind, Result};
use tokio::time::{Instant, Interval, MissedTickBehavior};

use super::MAX_WAITING_REQUESTS;
use super::coverage::{Coverage, Prepared};
use crate::{Confirmed, Scope, Service};

/// How many documents a proxy asks its own origin about at once.
pub(super) const AT_ONCE: usize = 64;

/// The heartbeats that a reader has asked for.
pub(crate) struct Schedule {
    pub(crate) ticks: Interval,
    /// How old a proxy's own knowledge may be at each.
    pub(crate) max_age: Duration,
}

pub(super) struct Heartbeats {
    service: Arc<dyn Service>,
    schedule: Schedule,
    /// Requests for a heartbeat that came after the one under way had begun.
    asked: Vec<Prepared>,
    under_way: Option<UnderWay>,
}

struct UnderWay {
    confirmation: BoxFuture<'static, Result<(Instant, Option<Instant>)>>,
    /// The requests that it answers.
    requests: Vec<Prepared>,
    /// As of when the documents are current that were covered after it had begun.
    newcomers: Option<Instant>,
}

impl Schedule {
    pub(crate) fn every(milliseconds: u64) -> Self {
        let period = Duration::from_millis(milliseconds.clamp(20, 60_000));
        let mut ticks = tokio::time::interval(period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self {
            ticks,
            // With a little more than the period, a proxy whose own feed beats as often as this
            // one need not ask.
            max_age: period + period / 8,
        }
    }

    /// Brings the next heartbeat forward to when a proxy must confirm its knowledge again. That is
    /// how an origin with no feed comes to be asked once in each `--ttl`.
    pub(crate) fn renew_by(&mut self, time: Option<Instant>) {
        if let Some(time) = time.filter(|time| *time < Instant::now() + self.ticks.period()) {
            self.ticks.reset_at(time);
        }
    }
}

impl Heartbeats {
    pub(super) fn new(service: Arc<dyn Service>, schedule: Schedule) -> Self {
        Self {
            service,
            schedule,
            asked: Vec::new(),
            under_way: None,
        }
    }

    /// Makes the next heartbeat come as soon as it can.
    pub(super) fn ask(&mut self, request: Prepared) -> Result<()> {
        if self.asked.len() >= MAX_WAITING_REQUESTS {
            return Err(Problem::busy("too many requests wait for a heartbeat"));
        }
        self.asked.push(request);
        Ok(())
    }

    /// Notes that the feed now covers more documents, which are current as of this time.
    pub(super) fn note_coverage(&mut self, as_of: Instant) {
        if let Some(UnderWay { newcomers, .. }) = &mut self.under_way {
            *newcomers = Some(newcomers.map_or(as_of, |others| others.min(as_of)));
        }
    }

    /// The time for the next heartbeat to name, and the requests to reply to after it. If this is
    /// cancelled, the next call goes on with the same heartbeat.
    pub(super) async fn next(&mut self, coverage: &Coverage) -> Result<(Instant, Vec<Prepared>)> {
        let beat = match &mut self.under_way {
            Some(beat) => beat,
            none => {
                if self.asked.is_empty() {
                    self.schedule.ticks.tick().await;
                }
                let requests = std::mem::take(&mut self.asked);
                let max_age = requests
                    .iter()
                    .filter_map(|prepared| prepared.request.max_age)
                    .map(Duration::from_millis)
                    .fold(self.schedule.max_age, Duration::min);
                let service = self.service.clone();
                none.insert(UnderWay {
                    confirmation: confirm_all(service, coverage.scopes(), Some(max_age)).boxed(),
                    requests,
                    newcomers: None,
                })
            }
        };
        let confirmed = (&mut beat.confirmation).await;
        let requests = std::mem::take(&mut beat.requests);
        let newcomers = beat.newcomers;
        self.under_way = None;
        let (as_of, renew_at) = confirmed?;
        self.schedule.renew_by(renew_at);
        Ok((newcomers.map_or(as_of, |other| other.min(as_of)), requests))
    }
}

/// The time as of which all `scopes` are current, and when the first must be confirmed again.
pub(super) async fn confirm_all(
    service: Arc<dyn Service>,
    scopes: Vec<Scope>,
    max_age: Option<Duration>,
) -> Result<(Instant, Option<Instant>)> {
    let started = Instant::now();
    let confirm = |scope: Scope| {
        let service = service.clone();
        async move {
            match service.confirm(&scope, max_age).await {
                // The feed has the event of its deletion.
                Err(problem) if problem.kind() == ProblemKind::NoDocument => Ok(None),
                outcome => outcome,
            }
        }
    };
    let all = stream::iter(scopes).map(confirm).buffer_unordered(AT_ONCE);
    let all: Vec<Option<Confirmed>> = all.try_collect().await?;
    let all = || all.iter().flatten();
    let as_of = all().map(|one| one.as_of).fold(started, Instant::min);
    Ok((as_of, all().map(|one| one.renew_at).min()))
}
