//! What each route does at a proxy.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use crate::past::PastViews;
use crate::shared_files::SharedFiles;
use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use minview_adapters::{EnforcesDtds, KeepsHistory, Origin, TakesWrites};
use minview_link::feed::Event;
use minview_link::{Limits, Update};
use minview_protocol::NamePattern;
use minview_protocol::client::Upload;
use minview_protocol::wire::{
    DocumentInfo, DocumentList, Explanation, FullStatus, SourceList, Status, UpdateBody, Updated,
    VersionList, Written,
};
use minview_protocol::{
    Caller, Conditions, DocumentName, Problem, ProblemKind, Result, Stamp, blocking,
};
use minview_server::{
    Answers, ChangeLog, Confirmed, Feed, Feeds, File, HeldPattern, LifeCycle, Memory, Past,
    QuerySet, Reads, Scope, Writes,
};
use minview_views::Query;
use minview_xpath::Answer;
use minview_xpath::Expr;

use crate::cache::{DocumentCache, answer_each};
use crate::context::Context;
use crate::follow::{AT_ONCE, Documents};
use crate::levels::Levels;
use crate::{Config, explain};

/// How often an update is explained anew because the document has moved on meanwhile.
const MAX_REHEARSALS: usize = 8;

/// A proxy, to be served by a [`Server`](minview_server::Server).
pub struct Proxy {
    documents: Arc<Documents>,
    files: SharedFiles,
    past: PastViews,
    /// Ends the tasks that follow feeds.
    _stop: tokio_util::sync::DropGuard,
}

impl Proxy {
    /// It fails on a URL that it cannot read. The origin need not be up yet.
    pub async fn new(config: Config) -> Result<Self> {
        let origin = minview_adapters::connect(&config.origin_settings()).await?;
        Ok(Self::in_front_of(origin, config))
    }

    pub(crate) fn in_front_of(origin: Origin, config: Config) -> Self {
        let documents = Documents::start(Context::new(config, origin));
        Self {
            past: PastViews::new(documents.caches.context.config.cache_size.as_u64() / 8),
            files: SharedFiles::default(),
            _stop: documents.stopped.clone().drop_guard(),
            documents,
        }
    }

    fn context(&self) -> &Context {
        &self.documents.caches.context
    }

    fn origin(&self) -> &Origin {
        &self.context().origin
    }

    fn dtds(&self) -> Result<Arc<dyn EnforcesDtds>> {
        self.origin().dtds.clone().ok_or_else(|| {
            Problem::impossible(
                "this kind of origin enforces no DTD; --assume-dtd promises one instead",
            )
        })
    }

    fn history(&self) -> Result<&dyn KeepsHistory> {
        let origin = self.origin();
        origin.past.as_deref().ok_or_else(|| {
            Problem::impossible(format!("a {} origin keeps no history", origin.kind))
        })
    }

    fn writes(&self) -> Result<Arc<dyn TakesWrites>> {
        let origin = self.origin();
        origin.writes.clone().ok_or_else(|| {
            let advice = "write to it directly, then call `notify`";
            Problem::impossible(format!(
                "a {} origin takes no writes through the proxy; {advice}",
                origin.kind
            ))
        })
    }

    /// A proxy that starts while its origin is down has views that no feed has brought up to date.
    async fn answer_from_file(
        &self,
        name: &DocumentName,
        set: &QuerySet,
        outage: Problem,
    ) -> Result<Answers> {
        let may_stand_in = |document: &Arc<DocumentCache>| {
            self.context().config.stale_if_error
                && !document.is_followed()
                && document.views.count() > 0
                && document.freshness.may_be_stale_for(set)
        };
        match self.documents.caches.get(name).filter(may_stand_in) {
            Some(document) => document.answer_during(set, Some(outage)).await,
            None => Err(outage),
        }
    }

    async fn current_cache(
        &self,
        name: &DocumentName,
        set: &QuerySet,
    ) -> Result<Arc<DocumentCache>> {
        self.documents
            .with_cache(name, async |document| {
                document.freshness.catch_up(set).await.map(|()| document)
            })
            .await
    }

    /// Makes a write on a task of its own, so that later reads wait for it even if its client has
    /// left.
    async fn write<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        name: &DocumentName,
        write: impl FnOnce(DocumentName) -> F,
        version: fn(&T) -> Written,
    ) -> Result<T> {
        let documents = self.documents.clone();
        let name = name.clone();
        let write = write(name.clone());
        let task = tokio::spawn(Caller::current().scope(async move {
            let outcome = write.await;
            if outcome.as_ref().err().is_none_or(may_have_written) {
                documents.expect_write(&name, outcome.as_ref().ok().map(version).as_ref());
                documents.caches.mark_behind(&name).await;
            }
            outcome
        }));
        task.await
            .map_err(|_| Problem::internal("the work on this write failed"))?
    }
}

fn may_have_written(problem: &Problem) -> bool {
    matches!(
        problem.kind(),
        ProblemKind::Internal | ProblemKind::Upstream | ProblemKind::Timeout
    )
}

#[async_trait]
impl Reads for Proxy {
    async fn list(&self, pattern: Option<&NamePattern>) -> Result<DocumentList> {
        let mut documents: Vec<DocumentInfo> = match &self.origin().list {
            Some(origin) => origin.list(pattern).await?,
            None => {
                let in_use = self.documents.caches.all().into_iter().filter(|document| {
                    document.views.count() > 0
                        && pattern
                            .is_none_or(|pattern| pattern.matches(document.views.name.as_str()))
                });
                in_use
                    .map(|document| DocumentInfo {
                        name: document.views.name.to_string(),
                        version: None,
                        size: None,
                    })
                    .collect()
            }
        };
        for info in documents.iter_mut().filter(|info| info.version.is_none()) {
            let cached = info
                .name
                .parse()
                .ok()
                .and_then(|name| self.documents.caches.get(&name));
            info.version = cached
                .filter(|document| document.is_followed())
                .map(|document| document.views.feed.head().version);
        }
        documents.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(DocumentList { documents })
    }

    async fn hold(&self, pattern: &NamePattern, fresh: bool) -> Result<HeldPattern> {
        self.documents.hold(pattern, fresh).await
    }

    fn members(
        &self,
        held: &HeldPattern,
        after: &str,
        count: usize,
    ) -> Result<Vec<(DocumentName, Arc<Feed>)>> {
        self.documents.members(held, after, count)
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
        let cache = |(name, _): &(DocumentName, _)| {
            self.documents
                .caches
                .get(name)
                .filter(|document| document.is_followed())
        };
        let caches: Vec<_> = documents.iter().map(cache).collect();
        for document in caches.iter().flatten() {
            self.documents.caches.load(document).await?;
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
        if let Some(when) = set.when {
            let origin = self.history()?;
            let stamp = origin.stamp(name, when).await?;
            let present = self
                .documents
                .caches
                .get(name)
                .map(|document| document.views.clone());
            return self
                .past
                .answer(origin, (name, stamp), set.queries, present, self.limits())
                .await;
        }
        let set = &set;
        if set.fresh && self.origin().sources.is_some() && self.feed_at_hand(name).is_none() {
            // The document may be a file that the origin has not seen yet.
            self.origin().feed.head(name, true).await?;
        }
        let answers = match self
            .documents
            .with_cache(name, async |document| document.answer(set).await)
            .await
        {
            Err(problem) if problem.is_outage() => {
                self.answer_from_file(name, set, problem).await?
            }
            outcome => outcome?,
        };
        if let Some(report) = answers.report.as_ref().filter(|_| !set.queries.is_empty()) {
            self.context().metrics.count_answers(report);
        }
        Ok(answers)
    }

    fn confirm_reply(&self, name: &DocumentName, stamp: Stamp) -> bool {
        let is_current =
            self.documents.caches.get(name).is_some_and(|document| {
                document.is_followed() && document.freshness.is_current(stamp)
            });
        self.context().metrics.hits.inc_by(is_current.into());
        is_current
    }

    async fn explain(&self, name: &DocumentName, set: QuerySet) -> Result<Explanation> {
        let document = self.current_cache(name, &set).await?;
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

    fn pin(&self, name: &DocumentName, query: &Query) -> Box<dyn Any + Send + Sync> {
        Box::new(
            self.documents
                .caches
                .get(name)
                .map(|document| document.views.pins.pin(query)),
        )
    }
}

#[async_trait]
impl Writes for Proxy {
    async fn put(
        &self,
        name: &DocumentName,
        upload: Upload,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<(Written, bool)> {
        if let Some(dtd) = dtd {
            let origin = self.dtds()?;
            let put = async move |name| origin.put_with_dtd(&name, upload, dtd, conditions).await;
            return self.write(name, put, |(written, _)| written.clone()).await;
        }
        let origin = self.writes()?;
        let put = async move |name| origin.put(&name, upload, conditions).await;
        self.write(name, put, |(written, _)| written.clone()).await
    }

    async fn delete(&self, name: &DocumentName, conditions: Conditions) -> Result<Written> {
        let origin = self.writes()?;
        let delete = async move |name| origin.delete(&name, conditions).await;
        self.write(name, delete, Written::clone).await
    }

    async fn set_dtd(
        &self,
        name: &DocumentName,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<Written> {
        let origin = self.dtds()?;
        let set_dtd = async move |name| origin.set_dtd(&name, dtd, conditions).await;
        self.write(name, set_dtd, Written::clone).await
    }

    async fn update(
        &self,
        name: &DocumentName,
        update: Update,
        key: Option<String>,
    ) -> Result<Updated> {
        let origin = self.writes()?;
        let update = async move |name| origin.update(&name, update, key).await;
        self.write(name, update, |reply| Written {
            epoch: reply.reply.epoch.clone(),
            version: reply.reply.version,
        })
        .await
    }

    async fn rehearse(&self, name: &DocumentName, update: Update) -> Result<Explanation> {
        for _ in 0..MAX_REHEARSALS {
            let (version, change) = match &self.origin().writes {
                Some(origin) => origin.rehearse(name, &update).await?,
                // Where writes cannot come this way, it is what a notice would mean.
                None => (
                    self.origin().feed.head(name, false).await?.stamp.version,
                    update.stated(),
                ),
            };
            let set = QuerySet {
                min_version: Some(version),
                ..QuerySet::default()
            };
            let document = self.current_cache(name, &set).await?;
            // The places of the change mean something only to the views of that version.
            if let Some(explanation) =
                blocking(move || explain::update(&document.views, version, change)).await?
            {
                return Ok(explanation);
            }
        }
        Err(Problem::busy(
            "the document changes too fast to explain an update",
        ))
    }

    async fn notify(&self, name: &DocumentName, update: Option<Update>) -> Result<Written> {
        let origin = self.origin().notices.clone();
        let notify = async move |name| origin.notify(&name, update).await;
        self.write(name, notify, Written::clone).await
    }
}

#[async_trait]
impl Past for Proxy {
    async fn earlier(
        &self,
        name: &DocumentName,
        stamp: Stamp,
        queries: Vec<Query>,
    ) -> Option<Answers> {
        let document = self.documents.caches.get(name)?;
        blocking(move || Ok(document.views.earlier(stamp, &queries)))
            .await
            .ok()?
    }

    async fn versions(&self, name: &DocumentName) -> Result<VersionList> {
        self.history()?.versions(name).await
    }

    async fn diff(&self, name: &DocumentName, from: u64, to: u64) -> Result<UpdateBody> {
        self.history()?.diff(name, from, to).await
    }
}

#[async_trait]
impl Feeds for Proxy {
    fn changes(&self) -> Option<&Arc<ChangeLog>> {
        // One document that a plain origin fails on would break a shared feed for all.
        self.origin().list.as_ref().map(|_| &self.context().changes)
    }

    fn feed_at_hand(&self, name: &DocumentName) -> Option<Arc<Feed>> {
        let document = self
            .documents
            .caches
            .get(name)
            .filter(|document| document.is_followed())?;
        Some(document.views.feed.clone())
    }

    fn is_all_current(&self) -> bool {
        self.context().connection.is_current()
    }

    async fn confirm(&self, scope: &Scope, _: Option<Duration>) -> Result<Option<Confirmed>> {
        let as_of = tokio::time::Instant::now();
        let is_stale = match scope {
            Scope::Document(name) => self.query(name, QuerySet::default()).await?.is_stale(),
            Scope::Pattern(pattern) => self.hold(pattern, false).await?.is_stale,
        };
        if is_stale {
            return Err(Problem::upstream("the origin has failed"));
        }
        let bound = self
            .context()
            .config
            .max_staleness
            .max(Duration::from_millis(500));
        Ok(Some(Confirmed {
            as_of,
            renew_at: as_of + bound / 3,
            until: as_of + bound,
        }))
    }

    async fn whole_event(&self, name: &DocumentName, since: Stamp) -> Result<Arc<Event>> {
        Ok(self.origin().feed.whole_event(name, since).await?.into())
    }

    async fn feed(&self, name: &DocumentName) -> Result<Arc<Feed>> {
        let document = self.current_cache(name, &QuerySet::default()).await?;
        Ok(document.views.feed.clone())
    }
}

#[async_trait]
impl LifeCycle for Proxy {
    fn limits(&self) -> &Limits {
        &self.context().config.limits
    }

    fn memory(&self) -> Arc<Memory> {
        self.context().budget.server.clone()
    }

    async fn ready(&self) -> Result<()> {
        if self.documents.hears_origin() {
            return Ok(());
        }
        self.limits()
            .wait(|| "the origin's reply".into(), self.origin().views.ready())
            .await
    }

    async fn close(&self) {
        self.documents.caches.save().await;
    }

    fn register(&self, registry: &mut prometheus_client::registry::Registry) {
        self.context().metrics.register(registry);
        registry.register_collector(Box::new(Levels(Arc::downgrade(&self.documents))));
    }

    fn status(&self) -> FullStatus {
        let Context {
            config,
            origin,
            budget,
            ..
        } = self.context();
        let status = Status {
            origin: Some(origin.kind.into()),
            origin_bytes: config.link.traffic.bytes(),
            cache_bytes: budget.used() as u64,
            cache_size: budget.size as u64,
            views: self.documents.view_count() as u64,
            ..Status::default()
        };
        FullStatus {
            status,
            origin_bytes_uncompressed: config.link.traffic.uncompressed_bytes(),
            origin_note: origin.views.planning().note().map(Into::into),
            ..FullStatus::default()
        }
    }

    async fn sources(&self) -> Result<SourceList> {
        match &self.origin().sources {
            Some(origin) => origin.sources().await,
            None => Ok(SourceList::default()),
        }
    }
}
