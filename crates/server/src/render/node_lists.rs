//! One copy of each long list of nodes, for all the replies in flight that have it.
//!
//! Each request works its answer out anew, at 8 bytes a node. Slow readers of one large answer
//! would each hold such a list.

use std::sync::{Arc, LazyLock, Weak};

use ahash::AHashMap;
use minview_xml::NodeId;
use parking_lot::Mutex;

/// A shorter list is not worth looking up.
const MIN_NODES: usize = 64;

/// By a hash of their content.
static LISTS: LazyLock<Mutex<AHashMap<u64, Weak<[NodeId]>>>> = LazyLock::new(Mutex::default);
static HASHER: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);

/// The lists that one reply shares. Drop it after them: their memory is not free while they are
/// listed here.
#[derive(Default)]
pub(super) struct Sharing {
    has_lists: bool,
}

impl Sharing {
    /// Replaces `list` by an equal one that is in use, or else offers it to later replies.
    pub(super) fn share(&mut self, list: &mut Arc<[NodeId]>) {
        if list.len() < MIN_NODES {
            return;
        }
        let hash = HASHER.hash_one(&list[..]);
        self.has_lists = true;
        let known = LISTS.lock().get(&hash).and_then(Weak::upgrade);
        match known.filter(|known| known == list) {
            Some(known) => *list = known,
            None => drop(LISTS.lock().insert(hash, Arc::downgrade(list))),
        }
    }
}

impl Drop for Sharing {
    fn drop(&mut self) {
        if self.has_lists {
            LISTS.lock().retain(|_, list| list.strong_count() > 0);
        }
    }
}
