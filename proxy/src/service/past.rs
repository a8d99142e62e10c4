//! Answering questions about earlier versions.

use async_trait::async_trait;
use minview_adapters::KeepsHistory;
use minview_protocol::wire::{UpdateBody, VersionList, When};
use minview_protocol::{DocumentName, Problem, Result, Stamp, blocking};
use minview_server::{Answers, Past, QuerySet};
use minview_views::Query;

use super::Proxy;

#[async_trait]
impl Past for Proxy {
    async fn earlier(
        &self,
        name: &DocumentName,
        stamp: Stamp,
        queries: Vec<Query>,
    ) -> Option<Answers> {
        let document = self.follower.registry.get(name)?.cache();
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

impl Proxy {
    pub(super) async fn answer_past(
        &self,
        name: &DocumentName,
        when: When,
        set: QuerySet,
    ) -> Result<Answers> {
        let origin = self.history()?;
        let config = &self.context().config;
        let stream = self.follower.stream_number().filter(|_| !set.fresh);
        let stamp = self
            .past
            .stamp(origin, name, when, stream, config.max_staleness)
            .await?;
        let present = self
            .follower
            .registry
            .get(name)
            .map(|document| document.cache().views.clone());
        let lacks = self.context().lacks_for(&set.queries);
        self.past
            .answer(
                origin,
                (name, stamp),
                (set.queries, lacks),
                present,
                &config.limits,
            )
            .await
    }

    fn history(&self) -> Result<&dyn KeepsHistory> {
        let origin = self.origin();
        origin.past.as_deref().ok_or_else(|| {
            Problem::impossible(format!("a {} origin keeps no history", origin.kind))
        })
    }
}
