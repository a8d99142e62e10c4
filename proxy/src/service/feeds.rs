//! Passing the origin's news on to subscribers and to other proxies.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use minview_link::feed::Event;
use minview_protocol::{DocumentName, Result, Stamp};
use minview_server::{ChangeLog, Confirmed, Feed, Feeds, QuerySet, Scope};

use super::Proxy;

#[async_trait]
impl Feeds for Proxy {
    fn changes(&self) -> Option<&Arc<ChangeLog>> {
        // One document that a plain origin fails on would break a shared feed for all.
        self.origin().list.as_ref().map(|_| &self.context().changes)
    }

    fn feed_at_hand(&self, name: &DocumentName) -> Option<Arc<Feed>> {
        Some(self.follower.followed(name)?.views.feed.clone())
    }

    async fn confirm(&self, scope: &Scope, max_age: Option<Duration>) -> Result<Option<Confirmed>> {
        self.follower.confirm(scope, max_age).await.map(Some)
    }

    async fn whole_event(&self, name: &DocumentName, since: Stamp) -> Result<Arc<Event>> {
        Ok(self.origin().feed.whole_event(name, since).await?.into())
    }

    async fn feed(&self, name: &DocumentName) -> Result<Arc<Feed>> {
        let document = self.current_cache(name, &QuerySet::default()).await?;
        Ok(document.views.feed.clone())
    }
}
