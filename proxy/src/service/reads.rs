//! Answering questions about the present.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use minview_adapters::Planning;
use minview_link::quotes::Inquiry;
use minview_protocol::wire::{DocumentInfo, DocumentList, Explanation};
use minview_protocol::{DocumentName, NamePattern, Problem, Result, Stamp, blocking};
use minview_server::{Answers, FamilyStatus, Feed, File, HeldPattern, Pricing, QuerySet, Reads};
use minview_views::Query;
use minview_xpath::{Answer, Expr};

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
        let answered = answer_each(self.context(), caches, set.clone()).await?;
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

    async fn get(&self, name: &DocumentName) -> Result<(Stamp, File)> {
        if let Some(origin) = &self.origin().files {
            let head = async { Ok(self.query(name, QuerySet::default()).await?.stamp) };
            let (stamp, bytes) = self.files.get(name, head, origin.file(name)).await?;
            return Ok((stamp, File::Bytes(bytes)));
        }
        let set = QuerySet {
            queries: vec![Expr::absolute(Vec::new()).into()],
            ..QuerySet::default()
        };
        let Answers { stamp, answers, .. } = self.query(name, set).await?;
        match answers.into_iter().next() {
            Some(Answer::Nodes(root)) => Ok((stamp, File::Nodes(root))),
            _ => Err(Problem::internal("the root is no node")),
        }
    }

    async fn prolog(&self, name: &DocumentName, stamp: Stamp) -> Result<Option<Arc<str>>> {
        let Some(origin) = &self.origin().files else {
            return Ok(None);
        };
        let document = self.follower.registry.get(name);
        let document =
            document.ok_or_else(|| Problem::conflict("the document has just been evicted"))?;
        let feed = document.cache().views.feed.clone();
        Ok(Some(self.prologs.at(&**origin, name, stamp, &feed).await?))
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
        if set.fresh && self.origin().sources.is_some() && self.follower.followed(name).is_none() {
            // The document may be a file that the origin has not seen yet.
            self.origin().feed.head(name, true, Duration::ZERO).await?;
        }
        let answer = async |cache: Arc<DocumentCache>, outage| cache.answer(set, outage).await;
        let answers = self.follower.with_cache(name, set, answer).await?;
        if let Some(report) = answers.report.as_ref().filter(|_| !set.queries.is_empty()) {
            self.context().metrics.count_answers(report);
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
