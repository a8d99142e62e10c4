//! Answering a query set: plan, fetch what is missing, rebuild, learn.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use ahash::AHashMap;
use minview_protocol::service::{Answers, QuerySet, Report};
use minview_protocol::wire::Outcome;
use minview_protocol::{Caller, Problem, Result, Stamp, blocking};
use minview_views::{Cache, Miss, Order, Plan, Query, Rebuilt, Source, Supply, Unanswered};
use minview_xml::Document;
use minview_xpath::Answer;

use super::{Planned, Site};
use crate::origin::Planning;

/// How often a fetch is tried at the cache's version, before it gives up the cache to get any one version.
const TRIES: usize = 3;
/// How long the feed gets to move on between two tries.
const RETRY_DELAY: Duration = Duration::from_millis(200);

/// Where an answer came from, and one word for why the origin was asked.
type Provenance = (Outcome, Option<&'static str>);

/// The answers to the queries of one plan.
pub(super) struct Landed {
    stamp: Stamp,
    answers: AHashMap<Query, (Answer, Provenance)>,
    document: Option<Arc<Document>>,
    origin_bytes: u64,
}

enum Lookup {
    Answered(Landed),
    Missed(Planned),
}

impl Site {
    pub(crate) async fn answer(self: &Arc<Self>, set: &QuerySet) -> Result<Answers> {
        let outage = match self.catch_up(set).await {
            Err(problem) if problem.is_outage() && self.shared.config.stale_if_error && self.may_be_stale_for(set) => {
                Some(problem)
            }
            outcome => outcome.map(|()| None)?,
        };
        let (queries, order): (Arc<[Query]>, _) = (set.queries.as_slice().into(), set.order);
        let mut may_share = true;
        loop {
            let planned = match self.look_up(queries.clone(), order).await? {
                Lookup::Answered(landed) => return Ok(landed.answers_to(&queries, outage.is_some())),
                Lookup::Missed(planned) => outage.clone().map_or(Ok(planned), Err)?,
            };
            if !may_share {
                return Ok(self.fetch(queries.clone(), order, Some(planned)).await?.answers_to(&queries, false));
            }
            let needed = planned.stamp;
            let (landing, is_shared) = self.board(&queries, order, planned);
            match landing.await {
                Ok(landed) if !is_shared || landed.stamp == needed || self.has_in_order(needed, landed.stamp) => {
                    return Ok(landed.answers_to(&queries, false));
                }
                // The flight left before a version that this set must see. Its views are cached now.
                Ok(_) => {}
                // It may be the fault of another rider's query.
                Err(problem) if is_shared && (!problem.is_outage() || problem.limit.is_some()) => may_share = false,
                Err(problem) => return Err(problem),
            }
        }
    }

    fn has_in_order(&self, earlier: Stamp, later: Stamp) -> bool {
        self.feed.since(earlier).is_some_and(|events| events.iter().any(|event| event.stamp == later))
    }

    async fn look_up(self: &Arc<Self>, queries: Arc<[Query]>, order: Order) -> Result<Lookup> {
        if queries.is_empty() {
            return Ok(Lookup::Answered(Landed {
                stamp: self.feed.head(),
                answers: AHashMap::new(),
                document: None,
                origin_bytes: 0,
            }));
        }
        let site = self.clone();
        let look_up = move |stop: &_| {
            let planned = site.plan(&queries, order);
            if planned.plan.wanted().next().is_some() {
                return Ok(Lookup::Missed(planned));
            }
            site.land(&queries, planned.plan, planned.stamp, Supply::default(), stop).map(Lookup::Answered)
        };
        self.shared.config.limits.evaluate(look_up).await
    }

    /// Gets from the origin what the cache lacks. `planned` is a plan for `queries` that is still of use.
    pub(super) async fn fetch(
        self: &Arc<Self>,
        queries: Arc<[Query]>,
        order: Order,
        mut planned: Option<Planned>,
    ) -> Result<Landed> {
        let fetch = async {
            for _ in 0..TRIES {
                let Planned { plan, stamp, .. } = match planned.take() {
                    Some(planned) => planned,
                    None => match self.look_up(queries.clone(), order).await? {
                        Lookup::Answered(landed) => return Ok(landed),
                        Lookup::Missed(planned) => planned,
                    },
                };
                match self.carry_out(queries.clone(), plan, order, Some(stamp)).await {
                    Err(problem) if problem.status == 409 => self.hurry.notify_waiters(),
                    outcome => return outcome,
                }
                let _may_be_stuck = tokio::time::timeout(RETRY_DELAY, self.feed.wait(|head| head != stamp)).await;
            }
            let (site, all) = (self.clone(), queries.clone());
            let plan = blocking(move || Ok(site.plan_on(&Cache::default(), &all, order))).await?;
            self.carry_out(queries.clone(), plan, order, None).await
        };
        let (landed, origin_bytes) = Caller::current().metered(fetch).await;
        Ok(Landed { origin_bytes, ..landed? })
    }

    async fn carry_out(
        self: &Arc<Self>,
        queries: Arc<[Query]>,
        plan: Plan,
        order: Order,
        at: Option<Stamp>,
    ) -> Result<Landed> {
        let (plan, before, site) = (Arc::new(plan), self.feed.head(), self.clone());
        let (stamp, supply) = self.shared.origin.fetch(&self.name, &plan, order, at).await?;
        if at.is_none() {
            // No later read may be at an earlier version.
            self.reach(stamp, before).await?;
        }
        let plan = Arc::into_inner(plan).ok_or_else(|| Problem::internal("the plan is still in use"))?;
        self.shared.config.limits.evaluate(move |stop| site.land(&queries, plan, stamp, supply, stop)).await
    }

    fn land(&self, queries: &[Query], plan: Plan, stamp: Stamp, supply: Supply, stop: &AtomicBool) -> Result<Landed> {
        let (was_fetched, reuses) = (plan.wanted().next().is_some(), plan.reuses(&supply));
        let asks_simple_paths = self.shared.origin.planning() == Planning::SimplePaths;
        let provenance = |source| match outcome_of(&source, reuses) {
            (outcome, _) if asks_simple_paths && outcome >= Outcome::Partial => (outcome, Some("simple-paths")),
            provenance => provenance,
        };
        let provenances: Vec<Provenance> = plan.sources().map(provenance).collect();
        let Rebuilt { answers, excerpt, learned } = plan.rebuild(supply, Some(stop)).map_err(|error| match error {
            Unanswered::Stopped(stopped) => stopped.into(),
            Unanswered::Garbled(garbled) => Problem::upstream(format!("the origin's reply is garbled: {garbled}")),
        })?;
        if learned.queries().next().is_some() {
            self.learn(learned, stamp, was_fetched);
        }
        let answers = queries.iter().cloned().zip(answers.into_iter().zip(provenances)).collect();
        Ok(Landed { stamp, answers, document: excerpt, origin_bytes: 0 })
    }
}

/// `reuses` is whether the fetch left out subtrees that were held.
pub(crate) fn outcome_of(source: &Source, reuses: bool) -> Provenance {
    let fetched = if reuses { Outcome::Partial } else { Outcome::Miss };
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

impl Landed {
    fn answers_to(&self, queries: &[Query], is_stale: bool) -> Answers {
        let (answers, provenances): (Vec<Answer>, Vec<Provenance>) =
            queries.iter().filter_map(|query| self.answers.get(query)).cloned().unzip();
        let outcomes = provenances.iter().map(|(outcome, _)| *outcome);
        let outcome = match (outcomes.clone().min(), outcomes.max().unwrap_or(Outcome::Hit)) {
            (Some(best), Outcome::Miss) if best != Outcome::Miss => Outcome::Partial,
            (_, worst) => worst,
        };
        let reason = provenances.iter().find_map(|(_, reason)| *reason);
        let origin_bytes = if outcome >= Outcome::Partial { self.origin_bytes } else { 0 };
        Answers {
            stamp: self.stamp,
            answers,
            document: self.document.clone(),
            report: Some(Report { outcome, reason, origin_bytes, is_stale }),
        }
    }
}
