//! Versions that a large change has replaced. They are kept so that proxies can be sent patches
//! against them.

use std::collections::VecDeque;

use minview_protocol::{DocumentName, Stamp};
use parking_lot::Mutex;

use crate::state::State;

/// The memory for all of them. The very latest stays whatever its size.
const MAX_BYTES: usize = 128 << 20;
/// The memory for those of one document, besides its latest.
const MAX_OLDER_BYTES: usize = 16 << 20;
const MAX_COUNT: usize = 4096;

/// Oldest first.
#[derive(Default)]
pub(crate) struct Replaced(Mutex<VecDeque<Kept>>);

struct Kept {
    name: DocumentName,
    state: State,
    bytes: usize,
}

impl Replaced {
    pub(crate) fn keep(&self, name: &DocumentName, state: State) {
        self.make_room_for(name);
        let mut all = self.0.lock();
        all.push_back(Kept {
            name: name.clone(),
            bytes: state.document.memory_size(),
            state,
        });
        let mut bytes: usize = all.iter().map(|kept| kept.bytes).sum();
        while all.len() > MAX_COUNT || bytes > MAX_BYTES && all.len() > 1 {
            bytes -= all.pop_front().map_or(0, |oldest| oldest.bytes);
        }
    }

    /// Call it before a new version is read, so that a large document is never in memory three
    /// times.
    pub(crate) fn make_room_for(&self, name: &DocumentName) {
        let mut all = self.0.lock();
        let mut bytes: usize = all
            .iter()
            .filter(|kept| kept.name == *name)
            .map(|kept| kept.bytes)
            .sum();
        all.retain(|kept| {
            let goes = bytes > MAX_OLDER_BYTES && kept.name == *name;
            bytes -= if goes { kept.bytes } else { 0 };
            !goes
        });
    }

    pub(crate) fn forget(&self, name: &DocumentName) {
        self.0.lock().retain(|kept| kept.name != *name);
    }

    pub(crate) fn get(&self, name: &DocumentName, stamp: Stamp) -> Option<State> {
        let all = self.0.lock();
        let kept = all
            .iter()
            .rfind(|kept| kept.state.stamp == stamp && kept.name == *name)?;
        Some(kept.state.clone())
    }
}
