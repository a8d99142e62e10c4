//! Answering one query set for many documents, with one fetch for all that they lack.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ahash::AHashMap;
use futures_util::future::join_all;
use minview_adapters::Wanted;
use minview_protocol::client::LinkBytes;
use minview_protocol::{Caller, DocumentName, NamePattern, ProblemKind, Result, Stamp};
use minview_server::{Answers, QuerySet, Scope};
use minview_views::{CachePlan, Query, Supply};
use tokio_util::sync::CancellationToken;

use super::DocumentCache;
use super::batches::{Claim, PATIENCE};
use super::fetch::AnswerSet;
use super::views::{ColdPlans, Demands};
use super::widening;
use crate::context::Context;

/// Gives all documents of a pattern as the proxy has them now, in the order of their names.
type States<'a> = &'a (dyn Fn(&NamePattern) -> Vec<(DocumentName, Stamp)> + Sync);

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
    /// Whether it fetches a wide view. No miss waits for that, and it pays towards no other.
    is_purchase: bool,
}

/// The answers of each document as it is now. One that gets `None` must be asked alone.
pub(crate) async fn answer_each(
    context: &Context,
    documents: Vec<Option<Arc<DocumentCache>>>,
    set: QuerySet,
    states: States<'_>,
) -> Result<Vec<Option<Result<Answers>>>> {
    let documents = documents
        .into_iter()
        .map(|document| (document, Step::Alone))
        .collect();
    run(
        context,
        Work {
            documents,
            set,
            is_purchase: false,
        },
        Some(states),
    )
    .await
}

/// Fetches a wide view for each of `documents`, and returns the bytes that it cost.
pub(super) async fn buy(documents: Vec<Arc<DocumentCache>>, view: &Query) -> Result<u64> {
    let Some(context) = documents.first().map(|first| first.views.context.clone()) else {
        return Ok(0);
    };
    let work = Work {
        documents: documents
            .iter()
            .map(|document| (Some(document.clone()), Step::Alone))
            .collect(),
        set: QuerySet {
            queries: vec![view.shared_by(documents.len())],
            ..QuerySet::default()
        },
        is_purchase: true,
    };
    let mut bytes = 0;
    for (document, outcome) in documents.iter().zip(run(&context, work, None).await?) {
        bytes += match outcome {
            Some(answers) => answers?
                .report
                .map_or(0, |report| report.origin_bytes.on_link),
            None => document.fetcher.buy(view).await?,
        };
    }
    Ok(bytes)
}

async fn run(
    context: &Context,
    mut work: Work,
    states: Option<States<'_>>,
) -> Result<Vec<Option<Result<Answers>>>> {
    let limits = &context.config.limits;
    for _ in 0..2 {
        let claim;
        (claim, work) = limits
            .evaluate(move |stop| Ok((work.plan(stop), work)))
            .await?;
        let wanted = work.wanted();
        if !wanted.is_empty() {
            let origin = &*context.origin.views;
            let fetch = async {
                match work.set.pattern.as_ref().zip(states) {
                    Some((pattern, states)) => {
                        context
                            .surveys
                            .fetch_each(origin, pattern, || states(pattern), wanted)
                            .await
                    }
                    None => origin.fetch_each(wanted).await,
                }
            };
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
        // After this long it goes ahead without them.
        let _ = tokio::time::timeout(PATIENCE, join_all(waits)).await;
    }
    let outcome = |(_, step)| match step {
        Step::Done(outcome) => Some(outcome),
        _ => None,
    };
    Ok(work.documents.into_iter().map(outcome).collect())
}

impl Work {
    fn plan(&mut self, stop: &AtomicBool) -> Claim {
        let (queries, demands) = (&self.set.queries, Demands::of(&self.set));
        let claim = Claim::new(queries, demands);
        let mut cold = ColdPlans::new();
        for (document, step) in &mut self.documents {
            let Some(document) = document.as_ref().filter(|_| !matches!(step, Step::Done(_)))
            else {
                continue;
            };
            let (plan, at) = document.views.plan_among_many(queries, demands, &mut cold);
            *step = if plan.wanted().next().is_none() {
                let answered = document.rebuild(queries, plan, at, Supply::default(), stop);
                Step::Done(answered.map(|answered| answered.answers_to(queries, false)))
            } else if !self.is_purchase && document.views.may_recall(&plan) {
                Step::Alone
            } else if !self.is_purchase
                && let Err(over) = document.batches.claim(&claim, queries)
            {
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

    /// The first document reports the `bytes` that they all cost, and what those have paid towards.
    fn rebuild(
        mut self,
        supplies: Vec<Option<Supply>>,
        bytes: LinkBytes,
        stop: &AtomicBool,
    ) -> Self {
        let queries = &self.set.queries;
        let asked = self
            .documents
            .iter_mut()
            .filter(|(_, step)| matches!(step, Step::Fetch(_)));
        let mut answered = Vec::new();
        let mut fetched = AHashMap::<Query, u64>::new();
        for ((document, step), supply) in asked.zip(supplies) {
            let (Step::Fetch(Wanted { at, plan, .. }), Some(document), Some(supply)) =
                (std::mem::replace(step, Step::Alone), document, supply)
            else {
                continue;
            };
            match document.rebuild(queries, plan, at, supply, stop) {
                Ok(mut answers) => {
                    for (query, text) in answers.fetched.drain(..) {
                        *fetched.entry(query).or_default() += text;
                    }
                    answered.push((document.clone(), step, answers));
                }
                Err(problem) if problem.kind() == ProblemKind::Upstream => {}
                Err(problem) => *step = Step::Done(Err(problem)),
            }
        }
        let documents: Vec<_> = answered
            .iter()
            .map(|(document, ..)| document.clone())
            .collect();
        if let Some((.., first)) = answered.first_mut() {
            first.origin_bytes = bytes;
            let pattern = self
                .set
                .pattern
                .clone()
                .or_else(|| common_folder(&documents));
            if let Some(pattern) = pattern.filter(|_| !self.is_purchase) {
                let fetched = fetched.into_iter().collect();
                first.family = widening::pay_for_many(
                    Scope::Pattern(pattern),
                    documents,
                    fetched,
                    bytes.on_link,
                );
            }
        }
        for (_, step, answers) in answered {
            *step = Step::Done(Ok(answers.answers_to(queries, false)));
        }
        self
    }
}

/// A pattern for documents that another proxy has asked for by their names.
fn common_folder(documents: &[Arc<DocumentCache>]) -> Option<NamePattern> {
    let mut folder = documents.first()?.views.name.as_str();
    loop {
        folder = &folder[..folder
            .trim_end_matches('/')
            .rfind('/')
            .map_or(0, |slash| slash + 1)];
        if documents
            .iter()
            .all(|document| document.views.name.as_str().starts_with(folder))
        {
            return format!("{folder}**").parse().ok();
        }
    }
}

impl DocumentCache {
    fn rebuild(
        &self,
        queries: &[Query],
        plan: Arc<CachePlan>,
        at: Stamp,
        supply: Supply,
        stop: &AtomicBool,
    ) -> Result<AnswerSet> {
        self.fetcher
            .rebuild(queries, Arc::unwrap_or_clone(plan), at, supply, stop)
    }
}
