//! The documents in use, and how they are kept current.
//!
//! An origin that has a shared feed tells of them all on one connection. Otherwise each has a feed
//! of its own, and a pattern's documents are listed from time to time.

mod caches;
mod idle;
mod mirror;
mod own_feed;
mod patterns;
mod saving;
mod shared_feed;

use std::sync::Arc;

use caches::Caches;
use minview_link::shared_feed::CoverageRequest;
use minview_protocol::wire::Written;
use minview_protocol::{DocumentName, Problem, ProblemKind, Result, Stamp, blocking};
pub(crate) use patterns::AT_ONCE;
use shared_feed::{SharedFeed, Sharing};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::cache::DocumentCache;
use crate::context::Context;

pub(crate) struct Documents {
    pub(crate) caches: Arc<Caches>,
    shared_feed: Option<Arc<SharedFeed>>,
    /// Ends the tasks that follow feeds.
    pub(crate) stopped: CancellationToken,
}

impl Documents {
    pub(crate) fn start(context: Context) -> Arc<Self> {
        let stopped = CancellationToken::new();
        let caches = Arc::new(Caches::new(context));
        let origin = caches.context.origin.shared_feed.clone();
        let shared_feed =
            origin.map(|origin| SharedFeed::new(origin, caches.clone(), stopped.clone()).into());
        let documents = Arc::new(Self {
            caches,
            shared_feed,
            stopped: stopped.clone(),
        });
        if documents.caches.context.folder.is_some() {
            tokio::spawn(
                stopped
                    .clone()
                    .run_until_cancelled_owned(documents.caches.clone().keep_saving()),
            );
        }
        tokio::spawn(stopped.run_until_cancelled_owned(documents.clone().keep_sweeping()));
        documents
    }

    /// A document's cache, which is followed.
    pub(crate) async fn open(&self, name: &DocumentName) -> Result<Arc<DocumentCache>> {
        let document = self.caches.get_or_list(name);
        *document.used.lock() = Instant::now();
        self.caches.load(&document).await?;
        if document.is_followed() {
            return Ok(document);
        }
        self.follow(document).await
    }

    /// Runs `work` on a document's cache. If that was of a document since deleted, it tries a new
    /// one.
    pub(crate) async fn with_cache<T, F: Future<Output = Result<T>>>(
        &self,
        name: &DocumentName,
        work: impl Fn(Arc<DocumentCache>) -> F,
    ) -> Result<T> {
        let document = self.open(name).await?;
        match work(document.clone()).await {
            Err(problem) if problem.kind() == ProblemKind::NoDocument => {
                self.doubt(&document).await?
            }
            outcome if outcome.is_err() || !document.views.feed.is_closed() => return outcome,
            _ => {}
        }
        work(self.open(name).await?).await
    }

    /// The origin has said that the document of this cache is not there.
    async fn doubt(&self, document: &Arc<DocumentCache>) -> Result<()> {
        // Its feed says so too once it has caught up, unless the document has been made anew.
        let wish = Self::wish_for(&document.views.name, Stamp::default());
        if !document.views.feed.is_closed() && self.ask(wish).await? == Sharing::No {
            self.caches.close_gone(document)?;
        }
        Ok(())
    }

    /// Makes later reads wait for a write. Without `written`, its outcome is not known.
    pub(crate) fn expect_write(&self, name: &DocumentName, written: Option<&Written>) {
        // A new document must be found by the patterns that it matches.
        let listed = || {
            self.caches
                .may_cover(name)
                .then(|| self.caches.get_or_list(name))
        };
        if let Some(document) = self.caches.get(name).or_else(listed) {
            document.freshness.expect(written);
        }
        let writes = self.caches.context.origin.writes.as_ref();
        if let Some(document) = writes.and_then(|writes| self.caches.get(&writes.other_name(name)?))
        {
            document.freshness.expect(None);
        }
    }

    /// Whether an open shared feed shows that the origin is there. If none is open, one is tried.
    pub(crate) fn hears_origin(&self) -> bool {
        self.shared_feed.as_ref().is_some_and(|feed| {
            feed.start();
            feed.is_open() && self.caches.context.connection.is_current()
        })
    }

    pub(crate) fn view_count(&self) -> usize {
        self.caches
            .all()
            .iter()
            .map(|document| document.views.count())
            .sum()
    }

    async fn follow(&self, document: Arc<DocumentCache>) -> Result<Arc<DocumentCache>> {
        let name = &document.views.name;
        let asked = Instant::now();
        if self
            .ask(Self::wish_for(name, document.views.feed.head()))
            .await?
            == Sharing::No
        {
            let document = self.caches.get_or_list(name);
            own_feed::follow(&self.caches, &document, &self.stopped).await?;
            return Ok(document);
        }
        match self.caches.get(name) {
            Some(document) if document.is_followed() => return Ok(document),
            Some(document) if !document.freshness.was_written_since(asked) => {
                self.caches.close_unfollowed(&document);
                self.caches.save_later(name);
            }
            _ => {}
        }
        Err(Problem::no_document(name))
    }

    fn wish_for(name: &DocumentName, since: Stamp) -> CoverageRequest {
        CoverageRequest {
            docs: [(name.clone(), since)].into_iter().collect(),
            ..CoverageRequest::default()
        }
    }

    async fn ask(&self, wish: CoverageRequest) -> Result<Sharing> {
        match &self.shared_feed {
            Some(feed) => feed.ask(wish).await,
            None => Ok(Sharing::No),
        }
    }

    fn may_share(&self) -> bool {
        self.shared_feed
            .as_ref()
            .is_some_and(|feed| !feed.is_absent())
    }

    async fn keep_sweeping(self: Arc<Self>) {
        loop {
            tokio::time::sleep(idle::IDLE / 4).await;
            let caches = self.caches.clone();
            let is_shared = self.may_share();
            let wish = blocking(move || Ok(caches.sweep(is_shared)))
                .await
                .unwrap_or_default();
            if !wish.drop_docs.is_empty() || !wish.drop_patterns.is_empty() {
                let _tried_again_next_time = self.ask(wish).await;
            }
        }
    }
}
