//! An origin: its documents, and the sources that it follows.

use minview_protocol::blocking;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use minview_link::Limits;
use minview_protocol::Result;

use crate::documents::Documents;
use crate::follow::{Following, Sources};
use crate::progress::Progress;
use crate::store::OpenError;

/// How to open an origin.
#[derive(Debug)]
#[non_exhaustive]
pub struct Options {
    /// Tells clients that versions from before do not compare, as after a restore from a backup.
    pub new_epoch: bool,
    /// The limits on documents and requests.
    pub limits: Limits,
    /// The most bytes in memory beside the documents: earlier versions, feeds, indexes, memos,
    /// ready replies and subscribers' queues.
    pub cache_size: usize,
    /// Where it tells how far its start has come.
    pub progress: Arc<Progress>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            new_epoch: false,
            limits: Limits::default(),
            cache_size: 256 << 20,
            progress: Arc::default(),
        }
    }
}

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
        let options = Options {
            new_epoch,
            limits,
            ..Options::default()
        };
        Self::open_with(folder, options)
    }

    /// The same with more choices. It loads on all cores, so call it on a blocking thread.
    pub fn open_with(folder: &Path, options: Options) -> Result<Self, OpenError> {
        Ok(Self {
            documents: Documents::open(folder, options)?.into(),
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
                .store
                .names()?
                .iter()
                .try_for_each(|name| documents.history()?.prune(name))
        };
        if let Err(problem) = blocking(prune).await {
            tracing::warn!(%problem, "old versions stay for now");
        }
        tokio::time::sleep(interval).await;
    }
}
