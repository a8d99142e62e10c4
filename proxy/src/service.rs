//! What each route does at a proxy.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use minview_protocol::feed::Feed;
use minview_protocol::server::Memory;
use minview_protocol::service::{Answers, QuerySet, Service, Update, Upload};
use minview_protocol::wire::{DocumentInfo, DocumentList, Explanation, FullStatus, Status, UpdateReply, Written};
use minview_protocol::{Caller, Conditions, DocumentName, Limits, Problem, Result, Stamp, blocking};
use minview_views::Query;
use minview_xpath::Expr;

use crate::origin::Origin;
use crate::site::Site;
use crate::{Proxy, explain};

impl Proxy {
    /// Runs `work` on a document's site. If that was of a document since deleted, it tries a new site.
    async fn at_site<T, F: Future<Output = Result<T>>>(
        &self,
        name: &DocumentName,
        work: impl Fn(Arc<Site>) -> F,
    ) -> Result<T> {
        let site = self.shared.site(name).await?;
        match work(site.clone()).await {
            Err(problem) if problem.status == 404 => site.close(),
            outcome if outcome.is_err() || !site.feed.is_closed() => return outcome,
            _ => {}
        }
        work(self.shared.site(name).await?).await
    }

    async fn current_site(&self, name: &DocumentName, set: &QuerySet) -> Result<Arc<Site>> {
        self.at_site(name, async |site| site.catch_up(set).await.map(|()| site)).await
    }

    /// Makes a write on a task of its own, so that later reads wait for it even if its client has left.
    async fn write<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        name: &DocumentName,
        write: impl FnOnce(Arc<dyn Origin>, DocumentName) -> F,
        version: fn(&T) -> Written,
    ) -> Result<T> {
        let (shared, name, write) =
            (self.shared.clone(), name.clone(), write(self.shared.origin.clone(), name.clone()));
        let task = tokio::spawn(Caller::current().scope(async move {
            let outcome = write.await;
            let may_have_written =
                outcome.as_ref().err().is_none_or(|problem| matches!(problem.status, 500 | 502 | 504));
            if let Some(site) = shared.known_site(&name).filter(|_| may_have_written) {
                site.trust.expect(outcome.as_ref().ok().map(version).as_ref(), site.feed.head());
            }
            let other_name = shared.origin.other_name(&name).filter(|_| may_have_written);
            if let Some(site) = other_name.and_then(|name| shared.known_site(&name)) {
                site.trust.expect(None, site.feed.head());
            }
            outcome
        }));
        task.await.map_err(|_| Problem::internal("the work on this write failed"))?
    }
}

#[async_trait]
impl Service for Proxy {
    fn limits(&self) -> &Limits {
        &self.shared.config.limits
    }

    async fn list(&self) -> Result<DocumentList> {
        let in_use = || {
            let sites = self.shared.all_sites().into_iter().filter(|site| site.view_count() > 0);
            sites.map(|site| DocumentInfo { name: site.name.to_string(), version: None, size: None }).collect()
        };
        let mut documents: Vec<DocumentInfo> = self.shared.origin.list().await?.unwrap_or_else(in_use);
        for document in documents.iter_mut().filter(|document| document.version.is_none()) {
            document.version = document
                .name
                .parse()
                .ok()
                .and_then(|name| self.shared.known_site(&name))
                .map(|site| site.feed.head().version);
        }
        documents.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(DocumentList { documents })
    }

    async fn get(&self, name: &DocumentName) -> Result<(Stamp, Bytes)> {
        if let Some(file) = self.shared.origin.file(name).await? {
            return Ok(file);
        }
        let set = QuerySet { queries: vec![Expr::absolute(Vec::new()).into()], ..QuerySet::default() };
        let Answers { stamp, answers, .. } = self.query(name, set).await?;
        blocking(move || Ok((stamp, answers.iter().flat_map(|root| root.to_strings()).collect::<String>().into())))
            .await
    }

    async fn put(&self, name: &DocumentName, upload: Upload, conditions: Conditions) -> Result<(Written, bool)> {
        self.write(name, async |origin, name| origin.put(&name, upload, conditions).await, |(written, _)| written.clone()).await
    }

    async fn delete(&self, name: &DocumentName, conditions: Conditions) -> Result<Written> {
        self.write(name, async |origin, name| origin.delete(&name, conditions).await, Written::clone).await
    }

    async fn dtd(&self, name: &DocumentName) -> Result<Option<Arc<str>>> {
        Ok(self.current_site(name, &QuerySet::default()).await?.feed.dtd().map(|attachment| attachment.text))
    }

    async fn set_dtd(&self, name: &DocumentName, dtd: Option<String>, conditions: Conditions) -> Result<Written> {
        self.write(name, async |origin, name| origin.set_dtd(&name, dtd, conditions).await, Written::clone).await
    }

    async fn query(&self, name: &DocumentName, set: QuerySet) -> Result<Answers> {
        let set = &set;
        let answers = self.at_site(name, async |site| site.answer(set).await).await?;
        answers
            .report
            .iter()
            .filter(|_| !set.queries.is_empty())
            .for_each(|report| self.shared.metrics.count_answers(report));
        Ok(answers)
    }

    fn confirm_reply(&self, name: &DocumentName, stamp: Stamp) -> bool {
        let is_current = self
            .shared
            .sites
            .read()
            .get(name)
            .is_some_and(|site| site.feed.head() == stamp && site.trust.holds_for(stamp));
        self.shared.metrics.hits.inc_by(is_current.into());
        is_current
    }

    async fn explain(&self, name: &DocumentName, set: QuerySet) -> Result<Explanation> {
        let site = self.current_site(name, &set).await?;
        let planning = self.shared.origin.planning();
        blocking(move || Ok(explain::queries(&site, &set.queries, set.order, planning))).await
    }

    async fn update(&self, name: &DocumentName, update: Update, key: Option<String>) -> Result<UpdateReply> {
        let version = |reply: &UpdateReply| Written { epoch: reply.epoch.clone(), version: reply.version };
        self.write(name, async |origin, name| origin.update(&name, update, key).await, version).await
    }

    async fn rehearse(&self, name: &DocumentName, update: Update) -> Result<Explanation> {
        for _ in 0..8 {
            let (version, change) = self.shared.origin.rehearse(name, &update).await?;
            let site = self.current_site(name, &QuerySet { min_version: Some(version), ..QuerySet::default() }).await?;
            // The places of the change mean something only to the views of that version.
            if let Some(explanation) = blocking(move || explain::update(&site, version, change)).await? {
                return Ok(explanation);
            }
        }
        Err(Problem::busy("the document changes too fast to explain an update"))
    }

    async fn notify(&self, name: &DocumentName, update: Option<Update>) -> Result<Written> {
        self.write(name, async |origin, name| origin.notify(&name, update).await, Written::clone).await
    }

    async fn feed(&self, name: &DocumentName) -> Result<Arc<Feed>> {
        Ok(self.current_site(name, &QuerySet::default()).await?.feed.clone())
    }

    fn pin(&self, name: &DocumentName, query: &Query) -> Box<dyn Any + Send + Sync> {
        Box::new(self.shared.known_site(name).map(|site| site.pin(query)))
    }

    fn memory(&self) -> Arc<Memory> {
        self.shared.budget.server.clone()
    }

    async fn ready(&self) -> Result<()> {
        self.limits().wait(|| "the origin's reply".into(), self.shared.origin.ready()).await
    }

    fn register(&self, registry: &mut prometheus_client::registry::Registry) {
        crate::metrics::register(&self.shared, registry);
    }

    fn status(&self) -> FullStatus {
        let (shared, sites) = (&self.shared, self.shared.all_sites());
        let status = Status {
            origin: Some(shared.origin.kind().name().into()),
            origin_bytes: shared.config.link.traffic.bytes(),
            cache_bytes: shared.budget.used(&sites) as u64,
            cache_size: shared.budget.size as u64,
            views: sites.iter().map(|site| site.view_count() as u64).sum(),
            ..Status::default()
        };
        FullStatus { status, origin_note: shared.origin.planning().note().map(Into::into), ..FullStatus::default() }
    }
}
