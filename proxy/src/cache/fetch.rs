//! Getting the answers to some queries: plan, fetch what is missing, rebuild, learn.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use ahash::AHashMap;
use minview_adapters::Planning;
use minview_protocol::client::LinkBytes;
use minview_protocol::wire::Outcome;
use minview_protocol::{Caller, Problem, ProblemKind, Result, Stamp, blocking};
use minview_server::{Answers, FamilyReport, Report};
use minview_views::{Cache, CachePlan, Miss, Query, Rebuilt, Source, Supply, Unanswered};
use minview_xml::Document;
use minview_xpath::Answer;

use super::views::{Demands, Planned, Views};
use super::widening::{self, Fetched};

/// How often a fetch is tried at the cache's version, before it gives up the cache to get any one
/// version.
const TRIES: usize = 3;
/// How long the feed gets to move on between two tries.
const RETRY_DELAY: Duration = Duration::from_millis(200);

/// Where an answer came from, and one word for why the origin was asked.
type Provenance = (Outcome, Option<&'static str>);

/// The answers to the queries of one plan.
pub(super) struct AnswerSet {
    pub(super) stamp: Stamp,
    answers: AHashMap<Query, (Answer, Provenance)>,
    document: Option<Arc<Document>>,
    pub(super) origin_bytes: LinkBytes,
    /// What the origin was asked for them.
    pub(super) fetched: Fetched,
    pub(super) family: Option<FamilyReport>,
}

/// Whom a fetch is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    /// Clients, so its cost is paid towards the wide views of their queries.
    Miss,
    /// A family that has paid for it.
    Purchase,
}

pub(super) enum Lookup {
    Answered(AnswerSet),
    Missed(Planned),
}

#[derive(Clone)]
pub(super) struct Fetcher {
    pub(super) views: Arc<Views>,
}

impl Fetcher {
    /// The answers if the cache has them, or else a plan.
    pub(super) async fn look_up(&self, queries: Arc<[Query]>, demands: Demands) -> Result<Lookup> {
        if queries.is_empty() {
            return Ok(Lookup::Answered(AnswerSet {
                stamp: self.views.feed.head(),
                answers: AHashMap::new(),
                document: None,
                origin_bytes: LinkBytes::default(),
                fetched: Vec::new(),
                family: None,
            }));
        }
        let fetcher = self.clone();
        let look_up = move |stop: &_| {
            let planned = fetcher.views.plan(&queries, demands);
            if planned.plan.wanted().next().is_some() {
                return Ok(Lookup::Missed(planned));
            }
            fetcher
                .rebuild(
                    &queries,
                    planned.plan,
                    planned.stamp,
                    Supply::default(),
                    stop,
                )
                .map(Lookup::Answered)
        };
        self.views.context.config.limits.evaluate(look_up).await
    }

    /// Gets from the origin what the cache lacks. `planned` is a plan for `queries` that is still
    /// of use.
    pub(super) async fn fetch(
        &self,
        queries: Arc<[Query]>,
        demands: Demands,
        planned: Option<Planned>,
    ) -> Result<AnswerSet> {
        let Views { name, context, .. } = &*self.views;
        let has_waited = context.widening.wait_for_arrival(name).await;
        let planned =
            planned.filter(|planned| !has_waited && !self.views.has_learned_since(planned));
        self.fetch_for(Cause::Miss, queries, demands, planned).await
    }

    /// Fetches a wide view, and returns the bytes that it cost. No miss waits for it as a batch.
    pub(super) async fn buy(&self, view: &Query) -> Result<u64> {
        let fetch = self.fetch_for(
            Cause::Purchase,
            [view.clone()].into(),
            Demands::default(),
            None,
        );
        Ok(fetch.await?.origin_bytes.on_link)
    }

    async fn fetch_for(
        &self,
        cause: Cause,
        queries: Arc<[Query]>,
        demands: Demands,
        mut planned: Option<Planned>,
    ) -> Result<AnswerSet> {
        for _ in 0..TRIES {
            let Planned { plan, stamp, .. } = match planned.take() {
                Some(planned) => planned,
                None => match self.look_up(queries.clone(), demands).await? {
                    Lookup::Answered(answered) => return Ok(answered),
                    Lookup::Missed(planned) => planned,
                },
            };
            match self
                .carry_out(cause, queries.clone(), plan, demands, Some(stamp))
                .await
            {
                Err(problem) if problem.kind() == ProblemKind::Conflict => {
                    self.views.context.connection.retry_now.notify_waiters()
                }
                outcome => return outcome,
            }
            // The feed may be stuck, so the next try does not depend on it.
            let _ =
                tokio::time::timeout(RETRY_DELAY, self.views.feed.wait(|head| head != stamp)).await;
        }
        let fetcher = self.clone();
        let all = queries.clone();
        let plan =
            blocking(move || Ok(fetcher.views.plan_on(&Cache::default(), &all, demands))).await?;
        self.carry_out(cause, queries, plan, demands, None).await
    }

    async fn carry_out(
        &self,
        cause: Cause,
        queries: Arc<[Query]>,
        mut plan: CachePlan,
        demands: Demands,
        at: Option<Stamp>,
    ) -> Result<AnswerSet> {
        let Views {
            name,
            context,
            feed,
            ..
        } = &*self.views;
        let views = self.views.clone();
        let plan = blocking(move || {
            views.add_base(&mut plan);
            Ok(Arc::new(plan))
        })
        .await?;
        let before = feed.head();
        let fetch = context.origin.views.fetch(name, &plan, demands.order, at);
        let (supplied, origin_bytes) = Caller::current().metered(fetch).await;
        let (stamp, supply) = supplied?;
        if at.is_none() {
            // No later read may be at an earlier version.
            context
                .connection
                .reach(feed, before, stamp, &context.config.limits)
                .await?;
        }
        let plan =
            Arc::into_inner(plan).ok_or_else(|| Problem::internal("the plan is still in use"))?;
        let fetcher = self.clone();
        let finish = move |stop: &_| {
            let mut answered = fetcher.rebuild(&queries, plan, stamp, supply, stop)?;
            answered.origin_bytes = origin_bytes;
            if cause == Cause::Miss {
                let fetched = std::mem::take(&mut answered.fetched);
                answered.family = widening::pay_for_one(&fetcher, fetched, origin_bytes.on_link)
                    .or(answered.family);
            }
            Ok(answered)
        };
        context.config.limits.evaluate(finish).await
    }

    pub(super) fn rebuild(
        &self,
        queries: &[Query],
        plan: CachePlan,
        stamp: Stamp,
        supply: Supply,
        stop: &AtomicBool,
    ) -> Result<AnswerSet> {
        let was_fetched = plan.wanted().next().is_some();
        let reuses = plan.reuses(&supply);
        let asks_simple_paths = self.views.context.origin.views.planning() == Planning::SimplePaths;
        let provenance = |source| match outcome_of(&source, reuses) {
            (outcome, _) if asks_simple_paths && outcome >= Outcome::Partial => {
                (outcome, Some("simple-paths"))
            }
            provenance => provenance,
        };
        let provenances: Vec<Provenance> = plan.sources().map(provenance).collect();
        let Rebuilt {
            answers,
            excerpt,
            learned,
            fetched,
        } = plan.rebuild(supply, Some(stop)).map_err(unanswered)?;
        let is_news = learned.queries().next().is_some();
        let widened = is_news.then(|| self.views.learn(learned, stamp, was_fetched, queries));
        let answers = queries
            .iter()
            .cloned()
            .zip(answers.into_iter().zip(provenances))
            .collect();
        Ok(AnswerSet {
            stamp,
            answers,
            document: excerpt,
            origin_bytes: LinkBytes::default(),
            fetched,
            family: widened.flatten().map(FamilyReport::Widened),
        })
    }
}

/// `reuses` is whether the fetch left out subtrees that were held.
pub(crate) fn outcome_of(source: &Source, reuses: bool) -> Provenance {
    let fetched = if reuses {
        Outcome::Partial
    } else {
        Outcome::Miss
    };
    match source {
        Source::Cached => (Outcome::Hit, None),
        Source::Views { awaits: false, .. } => (Outcome::Views, None),
        Source::Views { awaits: true, .. } => (fetched, None),
        Source::Refresh(_) => (Outcome::Partial, Some("changed")),
        Source::Origin(Miss::Cold) => (fetched, Some("cold")),
        Source::Origin(Miss::Uncovered(_)) => (fetched, Some("uncovered")),
        Source::Origin(Miss::OutsideCopies) => (fetched, Some("outside-copies")),
        Source::Origin(Miss::Unbounded) => (fetched, Some("unbounded")),
        Source::Origin(Miss::Identifiers) => (fetched, Some("identifiers")),
    }
}

impl AnswerSet {
    pub(super) fn answers_to(&self, queries: &[Query], is_stale: bool) -> Answers {
        let (answers, provenances): (Vec<Answer>, Vec<Provenance>) = queries
            .iter()
            .filter_map(|query| self.answers.get(query))
            .cloned()
            .unzip();
        let outcomes = provenances.iter().map(|(outcome, _)| *outcome);
        let outcome = match (
            outcomes.clone().min(),
            outcomes.max().unwrap_or(Outcome::Hit),
        ) {
            (Some(best), Outcome::Miss) if best != Outcome::Miss => Outcome::Partial,
            (_, worst) => worst,
        };
        let reason = provenances.iter().find_map(|(_, reason)| *reason);
        let origin_bytes = if outcome >= Outcome::Partial {
            self.origin_bytes
        } else {
            LinkBytes::default()
        };
        Answers {
            stamp: self.stamp,
            answers,
            document: self.document.clone(),
            report: Some(Report {
                outcome,
                reason,
                origin_bytes,
                is_stale,
                family: self.family,
            }),
        }
    }
}

pub(crate) fn unanswered(error: Unanswered) -> Problem {
    match error {
        Unanswered::Stopped(stopped) => stopped.into(),
        Unanswered::Garbled(garbled) => {
            Problem::upstream(format!("the origin's reply is garbled: {garbled}"))
        }
    }
}
