//! Which views to evict first: those that were used least often of late, and then least lately.
//!
//! A view's count outlives it, so one that is asked for again and again comes to stay. By the time
//! of the last use alone, a run of queries that are each asked once would push out all others. The
//! counts age as in the TinyLFU policy.

use std::cmp::Reverse;
use std::hash::Hash;

use ahash::{AHashMap, RandomState};

/// Counts stop here, so a view that is no longer wanted soon looks so.
const MAX_COUNT: u8 = 15;
/// All counts are halved after this many uses for each view that is held.
const USES_PER_VIEW: usize = 10;
/// With fewer views it waits as if there were this many.
const LEAST_VIEWS: usize = 200;
/// A use of a small or packed view counts this many times. So larger views are packed before the
/// packed ones that are used about as often are dropped.
const DENSE_WEIGHT: u8 = 4;
const SMALL: usize = 8 << 10;

pub(crate) struct Usage<K> {
    held: AHashMap<K, Entry>,
    /// By the hash of the key. Halving empties it of those that are no longer used.
    counts: AHashMap<u64, u8>,
    hasher: RandomState,
    /// How many uses there have been.
    clock: usize,
    halved_at: usize,
}

struct Entry {
    bytes: usize,
    used_at: usize,
    /// Whether it is small or packed, and so gives its answer for little room.
    is_dense: bool,
}

impl<K> Default for Usage<K> {
    fn default() -> Self {
        Self {
            held: AHashMap::new(),
            counts: AHashMap::new(),
            hasher: RandomState::new(),
            clock: 0,
            halved_at: 0,
        }
    }
}

impl<K: Clone + Eq + Hash> Usage<K> {
    /// Notes a view that has added `bytes`. That counts as a use.
    pub(crate) fn add(&mut self, key: K, bytes: usize) {
        self.count_use(&key);
        let used_at = self.clock;
        let is_dense = bytes <= SMALL;
        self.held.insert(
            key,
            Entry {
                bytes,
                used_at,
                is_dense,
            },
        );
    }

    /// Notes a use of a view, held or not, and returns how often it has been used of late.
    pub(crate) fn touch(&mut self, key: &K) -> u8 {
        let count = self.count_use(key);
        if let Some(held) = self.held.get_mut(key) {
            held.used_at = self.clock;
        }
        count
    }

    /// Notes that a view has been packed into `bytes`.
    pub(crate) fn note_packed(&mut self, key: &K, bytes: usize) {
        if let Some(held) = self.held.get_mut(key) {
            held.bytes = bytes;
            held.is_dense = true;
        }
    }

    /// Counts a view as one of those that are used most.
    pub(crate) fn favour(&mut self, key: &K) {
        self.counts.insert(self.hasher.hash_one(key), MAX_COUNT);
    }

    pub(crate) fn remove(&mut self, key: &K) {
        self.held.remove(key);
    }

    /// All views with their bytes, in the order to evict them so that `room` bytes are left.
    ///
    /// Those go first that do not fit beside the views that are used more. Otherwise one large view
    /// would push out all that are used less, and then have to go itself.
    pub(crate) fn order_of_eviction(&self, mut room: usize) -> Vec<(K, usize)> {
        let mut all: Vec<_> = self.held.iter().collect();
        all.sort_by_cached_key(|(key, held)| {
            let count = self.counts.get(&self.hasher.hash_one(key));
            let weight = if held.is_dense { DENSE_WEIGHT } else { 1 };
            Reverse((count.copied().unwrap_or(0) * weight, held.used_at))
        });
        let (fitting, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|(_, held)| {
            let left = room.checked_sub(held.bytes);
            room = left.unwrap_or(room);
            left.is_some()
        });
        let last_to_go_first = fitting.into_iter().chain(others);
        last_to_go_first
            .rev()
            .map(|(key, held)| (key.clone(), held.bytes))
            .collect()
    }

    fn count_use(&mut self, key: &K) -> u8 {
        let count = self.counts.entry(self.hasher.hash_one(key)).or_default();
        *count = MAX_COUNT.min(*count + 1);
        let count = *count;
        self.clock += 1;
        if self.clock - self.halved_at >= USES_PER_VIEW * self.held.len().max(LEAST_VIEWS) {
            self.halved_at = self.clock;
            self.counts.retain(|_, count| {
                *count /= 2;
                *count > 0
            });
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order(usage: &Usage<&'static str>) -> Vec<&'static str> {
        let all = usage.order_of_eviction(100);
        all.into_iter().map(|(key, _)| key).collect()
    }

    #[test]
    fn views_go_by_their_count_and_then_by_their_last_use() {
        let mut usage = Usage::default();
        usage.add("twice", 1);
        usage.touch(&"twice");
        usage.add("older", 1);
        usage.add("newer", 1);
        assert_eq!(order(&usage), ["older", "newer", "twice"]);
    }

    #[test]
    fn a_view_that_cannot_fit_goes_before_those_that_can() {
        let mut usage = Usage::default();
        usage.add("small", 30);
        usage.add("large", 60);
        usage.add("newest", 50);
        assert_eq!(order(&usage), ["large", "small", "newest"]);
    }

    #[test]
    fn a_large_view_goes_before_a_packed_one_unless_it_is_used_far_more() {
        let mut usage = Usage::default();
        for (key, uses) in [("large", 2), ("packed", 0), ("busy", 9)] {
            usage.add(key, 100_000);
            (0..uses).for_each(|_| _ = usage.touch(&key));
        }
        usage.note_packed(&"packed", 20_000);
        let all = usage.order_of_eviction(usize::MAX);
        assert_eq!(
            Vec::from_iter(all.iter().map(|(key, _)| *key)),
            ["large", "packed", "busy"]
        );
    }

    #[test]
    fn a_count_outlives_its_view() {
        let mut usage = Usage::default();
        usage.add("again", 1);
        usage.remove(&"again");
        usage.add("again", 1);
        usage.add("once", 1);
        assert_eq!(order(&usage), ["once", "again"]);
    }

    #[test]
    fn a_view_that_is_no_longer_used_comes_to_go_first() {
        let mut usage = Usage::default();
        usage.add("former", 1);
        (0..1000).for_each(|_| _ = usage.touch(&"former"));
        usage.add("busy", 1);
        (0..10_000).for_each(|_| _ = usage.touch(&"busy"));
        usage.add("once", 1);
        assert_eq!(order(&usage), ["former", "once", "busy"]);
        assert_eq!(usage.counts.len(), 2);
    }
}
