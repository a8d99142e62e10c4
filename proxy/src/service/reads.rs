//! Answering questions about the present.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use minview_adapters::Planning;
use minview_link::quotes::Inquiry;
use minview_protocol::wire::{DocumentInfo, DocumentList, Explanation};
use minview_protocol::{DocumentName, NamePattern, ProblemKind, Result, Stamp, blocking};
use minview_server::{
    Answers, FamilyStatus, Feed, File, HeldPattern, Pricing, QuerySet, Reads, Report,
};
use minview_views::Query;
use minview_xml::Prolog;

use super::Proxy;
use crate::cache::{DocumentCache, answer_each};
use crate::explain;
use crate::follow::AT_ONCE;

#[async_trait]
impl Reads for Proxy {
    async fn list(&self, pattern: Option<&NamePattern>) -> Result<DocumentList> {
        let mut documents: Vec<DocumentInfo> = match &self.origin().list {
            Some(origin) => origin.list(pattern).await?,
            None => {
                let all = self.follower.registry.all().into_iter();
                let in_use = all.filter(|document| {
                    document.cache().views.count() > 0
                        && pattern.is_none_or(|pattern| pattern.matches(document.name.as_str()))
                });
                in_use
                    .map(|document| DocumentInfo {
                        name: document.name.to_string(),
                        version: None,
                        size: None,
                    })
                    .collect()
            }
        };
        for info in documents.iter_mut().filter(|info| info.version.is_none()) {
            let name = info.name.parse().ok();
            let cache = name.and_then(|name| self.follower.followed(&name));
            info.version = cache.map(|cache| cache.views.feed.head().version);
        }
        documents.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(DocumentList { documents })
    }

    async fn hold(&self, pattern: &NamePattern, fresh: bool) -> Result<HeldPattern> {
        self.follower.hold(pattern, fresh).await
    }

    fn members(
        &self,
        held: &HeldPattern,
        after: &str,
        count: usize,
    ) -> Result<Vec<(DocumentName, Arc<Feed>)>> {
        self.follower.members(held, after, count)
    }

    async fn query_each(
        &self,
        documents: Vec<(DocumentName, Option<Stamp>)>,
        set: QuerySet,
    ) -> Result<Vec<Result<Answers>>> {
        let set = QuerySet {
            fresh: false,
            ..set
        };
        self.context().find_lacks(&set.queries).await;
        let mut caches = Vec::with_capacity(documents.len());
        for (name, _) in &documents {
            caches.push(self.follower.followed_with_file(name).await?);
        }
        let states = |pattern: &NamePattern| self.follower.states(pattern);
        let answered = answer_each(self.context(), caches, set.clone(), &states).await?;
        let reports = answered
            .iter()
            .flatten()
            .flatten()
            .flat_map(|answers| &answers.report);
        reports.for_each(|report| self.context().metrics.count_answers(report));
        let complete =
            async |((name, _), answered): ((DocumentName, _), Option<Result<Answers>>)| {
                match answered {
                    Some(outcome) => outcome,
                    None => self.query(&name, set.clone()).await,
                }
            };
        let outcomes = stream::iter(documents.into_iter().zip(answered)).map(complete);
        Ok(outcomes.buffered(AT_ONCE).collect().await)
    }

    async fn get(&self, name: &DocumentName) -> Result<(Stamp, File, Option<Report>)> {
        let file = async |cache: Arc<DocumentCache>, outage| cache.file(outage).await;
        let outcome = self
            .follower
            .with_cache(name, &QuerySet::default(), file)
            .await;
        match (outcome, &self.origin().files) {
            // The origin limits the size of views, and not that of its files.
            (Err(problem), Some(origin)) if problem.kind() == ProblemKind::TooLarge => {
                let (stamp, bytes) = origin.file(name).await?;
                Ok((stamp, File::Bytes(bytes), None))
            }
            (outcome, _) => outcome.inspect(|(.., report)| self.count(report)),
        }
    }

    async fn query_with_prolog(
        &self,
        name: &DocumentName,
        set: QuerySet,
    ) -> Result<(Answers, Option<Arc<Prolog>>)> {
        let set = &set;
        self.look_for_new_source(name, set).await?;
        let answer =
            async |cache: Arc<DocumentCache>, outage| cache.answer_with_prolog(set, outage).await;
        let (answers, prolog) = self.follower.with_cache(name, set, answer).await?;
        if !set.queries.is_empty() {
            self.count(&answers.report);
        }
        Ok((answers, prolog))
    }

    fn gives_paths(&self) -> bool {
        self.origin().views.planning() == Planning::Paths
    }

    async fn dtd(&self, name: &DocumentName) -> Result<Option<Arc<str>>> {
        let document = self.current_cache(name, &QuerySet::default()).await?;
        match self
            .origin()
            .dtds
            .as_ref()
            .filter(|_| document.views.feed.dtd().is_some())
        {
            Some(origin) => Ok(Some(origin.dtd(name).await?.into())),
            None => Ok(None),
        }
    }

    async fn query(&self, name: &DocumentName, set: QuerySet) -> Result<Answers> {
        self.context().find_lacks(&set.queries).await;
        if let Some(when) = set.when {
            return self.answer_past(name, when, set).await;
        }
        let set = &set;
        self.look_for_new_source(name, set).await?;
        let answer = async |cache: Arc<DocumentCache>, outage| cache.answer(set, outage).await;
        let answers = self.follower.with_cache(name, set, answer).await?;
        if !set.queries.is_empty() {
            self.count(&answers.report);
        }
        Ok(answers)
    }

    fn confirm_reply(&self, name: &DocumentName, stamp: Stamp) -> bool {
        let is_current = self.follower.is_current(name, stamp);
        self.context().metrics.hits.inc_by(is_current.into());
        is_current
    }

    async fn explain(&self, name: &DocumentName, set: QuerySet) -> Result<Explanation> {
        let document = self.current_cache(name, &set).await?;
        self.context().find_lacks(&set.queries).await;
        let planning = self.origin().views.planning();
        blocking(move || {
            Ok(explain::queries(
                &document.views,
                &set.queries,
                set.order,
                planning,
            ))
        })
        .await
    }

    async fn pricing(&self, inquiry: &Inquiry) -> Result<Pricing> {
        let name = inquiry
            .documents
            .parse()
            .ok()
            .filter(|_| !inquiry.is_pattern);
        if let Some(document) = name.and_then(|name| self.follower.followed(&name)) {
            let views = inquiry.views.clone();
            if blocking(move || Ok(document.views.can_answer(&views))).await? {
                return Ok(Pricing::BySample);
            }
        }
        let quotes = self.origin().views.quote(inquiry).await?;
        Ok(quotes.map_or(Pricing::Unknown, Pricing::Quoted))
    }

    fn families(&self) -> Vec<FamilyStatus> {
        self.context().widening.status()
    }

    fn pin(&self, name: &DocumentName, query: &Query) -> Box<dyn Any + Send + Sync> {
        Box::new(
            self.follower
                .registry
                .get(name)
                .map(|document| document.cache().views.pins.pin(query)),
        )
    }
}

impl Proxy {
    /// A `fresh` request may be for a followed file that the origin has not seen yet.
    async fn look_for_new_source(&self, name: &DocumentName, set: &QuerySet) -> Result<()> {
        if set.fresh && self.origin().sources.is_some() && self.follower.followed(name).is_none() {
            self.origin().feed.head(name, true, Duration::ZERO).await?;
        }
        Ok(())
    }

    fn count(&self, report: &Option<Report>) {
        report
            .iter()
            .for_each(|report| self.context().metrics.count_answers(report));
    }
}
