//! An origin: its documents, and the sources that it follows.

use std::path::Path;
use std::sync::Arc;

use minview_protocol::{Limits, Result};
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
    pub(crate) memory: Arc<Memory>,
}

impl Origin {
    /// Opens a data folder, or makes it, and loads every document in it.
    ///
    /// `new_epoch` tells clients that versions from before do not compare, as after a restore from
    /// a backup.
    pub fn open(folder: &Path, new_epoch: bool, limits: Limits) -> Result<Self, OpenError> {
        Ok(Self {
            documents: Documents::open(folder, new_epoch, limits)?.into(),
            sources: Sources::default(),
            memory: Memory::new(SERVER_MEMORY),
        })
    }

    /// Keeps documents in step with sources from now on. It returns once each has been read, or has
    /// failed to be.
    pub async fn follow(mut self, following: Following) -> Result<Self> {
        self.sources = Sources::start(following, &self.documents).await?;
        Ok(self)
    }
}
