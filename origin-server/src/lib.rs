//! The origin: it holds documents in memory, logs every write to disk, and answers plain XPath.
//!
//! Readers take an immutable snapshot, so they never wait for a writer. Writers to one document take turns.

mod service;
mod slot;
mod state;
mod store;
mod update;

use std::path::Path;
use std::sync::Arc;

use ahash::AHashMap;
use minview_protocol::server::Memory;
use minview_protocol::{DocumentName, Limits};
use parking_lot::RwLock;
use slot::Slot;
pub use store::OpenError;
use store::Store;

/// The most memory for delta history, subscribers' queues and ready replies.
const SERVER_MEMORY: usize = 256 << 20;

/// An origin, to be served by a [`Server`](minview_protocol::server::Server).
pub struct Origin {
    store: Arc<Store>,
    /// Every name that has ever had a document.
    slots: RwLock<AHashMap<DocumentName, Arc<Slot>>>,
    limits: Arc<Limits>,
    memory: Arc<Memory>,
}

impl Origin {
    /// Opens a data folder, or makes it, and loads every document in it.
    ///
    /// `new_epoch` tells clients that versions from before do not compare, as after a restore from a backup.
    pub fn open(folder: &Path, new_epoch: bool, limits: Limits) -> Result<Self, OpenError> {
        let store = Store::open(folder, new_epoch)?;
        let mut slots = AHashMap::new();
        store.load(|name, stored| {
            slots.insert(name, Slot::replay(stored)?.into());
            Ok(())
        })?;
        Ok(Self { store: store.into(), slots: slots.into(), limits: limits.into(), memory: Memory::new(SERVER_MEMORY) })
    }
}
