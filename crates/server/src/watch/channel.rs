//! The task that follows one document's feed for its subscribers.

use std::sync::Arc;
use std::time::Duration;

use ahash::{AHashMap, AHashSet};
use minview_views::Query;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, MissedTickBehavior};

use minview_protocol::client::Backoff;
use minview_protocol::{DocumentName, Problem, Result, Stamp, blocking};

use super::audience::{Audience, Join};
use crate::{Answers, Feed, QuerySet, Service};

const HEARTBEAT: Duration = Duration::from_secs(10);
const SWEEP: Duration = Duration::from_secs(1);
/// After this many replies that came too late to be complete, every watched query is asked at once.
const MAX_TRIES: usize = 3;

pub(super) struct Channel {
    service: Arc<dyn Service>,
    name: DocumentName,
    feed: Arc<Feed>,
}

impl Channel {
    pub(super) fn new(service: Arc<dyn Service>, name: DocumentName, feed: Arc<Feed>) -> Self {
        Self {
            service,
            name,
            feed,
        }
    }

    /// Runs until the feed ends, or nobody has been subscribed for a long time.
    pub(super) async fn run(self, mut queue: UnboundedReceiver<Join>) -> Result<()> {
        let limits = self.service.limits();
        let mut audience = Audience::new(
            self.feed.head(),
            self.service.memory(),
            limits.max_subscriber_backlog.as_u64() as usize,
        );
        // The events up to here have marked their topics.
        let mut marked = audience.stamp;
        let mut joins = Vec::new();
        let mut sweeps = tokio::time::interval_at(Instant::now() + SWEEP, SWEEP);
        let mut last_heartbeat = Instant::now();
        sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut backoff = Backoff::default();
        let mut failing_since = None::<Instant>;
        loop {
            let seen = audience.stamp;
            tokio::select! {
                head = self.feed.wait(move |head| head != seen) => { head?; }
                count = queue.recv_many(&mut joins, usize::MAX) => if count == 0 { return Ok(()) },
                _ = sweeps.tick() => {
                    audience.sweep(*limits.max_absence);
                    if audience.topics.is_empty() {
                        // A join that is queued by now is served, and later ones start another
                        // task.
                        queue.close();
                    }
                    if last_heartbeat.elapsed() < HEARTBEAT {
                        continue;
                    }
                }
            }
            for query in joins.iter().flat_map(|join| &join.queries) {
                audience
                    .topic(query)
                    .pin
                    .get_or_insert_with(|| self.service.pin(&self.name, query));
            }
            let joins = std::mem::take(&mut joins);
            match self.ask(&mut audience, &mut marked, &joins).await {
                Ok((stamp, answers)) => {
                    let feed = self.feed.clone();
                    audience = blocking(move || {
                        audience.advance(stamp, &answers, joins, &feed);
                        Ok(audience)
                    })
                    .await?;
                    backoff = Backoff::default();
                    failing_since = None;
                    if last_heartbeat.elapsed() >= HEARTBEAT {
                        audience.send_heartbeats();
                        last_heartbeat = Instant::now();
                    }
                }
                Err(problem) => {
                    tracing::warn!(document = %self.name, %problem, "subscribers cannot be kept current");
                    joins
                        .into_iter()
                        .for_each(|join| _ = join.reply.send(Err(problem.clone())));
                    if !problem.is_outage() {
                        self.dismiss_failing(&mut audience).await;
                    } else if failing_since.get_or_insert_with(Instant::now).elapsed()
                        > *limits.max_wait
                    {
                        // An open stream says that its answers are current.
                        audience.dismiss(|_| true);
                    }
                    audience.sweep(*limits.max_absence);
                    tokio::time::sleep(backoff.next_delay()).await;
                }
            }
        }
    }

    /// The answers, at one version, of the queries that may have changed up to it and of those that
    /// join.
    async fn ask(
        &self,
        audience: &mut Audience,
        marked: &mut Stamp,
        joins: &[Join],
    ) -> Result<(Stamp, AHashMap<Query, minview_xpath::Answer>)> {
        for tries in 0.. {
            self.mark(audience, marked, self.feed.head());
            let asks_all = tries >= MAX_TRIES || audience.has_jumped;
            let wanted: AHashSet<&Query> = audience
                .wanted(asks_all)
                .chain(joins.iter().flat_map(|join| &join.queries))
                .collect();
            let queries: Vec<Query> = wanted.into_iter().cloned().collect();
            let Answers { stamp, answers, .. } = self.query(queries.clone(), Some(*marked)).await?;
            let arrival = self
                .feed
                .wait(|head| head.epoch != stamp.epoch || head.version >= stamp.version);
            self.service
                .limits()
                .wait(|| format!("version {}", stamp.version), arrival)
                .await?;
            self.mark(audience, marked, stamp);
            let answers: AHashMap<_, _> = queries.into_iter().zip(answers).collect();
            if audience
                .wanted(audience.has_jumped)
                .all(|query| answers.contains_key(query))
            {
                return Ok((stamp, answers));
            }
        }
        Err(Problem::internal("the answers never settled"))
    }

    fn mark(&self, audience: &mut Audience, marked: &mut Stamp, until: Stamp) {
        let events = self.feed.since(*marked).filter(|_| {
            self.feed.stamp_of(until.version) == Some(until) && until.version >= marked.version
        });
        match events {
            Some(events) => audience.mark(
                &events[..events.partition_point(|event| event.stamp.version <= until.version)],
            ),
            None if until == *marked => {}
            None => audience.lose_track(until),
        }
        *marked = until;
    }

    async fn query(&self, queries: Vec<Query>, at: Option<Stamp>) -> Result<Answers> {
        let answers = self
            .service
            .query(
                &self.name,
                QuerySet {
                    queries,
                    at,
                    ..QuerySet::default()
                },
            )
            .await?;
        if answers.is_stale() {
            Err(Problem::upstream("the origin has failed"))
        } else {
            Ok(answers)
        }
    }

    /// Ends the subscriptions to each query that now fails even alone.
    async fn dismiss_failing(&self, audience: &mut Audience) {
        for query in audience.wanted(false).cloned().collect::<Vec<_>>() {
            if self
                .query(vec![query.clone()], None)
                .await
                .is_err_and(|problem| !problem.is_outage())
            {
                audience.dismiss(|queries| queries.contains(&query));
            }
        }
    }
}
