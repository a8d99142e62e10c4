//! Answering one query set for many documents, with one fetch for all that they lack.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use futures_util::future::join_all;
use minview_adapters::Wanted;
use minview_protocol::client::LinkBytes;
use minview_protocol::{Caller, ProblemKind, Result, Stamp};
use minview_server::{Answers, QuerySet};
use minview_views::{CachePlan, Supply};
use tokio_util::sync::CancellationToken;

use super::DocumentCache;
use super::batches::{Claim, PATIENCE};
use super::views::ColdPlans;
use crate::context::Context;

/// What has become of one document so far.
enum Step {
    Done(Result<Answers>),
    Fetch(Wanted),
    /// Another fetch may bring what it lacks.
    Wait(CancellationToken),
    Alone,
}

struct Work {
    documents: Vec<(Option<Arc<DocumentCache>>, Step)>,
    set: QuerySet,
}

/// The answers of each document as it is now. One that gets `None` must be asked alone.
pub(crate) async fn answer_each(
    context: &Context,
    documents: Vec<Option<Arc<DocumentCache>>>,
    set: QuerySet,
) -> Result<Vec<Option<Result<Answers>>>> {
    let limits = &context.config.limits;
    let documents = documents
        .into_iter()
        .map(|document| (document, Step::Alone))
        .collect();
    let mut work = Work { documents, set };
    for _ in 0..2 {
        let claim;
        (claim, work) = limits
            .evaluate(move |stop| Ok((work.plan(stop), work)))
            .await?;
        let wanted = work.wanted();
        if !wanted.is_empty() {
            let fetch = context.origin.views.fetch_each(wanted);
            let (supplies, bytes) = Caller::current().metered(fetch).await;
            let supplies = supplies?;
            work = limits
                .evaluate(move |stop| Ok(work.rebuild(supplies, bytes, stop)))
                .await?;
        }
        drop(claim);
        let waits = work.documents.iter().filter_map(|(_, step)| match step {
            Step::Wait(over) => Some(over.cancelled()),
            _ => None,
        });
        let waits: Vec<_> = waits.collect();
        if waits.is_empty() {
            break;
        }
        let _out_of_patience = tokio::time::timeout(PATIENCE, join_all(waits)).await;
    }
    let outcome = |(_, step)| match step {
        Step::Done(outcome) => Some(outcome),
        _ => None,
    };
    Ok(work.documents.into_iter().map(outcome).collect())
}

impl Work {
    fn plan(&mut self, stop: &AtomicBool) -> Claim {
        let QuerySet { queries, order, .. } = &self.set;
        let claim = Claim::new(queries, *order);
        let mut cold = ColdPlans::new();
        for (document, step) in &mut self.documents {
            let Some(document) = document.as_ref().filter(|_| !matches!(step, Step::Done(_)))
            else {
                continue;
            };
            let (plan, at) = document.views.plan_among_many(queries, *order, &mut cold);
            *step = if plan.wanted().next().is_none() {
                Step::Done(document.rebuild(
                    &self.set,
                    plan,
                    at,
                    Supply::default(),
                    LinkBytes::default(),
                    stop,
                ))
            } else if let Err(over) = document.batches.claim(&claim, queries) {
                Step::Wait(over)
            } else {
                Step::Fetch(Wanted {
                    name: document.views.name.clone(),
                    at,
                    plan,
                })
            };
        }
        claim
    }

    fn wanted(&self) -> Vec<Wanted> {
        let wanted = |(_, step): &(_, Step)| match step {
            Step::Fetch(wanted) => Some(wanted.clone()),
            _ => None,
        };
        self.documents.iter().filter_map(wanted).collect()
    }

    /// The first document reports the `bytes` that they all cost.
    fn rebuild(
        mut self,
        supplies: Vec<Option<Supply>>,
        mut bytes: LinkBytes,
        stop: &AtomicBool,
    ) -> Self {
        let fetched = self
            .documents
            .iter_mut()
            .filter(|(_, step)| matches!(step, Step::Fetch(_)));
        for ((document, step), supply) in fetched.zip(supplies) {
            if let (Step::Fetch(Wanted { at, plan, .. }), Some(document), Some(supply)) =
                (std::mem::replace(step, Step::Alone), document, supply)
            {
                let outcome = document.rebuild(
                    &self.set,
                    plan,
                    at,
                    supply,
                    std::mem::take(&mut bytes),
                    stop,
                );
                if !outcome
                    .as_ref()
                    .is_err_and(|problem| problem.kind() == ProblemKind::Upstream)
                {
                    *step = Step::Done(outcome);
                }
            }
        }
        self
    }
}

impl DocumentCache {
    fn rebuild(
        &self,
        set: &QuerySet,
        plan: Arc<CachePlan>,
        at: Stamp,
        supply: Supply,
        origin_bytes: LinkBytes,
        stop: &AtomicBool,
    ) -> Result<Answers> {
        let mut answered =
            self.fetcher
                .rebuild(&set.queries, Arc::unwrap_or_clone(plan), at, supply, stop)?;
        answered.origin_bytes = origin_bytes;
        Ok(answered.answers_to(&set.queries, false))
    }
}
