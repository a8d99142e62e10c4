//! The past versions that have been read of late, within the origin's budget.

use std::sync::Arc;

use minview_protocol::{DocumentName, Result};
use minview_server::{Claim, ClaimId, Memory, Spare, Worth};
use parking_lot::Mutex;

use crate::state::State;

/// The budget empties places, and this bounds how many are left behind empty.
const MAX_PLACES: u64 = 4096;
/// About what a place takes in the table.
const PLACE_SIZE: usize = 512;

pub(super) struct Recalled {
    places: moka::sync::Cache<(DocumentName, u64), Arc<Place>>,
    memory: Arc<Memory>,
}

/// It is locked while its version is read, so those who ask together share the work.
#[derive(Default)]
struct Place(Mutex<Option<(State, Claim)>>);

impl Recalled {
    pub(super) fn new(memory: Arc<Memory>) -> Self {
        let places = moka::sync::Cache::builder()
            .max_capacity(MAX_PLACES)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .build();
        Self { places, memory }
    }

    pub(super) fn get_or_read(
        &self,
        name: &DocumentName,
        version: u64,
        read: impl FnOnce() -> Result<State>,
    ) -> Result<State> {
        let place = self.places.get_with((name.clone(), version), Arc::default);
        let mut kept = place.0.lock();
        let state = kept.take().map(|(state, _)| state).map_or_else(read, Ok)?;
        let bytes = state.document.memory_size() + PLACE_SIZE;
        let owner = Arc::downgrade(&place);
        let claim = self.memory.claim(Worth::PastVersion, bytes, owner);
        *kept = Some((state.clone(), claim));
        drop(kept);
        self.memory.make_room();
        Ok(state)
    }
}

impl Spare for Place {
    fn give_up(&self, id: ClaimId) {
        let mut kept = self.0.lock();
        let dropped = kept.take_if(|(_, claim)| claim.id() == id);
        drop((kept, dropped));
    }
}
