//! What each route does at an origin.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use minview_link::feed::Event;
use minview_link::{Limits, Update};
use minview_protocol::NamePattern;
use minview_protocol::client::Upload;
use minview_protocol::wire::{
    DocumentInfo, DocumentList, ExplainedQuery, Explanation, FullStatus, Outcome, SourceList,
    UpdateBody, Updated, VersionList, When, Written,
};
use minview_protocol::{Conditions, DocumentName, Problem, Result, Stamp, blocking};
use minview_server::{
    Answers, ChangeLog, Confirmed, Feed, Feeds, File, HeldPattern, LifeCycle, Memory, Past,
    QuerySet, Reads, Report, Scope, Writes,
};
use minview_views::Query;

use crate::Origin;
use crate::answer::Snapshot;
use crate::documents::Documents;
use crate::history::History;
use crate::levels::Levels;
use crate::slot::Slot;
use crate::state::State;
use crate::update::prepare;
use minview_xml::{Diff, Document, Prolog};

impl Origin {
    fn slot(&self, name: &DocumentName) -> Result<Arc<Slot>> {
        self.documents.slot(name)
    }

    fn state(&self, name: &DocumentName) -> Result<State> {
        self.documents.state(name)
    }

    async fn in_history<T: Send + 'static>(
        &self,
        name: &DocumentName,
        work: impl FnOnce(&History, &DocumentName) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let documents = self.documents.clone();
        let name = name.clone();
        blocking(move || work(documents.history()?, &name)).await
    }

    /// The documents, for a write to one that no source keeps.
    fn writable(&self, name: &DocumentName) -> Result<&Arc<Documents>> {
        self.sources.check_writable(name)?;
        Ok(&self.documents)
    }
}

#[async_trait]
impl Reads for Origin {
    async fn list(&self, pattern: Option<&NamePattern>) -> Result<DocumentList> {
        let mut documents = self
            .documents
            .starting_with(pattern.map_or("", NamePattern::start));
        documents.retain(|(name, _)| pattern.is_none_or(|pattern| pattern.matches(name.as_str())));
        let info = |(name, state): (DocumentName, State)| DocumentInfo {
            name: name.to_string(),
            version: Some(state.stamp.version),
            size: Some(state.document.text_size() as u64),
        };
        Ok(DocumentList {
            documents: documents.into_iter().map(info).collect(),
        })
    }

    async fn hold(&self, pattern: &NamePattern, fresh: bool) -> Result<HeldPattern> {
        if fresh {
            self.sources.check_all_now(pattern).await?;
        }
        Ok(HeldPattern {
            pattern: pattern.clone(),
            since: 0,
            is_stale: false,
            guard: Arc::new(()),
        })
    }

    fn members(
        &self,
        held: &HeldPattern,
        after: &str,
        count: usize,
    ) -> Result<Vec<(DocumentName, Arc<Feed>)>> {
        Ok(self.documents.matching(&held.pattern, after, count))
    }

    async fn query_each(
        &self,
        documents: Vec<(DocumentName, Option<Stamp>)>,
        set: QuerySet,
    ) -> Result<Vec<Result<Answers>>> {
        let all = self.documents.clone();
        let mut room = self.limits().max_reply_size.as_u64() as usize;
        self.limits()
            .evaluate(move |stop| {
                let answer = |(name, at)| {
                    all.snapshot(&name, at)?
                        .evaluate(&set.queries, &mut room, stop)
                };
                Ok(documents.into_iter().map(answer).collect())
            })
            .await
    }

    async fn get(&self, name: &DocumentName) -> Result<(Stamp, File, Option<Report>)> {
        let state = self.state(name)?;
        Ok((state.stamp, File::Document(state.document), None))
    }

    async fn dtd(&self, name: &DocumentName) -> Result<Option<Arc<str>>> {
        Ok(self.state(name)?.dtd.map(|attached| attached.text.clone()))
    }

    async fn query(&self, name: &DocumentName, set: QuerySet) -> Result<Answers> {
        if set.fresh {
            self.sources.check_now(name).await?;
        }
        if let Some(when) = set.when {
            if set.queries.is_empty() {
                let stamp = self
                    .in_history(name, move |history, name| history.stamp(name, when))
                    .await?;
                return Ok(Answers {
                    stamp,
                    answers: Vec::new(),
                    document: None,
                    report: None,
                });
            }
            let state = self
                .in_history(name, move |history, name| history.state(name, when))
                .await?;
            return Snapshot::past(state)
                .answer(set.queries, self.limits())
                .await;
        }
        if let Some(version) = set.min_version {
            let feed = self.feed(name).await?;
            let arrival = feed.wait(|head| head.version >= version);
            self.limits()
                .wait(|| format!("version {version}"), arrival)
                .await?;
        }
        let snapshot = self.documents.snapshot(name, set.at)?;
        snapshot.answer(set.queries, self.limits()).await
    }

    async fn query_with_prolog(
        &self,
        name: &DocumentName,
        set: QuerySet,
    ) -> Result<(Answers, Option<Arc<Prolog>>)> {
        let answers = self.query(name, set).await?;
        let prolog = answers
            .document
            .as_deref()
            .and_then(Document::outside_nodes)
            .cloned();
        Ok((answers, prolog))
    }

    fn confirm_reply(&self, name: &DocumentName, stamp: Stamp) -> bool {
        self.documents.head(name) == Some(stamp)
    }

    async fn explain(&self, name: &DocumentName, set: QuerySet) -> Result<Explanation> {
        let explain = |query: &Query| ExplainedQuery {
            query: query.to_string(),
            rewritten: None,
            rules: Vec::new(),
            outcome: Outcome::Miss,
            reason: Some("this is the origin, which has no views".into()),
            rebuild: vec!["evaluated on the whole document".into()],
        };
        Ok(Explanation {
            version: self.state(name)?.stamp.version,
            queries: set.queries.iter().map(explain).collect(),
            ..Explanation::default()
        })
    }
}

#[async_trait]
impl Writes for Origin {
    async fn put(
        &self,
        name: &DocumentName,
        upload: Upload,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<(Written, bool)> {
        let documents = self.writable(name)?;
        let (stamp, is_new) = documents.put(name, upload, dtd, conditions).await?;
        Ok((stamp.into(), is_new))
    }

    async fn delete(&self, name: &DocumentName, conditions: Conditions) -> Result<Written> {
        Ok(self.writable(name)?.delete(name, conditions).await?.into())
    }

    async fn set_dtd(
        &self,
        name: &DocumentName,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<Written> {
        // A DTD changes no content, and it keeps a source's invalid versions out.
        self.documents.set_dtd(name, dtd, conditions).await
    }

    async fn update(
        &self,
        name: &DocumentName,
        update: Update,
        key: Option<String>,
    ) -> Result<Updated> {
        self.writable(name)?.update(name, update, key).await
    }

    async fn rehearse(&self, name: &DocumentName, update: Update) -> Result<Explanation> {
        let state = self.state(name)?;
        let slot = self.slot(name)?;
        let limits = self.documents.limits.clone();
        let version = state.stamp.version;
        let prepared = self
            .limits()
            .evaluate(move |stop| prepare(&slot, &state, None, update, &limits, stop))
            .await?;
        Ok(Explanation {
            version,
            change: Some(prepared.record),
            ..Explanation::default()
        })
    }

    async fn notify(&self, name: &DocumentName, _: Option<Update>) -> Result<Written> {
        self.state(name)?;
        Err(Problem::impossible(
            "every write to this document is in its feed already; `notify` is for plain and BaseX origins",
        ))
    }
}

#[async_trait]
impl Past for Origin {
    async fn earlier(
        &self,
        name: &DocumentName,
        stamp: Stamp,
        queries: Vec<Query>,
    ) -> Option<Answers> {
        let snapshot = self.documents.snapshot(name, Some(stamp)).ok();
        let snapshot = snapshot.filter(|snapshot| snapshot.stamp() == stamp)?;
        snapshot.answer(queries, self.limits()).await.ok()
    }

    async fn versions(&self, name: &DocumentName) -> Result<VersionList> {
        self.in_history(name, History::versions).await
    }

    async fn diff(&self, name: &DocumentName, from: u64, to: u64) -> Result<UpdateBody> {
        // It leaves room for the few changes that can lie beside the root element.
        let max_changes = self.limits().max_queries.saturating_sub(4);
        self.in_history(name, move |history, name| {
            let old = history.state(name, When::Version(from))?;
            let new = history.state(name, When::Version(to))?;
            Ok(minview_link::update_of(&Diff::new(
                &old.document,
                &new.document,
                max_changes,
            )))
        })
        .await
    }
}

#[async_trait]
impl Feeds for Origin {
    fn changes(&self) -> Option<&Arc<ChangeLog>> {
        Some(&self.documents.changes)
    }

    fn feed_at_hand(&self, name: &DocumentName) -> Option<Arc<Feed>> {
        self.slot(name).ok()?.feed()
    }

    async fn confirm(&self, _: &Scope, _: Option<Duration>) -> Result<Option<Confirmed>> {
        Ok(None)
    }

    async fn whole_event(&self, name: &DocumentName, since: Stamp) -> Result<Arc<Event>> {
        let next = self
            .feed(name)
            .await?
            .since(since)
            .and_then(|events| events.into_iter().next());
        next.ok_or_else(|| Problem::conflict("that version is no longer at hand"))
    }

    async fn feed(&self, name: &DocumentName) -> Result<Arc<Feed>> {
        self.slot(name)?
            .feed()
            .ok_or_else(|| Problem::no_document(name))
    }
}

#[async_trait]
impl LifeCycle for Origin {
    fn limits(&self) -> &Limits {
        &self.documents.limits
    }

    fn memory(&self) -> Arc<Memory> {
        self.documents.memory.clone()
    }

    async fn ready(&self) -> Result<()> {
        self.sources.check_all_were_read()?;
        let store = self.documents.store.clone();
        blocking(move || store.check()).await
    }

    fn register(&self, registry: &mut prometheus_client::registry::Registry) {
        self.sources.register(registry);
        registry.register_collector(Box::new(Levels(self.documents.memory.clone())));
    }

    fn status(&self) -> FullStatus {
        let memory = &self.documents.memory;
        let mut full = FullStatus::default();
        full.status.cache_bytes = memory.used() as u64;
        full.status.cache_size = memory.limit() as u64;
        full.sources = self.sources.status().sources;
        full
    }

    async fn sources(&self) -> Result<SourceList> {
        Ok(self.sources.status())
    }
}
