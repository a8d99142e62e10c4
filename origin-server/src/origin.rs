//! An origin: its documents, and the sources that it follows.

use minview_protocol::blocking;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use minview_link::Limits;
use minview_protocol::Result;
use minview_server::Memory;

use crate::documents::Documents;
use crate::follow::{Following, Sources};
use crate::store::OpenError;

/// The most memory for delta history, subscribers' queues and ready replies.
const SERVER_MEMORY: usize = 256 << 20;

/// An origin, to be served by a [`Server`](minview_server::Server).
pub struct Origin {
    pub(crate) documents: Arc<Documents>,
    pub(crate) sources: Sources,
}

impl Origin {
    /// Opens a data folder, or makes it, and loads every document in it.
    ///
    /// `new_epoch` tells clients that versions from before do not compare, as after a restore from
    /// a backup.
    pub fn open(folder: &Path, new_epoch: bool, limits: Limits) -> Result<Self, OpenError> {
        Ok(Self {
            documents: Documents::open(folder, new_epoch, limits, Memory::new(SERVER_MEMORY))?
                .into(),
            sources: Sources::default(),
        })
    }

    /// Keeps past versions for this long from now on. Call it before any write.
    pub async fn keep_history(self, time: Duration) -> Result<Self> {
        let documents = self.documents.clone();
        blocking(move || documents.keep_history(time)).await?;
        let interval = (time / 8).clamp(Duration::from_secs(1), Duration::from_secs(3600));
        tokio::spawn(keep_pruning(Arc::downgrade(&self.documents), interval));
        Ok(self)
    }

    /// Keeps documents in step with sources from now on. It returns once each has been read, or has
    /// failed to be.
    pub async fn follow(mut self, following: Following) -> Result<Self> {
        self.sources = Sources::start(following, &self.documents).await?;
        Ok(self)
    }
}

async fn keep_pruning(documents: Weak<Documents>, interval: Duration) {
    while let Some(documents) = documents.upgrade() {
        let prune = move || {
            documents
                .names()
                .iter()
                .try_for_each(|name| documents.history()?.prune(name))
        };
        if let Err(problem) = blocking(prune).await {
            tracing::warn!(%problem, "old versions stay for now");
        }
        tokio::time::sleep(interval).await;
    }
}
