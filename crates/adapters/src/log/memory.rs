//! The log in memory, for a proxy that has no replicas.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use minview_protocol::Result;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::sync::watch;

use super::{Log, RECEIPTS, Sequence};

/// The most bytes for the last entries of all documents, and again for all receipts.
const MAX_LAST_BYTES: u64 = 96 << 20;
/// The most for all other entries. Their readers are in this process, and seldom behind.
const MAX_OLDER_BYTES: u64 = 16 << 20;
/// About what an entry takes beside its bytes.
const OVERHEAD: usize = 512;

type Last = Arc<watch::Sender<Option<(Sequence, Bytes)>>>;

/// Each of its three parts has one budget for all topics, and drops what was used longest ago. A
/// document whose last entry is dropped starts a new epoch.
pub(super) struct InMemory {
    documents: Cache<String, Last>,
    /// They are apart, so that large writes never shorten the time in which a repeat is known.
    receipts: Cache<String, Last>,
    older: Cache<(String, Sequence), Bytes>,
}

impl InMemory {
    pub(super) fn new() -> Self {
        let lasts = || {
            let size = |last: &Last| last.borrow().as_ref().map_or(0, |(_, entry)| entry.len());
            Cache::builder()
                .max_capacity(MAX_LAST_BYTES)
                .weigher(move |_, last| weight(size(last), MAX_LAST_BYTES))
                .eviction_policy(EvictionPolicy::lru())
                .build()
        };
        let older = Cache::builder()
            .max_capacity(MAX_OLDER_BYTES)
            .weigher(|_, entry: &Bytes| weight(entry.len(), MAX_OLDER_BYTES))
            .eviction_policy(EvictionPolicy::lru())
            .build();
        Self {
            documents: lasts(),
            receipts: lasts(),
            older,
        }
    }

    fn part(&self, topic: &str) -> &Cache<String, Last> {
        if topic.starts_with(RECEIPTS) {
            &self.receipts
        } else {
            &self.documents
        }
    }

    fn topic(&self, topic: &str) -> Last {
        self.part(topic).get_with_by_ref(topic, Arc::default)
    }
}

/// Even the largest entry is kept, as the write that it belongs to may be under way.
fn weight(size: usize, capacity: u64) -> u32 {
    ((size + OVERHEAD) as u64).min(capacity / 2) as u32
}

#[async_trait]
impl Log for InMemory {
    async fn last(&self, topic: &str) -> Result<Option<(Sequence, Bytes)>> {
        Ok(self.topic(topic).borrow().clone())
    }

    async fn get(&self, topic: &str, sequence: Sequence) -> Result<Option<Bytes>> {
        Ok(match self.last(topic).await? {
            Some((last, entry)) if last == sequence => Some(entry),
            Some((last, _)) if last > sequence => self.older.get(&(topic.into(), sequence)),
            _ => None,
        })
    }

    async fn append(&self, topic: &str, after: Sequence, entry: Bytes) -> Result<Option<Sequence>> {
        let kept = self.topic(topic);
        let is_added = kept.send_if_modified(|last| {
            if last.as_ref().map_or(0, |(sequence, _)| *sequence) != after {
                return false;
            }
            let older = last.replace((after + 1, entry));
            if let Some((sequence, entry)) = older.filter(|_| !topic.starts_with(RECEIPTS)) {
                self.older.insert((topic.into(), sequence), entry);
            }
            true
        });
        if is_added {
            // A cache weighs a value only when it is inserted.
            self.part(topic).insert(topic.into(), kept);
        }
        Ok(is_added.then_some(after + 1))
    }

    async fn wakeups(&self, topic: &str) -> Result<BoxStream<'static, ()>> {
        let next = async |mut changes: watch::Receiver<_>| {
            changes.changed().await.ok().map(|()| ((), changes))
        };
        Ok(Box::pin(futures_util::stream::unfold(
            self.topic(topic).subscribe(),
            next,
        )))
    }

    fn max_entry_size(&self) -> usize {
        usize::MAX
    }

    fn run(&self) -> String {
        String::new()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn older_entries_of_all_topics_share_one_budget() {
        let log = InMemory::new();
        let entry = Bytes::from(vec![0; 100_000]);
        let topics: Vec<String> = (0..100).map(|number| format!("t{number}")).collect();
        for after in 0..10 {
            for topic in &topics {
                let added = log.append(topic, after, entry.clone()).now_or_never();
                assert_eq!(added, Some(Ok(Some(after + 1))));
            }
        }
        log.older.run_pending_tasks();
        assert!(log.older.weighted_size() <= MAX_OLDER_BYTES);
        let get = |topic, sequence| log.get(topic, sequence).now_or_never().unwrap().unwrap();
        assert!(get("t0", 1).is_none());
        assert!(get("t0", 10).is_some() && get("t99", 9).is_some());
    }
}
