//! The versions of a document before its latest.
//!
//! A proxy's fetch races the feed, and can be answered at the version that the proxy holds if that
//! is here. A version that a large change has replaced is also the base of patches.

use std::collections::VecDeque;
use std::sync::Arc;

use minview_protocol::Stamp;
use minview_server::{Claim, Worth};

use super::Slot;
use crate::state::State;

const MAX_VERSIONS: usize = 256;
/// The most that they may take while a new version is parsed.
const MAX_BYTES_DURING_PUT: usize = 16 << 20;

/// Oldest first. Versions share most of their memory, so each claims only what the next one here,
/// or the latest, does not have too.
#[derive(Default)]
pub(super) struct Earlier(VecDeque<Version>);

pub(super) struct Version {
    pub(super) state: State,
    pub(super) claim: Claim,
    is_base: bool,
}

impl Earlier {
    pub(super) fn get(&self, stamp: Stamp) -> Option<&State> {
        let mut states = self.0.iter().map(|version| &version.state);
        states.rfind(|state| state.stamp == stamp)
    }

    /// Keeps the state that `latest` has replaced. It returns a version that has had to go.
    pub(super) fn push(
        &mut self,
        state: State,
        is_base: bool,
        latest: &State,
        slot: &Arc<Slot>,
    ) -> Option<Version> {
        let worth = if is_base {
            Worth::PatchBase
        } else {
            Worth::OldVersion
        };
        let owner = Arc::downgrade(slot);
        self.0.push_back(Version {
            claim: slot.memory.claim(worth, size(&state, latest), owner),
            state,
            is_base,
        });
        if self.0.len() <= MAX_VERSIONS {
            return None;
        }
        // Small changes push out no base, as long as they have half of the places.
        let mut older_half = self.0.iter().take(MAX_VERSIONS / 2);
        let index = older_half.position(|version| !version.is_base);
        self.remove(index.unwrap_or(0), latest)
    }

    /// Takes out the oldest versions, until the rest are small.
    pub(super) fn slim(&mut self, latest: &State) -> Vec<Version> {
        let mut bytes: usize = self.0.iter().map(|version| version.claim.bytes()).sum();
        let mut removed = Vec::new();
        while bytes > MAX_BYTES_DURING_PUT
            && let Some(oldest) = self.remove(0, latest)
        {
            bytes -= oldest.claim.bytes();
            removed.push(oldest);
        }
        removed
    }

    /// It returns them, so that they can be freed when no lock is held.
    pub(super) fn remove_where(
        &mut self,
        latest: &State,
        goes: impl Fn(&Version) -> bool,
    ) -> Vec<Version> {
        let mut removed = Vec::new();
        while let Some(index) = self.0.iter().position(&goes) {
            removed.extend(self.remove(index, latest));
        }
        removed
    }

    fn remove(&mut self, index: usize, latest: &State) -> Option<Version> {
        let removed = self.0.remove(index)?;
        if let Some(before) = index.checked_sub(1) {
            let next = self.0.get(index).map_or(latest, |next| &next.state);
            let bytes = size(&self.0[before].state, next);
            self.0[before].claim.resize(bytes);
        }
        if self.0.len() <= self.0.capacity() / 4 {
            self.0.shrink_to(2 * self.0.len());
        }
        Some(removed)
    }
}

fn size(state: &State, next: &State) -> usize {
    state.document.memory_size_beside(&next.document) + 2 * size_of::<Version>() + Claim::SIZE
}
