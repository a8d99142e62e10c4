//! The documents in use: opening the cache of each, and closing it when it is gone or idle.

use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use minview_protocol::{Caller, DocumentName, Problem, Result};
use parking_lot::RwLock;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::context::Context;
use crate::document::DocumentCache;

/// A cache with no views and no users is closed after this long.
const IDLE: Duration = Duration::from_secs(60);

pub(crate) struct Documents {
    pub(crate) context: Arc<Context>,
    listed: RwLock<AHashMap<DocumentName, Arc<DocumentCache>>>,
    /// Ends the tasks that follow feeds.
    pub(crate) stopped: CancellationToken,
}

impl Documents {
    pub(crate) fn new(context: Context) -> Self {
        Self {
            context: context.into(),
            listed: RwLock::default(),
            stopped: CancellationToken::new(),
        }
    }

    /// A document's cache. It is listed before its feed is opened, so no write through this proxy
    /// can slip between.
    pub(crate) async fn open(self: &Arc<Self>, name: &DocumentName) -> Result<Arc<DocumentCache>> {
        let document = self.get(name).unwrap_or_else(|| self.list(name));
        document.follower.started().await?;
        Ok(document)
    }

    pub(crate) fn get(&self, name: &DocumentName) -> Option<Arc<DocumentCache>> {
        self.listed
            .read()
            .get(name)
            .filter(|document| !document.follower.is_ending())
            .cloned()
    }

    pub(crate) fn all(&self) -> Vec<Arc<DocumentCache>> {
        self.listed.read().values().cloned().collect()
    }

    pub(crate) fn view_count(&self) -> usize {
        self.listed
            .read()
            .values()
            .map(|document| document.views.count())
            .sum()
    }

    fn list(self: &Arc<Self>, name: &DocumentName) -> Arc<DocumentCache> {
        let mut listed = self.listed.write();
        if let Some(document) = listed
            .get(name)
            .filter(|document| !document.follower.is_ending())
        {
            return document.clone();
        }
        let document = Arc::new(DocumentCache::new(
            name,
            &self.context,
            self.stopped.child_token(),
        ));
        listed.insert(name.clone(), document.clone());
        tokio::spawn(Caller::current().scope(self.clone().keep(document.clone())));
        document
    }

    /// Follows a document's feed until its cache is closed.
    async fn keep(self: Arc<Self>, document: Arc<DocumentCache>) {
        let cause = tokio::select! {
            problem = document.follower.run() => problem,
            () = self.until_idle(&document) => Problem::busy("the document was not in use"),
        };
        document.follower.end(cause);
        {
            let mut listed = self.listed.write();
            if listed
                .get(&document.views.name)
                .is_some_and(|own| Arc::ptr_eq(own, &document))
            {
                listed.remove(&document.views.name);
            }
        }
        let _freed_anyway = tokio::task::spawn_blocking(move || document.views.clear()).await;
    }

    async fn until_idle(&self, document: &Arc<DocumentCache>) {
        let mut needed = Instant::now();
        loop {
            tokio::time::sleep(IDLE / 8).await;
            // The list and this task hold it. Under the list's lock, nobody can take it anew.
            let _listed = self.listed.write();
            let has_users = document.follower.has_readers() || Arc::strong_count(document) > 2;
            if has_users || document.views.count() > 0 {
                needed = Instant::now();
            } else if needed.elapsed() > IDLE {
                return document.follower.stop();
            }
        }
    }
}
