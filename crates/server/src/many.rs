//! Answering one query set for many documents, a batch at a time.

use std::sync::Arc;

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use minview_link::Limits;
use minview_link::limits::check_size;
use minview_protocol::wire::ManyRequest;
use minview_protocol::{DocumentName, NamePattern, Problem, ProblemKind, Result, Stamp, blocking};
use minview_xpath::Answer;

use crate::lists::Variables;
use crate::{Answers, HeldPattern, QuerySet, Report, Service};

const MAX_BATCH: usize = 1024;
/// So that a batch of long query sets takes no longer than one of short ones.
const MAX_EVALUATIONS: usize = 1 << 16;
/// The first batch for a page has at least this many, as some documents may have no answers.
const MIN_BATCH: usize = 32;
/// While one batch crosses the link, others are worked on.
const AT_ONCE: usize = 4;

/// A parsed query set over many documents.
pub(crate) struct ManySet {
    pub(crate) pattern: NamePattern,
    pub(crate) after: String,
    pub(crate) limit: Option<usize>,
    pub(crate) set: QuerySet,
}

/// The answers of one document.
pub(crate) struct Found {
    pub(crate) name: DocumentName,
    pub(crate) stamp: Stamp,
    pub(crate) answers: Vec<Answer>,
}

/// The documents that have answers.
#[derive(Default)]
pub(crate) struct Page {
    pub(crate) documents: Vec<Found>,
    /// Whether it ends at its limit, before the last document.
    pub(crate) has_more: bool,
    pub(crate) text_size: usize,
    pub(crate) report: Option<Report>,
}

impl ManySet {
    pub(crate) fn parse(
        request: &ManyRequest,
        variables: Variables,
        limits: &Limits,
    ) -> Result<Self> {
        if request.set.min_version.is_some() {
            return Err(Problem::malformed(
                "each document has versions of its own, so use `fresh` in place of `min_version`",
            ));
        } else if request.limit == Some(0) {
            return Err(Problem::malformed("`limit` must be at least 1"));
        }
        let pattern: NamePattern = request.docs.parse()?;
        Ok(Self {
            pattern: pattern.clone(),
            after: request.after.clone().unwrap_or_default(),
            limit: request.limit,
            set: QuerySet {
                pattern: Some(pattern),
                ..QuerySet::parse(&request.set, variables, limits)?
            },
        })
    }

    /// `held` is its pattern.
    pub(crate) async fn answer(
        &self,
        service: &Arc<dyn Service>,
        held: &HeldPattern,
    ) -> Result<Page> {
        let limit = self.limit.unwrap_or(usize::MAX);
        let mut page = Page::default();
        let mut after = self.after.clone();
        let mut count = limit.max(MIN_BATCH);
        loop {
            let members = service.members(held, &after, count)?;
            let names: Vec<DocumentName> = members.into_iter().map(|(name, _)| name).collect();
            let Some(last) = names.last() else { break };
            after = last.to_string();
            let mut batches = std::pin::pin!(batches(service.clone(), names, self.set.clone()));
            while let Some(batch) = batches.try_next().await? {
                let limits = service.limits().clone();
                page = blocking(move || page.add(batch, limit, &limits)).await?;
            }
            if let Some(last) = page.documents.get(limit - 1) {
                page.has_more = !service.members(held, last.name.as_str(), 1)?.is_empty();
                break;
            }
            count = count.saturating_mul(2);
        }
        if let Some(report) = &mut page.report {
            report.is_stale |= held.is_stale;
        }
        Ok(page)
    }
}

impl Found {
    /// Whether its results are all empty node lists.
    pub(crate) fn is_empty(&self) -> bool {
        self.answers
            .iter()
            .all(|answer| matches!(answer, Answer::Nodes(nodes) if nodes.is_empty()))
    }
}

impl Page {
    fn add(
        mut self,
        batch: Vec<(DocumentName, Option<Answers>)>,
        limit: usize,
        limits: &Limits,
    ) -> Result<Self> {
        for (name, answers) in batch {
            let Some(Answers {
                stamp,
                answers,
                report,
                ..
            }) = answers
            else {
                continue;
            };
            Report::add_to(&mut self.report, report);
            let found = Found {
                name,
                stamp,
                answers,
            };
            if !found.is_empty() && self.documents.len() < limit {
                self.text_size += found.answers.iter().map(Answer::text_size).sum::<usize>();
                check_size(
                    "the reply",
                    self.text_size,
                    limits.max_reply_size,
                    "max-reply-size",
                )?;
                self.documents.push(found);
            }
        }
        Ok(self)
    }
}

/// The answers of each document, in the order of `names`. One that has been deleted has none.
pub(crate) fn batches(
    service: Arc<dyn Service>,
    names: Vec<DocumentName>,
    mut set: QuerySet,
) -> impl Stream<Item = Result<Vec<(DocumentName, Option<Answers>)>>> + Send {
    set.queries = set
        .queries
        .iter()
        .map(|query| query.shared_by(names.len()))
        .collect();
    let size = (MAX_EVALUATIONS / set.queries.len().max(1)).clamp(1, MAX_BATCH);
    let ask = move |names: Vec<DocumentName>| {
        let service = service.clone();
        let set = set.clone();
        async move {
            let documents = names.iter().map(|name| (name.clone(), None)).collect();
            let outcomes = service.query_each(documents, set).await?;
            names.into_iter().zip(outcomes).map(named).collect()
        }
    };
    stream::iter(names).chunks(size).map(ask).buffered(AT_ONCE)
}

fn named(
    (name, outcome): (DocumentName, Result<Answers>),
) -> Result<(DocumentName, Option<Answers>)> {
    match outcome {
        Ok(answers) => Ok((name, Some(answers))),
        Err(problem) if problem.kind() == ProblemKind::NoDocument => Ok((name, None)),
        Err(mut problem) => {
            problem.detail = format!("in `{name}`: {}", problem.detail);
            Err(problem)
        }
    }
}
