//! All documents of an origin.

use std::path::Path;
use std::sync::Arc;

use ahash::AHashMap;
use minview_protocol::{DocumentName, Limits};
use minview_server::Memory;
use parking_lot::RwLock;

use crate::slot::Slot;
use crate::store::{OpenError, Store};

/// The most memory for delta history, subscribers' queues and ready replies.
const SERVER_MEMORY: usize = 256 << 20;

/// An origin, to be served by a [`Server`](minview_server::Server).
pub struct Origin {
    pub(crate) store: Arc<Store>,
    /// Every name that has ever had a document.
    pub(crate) slots: RwLock<AHashMap<DocumentName, Arc<Slot>>>,
    pub(crate) limits: Arc<Limits>,
    pub(crate) memory: Arc<Memory>,
}

impl Origin {
    /// Opens a data folder, or makes it, and loads every document in it.
    ///
    /// `new_epoch` tells clients that versions from before do not compare, as after a restore from
    /// a backup.
    pub fn open(folder: &Path, new_epoch: bool, limits: Limits) -> Result<Self, OpenError> {
        let store = Store::open(folder, new_epoch)?;
        let mut slots = AHashMap::new();
        store.load(|name, stored| {
            slots.insert(name, Slot::replay(stored)?.into());
            Ok(())
        })?;
        Ok(Self {
            store: store.into(),
            slots: slots.into(),
            limits: limits.into(),
            memory: Memory::new(SERVER_MEMORY),
        })
    }
}
