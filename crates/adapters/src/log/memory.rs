//! The log in memory, for a proxy that has no replicas.

use std::collections::VecDeque;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use minview_protocol::Result;
use tokio::sync::watch;

use super::{Log, Sequence};

const MAX_TOPICS: u64 = 100_000;
/// What one topic keeps. Its readers are in this process, and seldom behind.
const MAX_ENTRIES: usize = 256;
const MAX_BYTES: usize = 4 << 20;

type Entries = watch::Sender<VecDeque<(Sequence, Bytes)>>;

pub(super) struct InMemory(moka::sync::Cache<String, Arc<Entries>>);

impl InMemory {
    pub(super) fn new() -> Self {
        Self(
            moka::sync::Cache::builder()
                .max_capacity(MAX_TOPICS)
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build(),
        )
    }

    fn topic(&self, topic: &str) -> Arc<Entries> {
        self.0.get_with_by_ref(topic, Arc::default)
    }
}

#[async_trait]
impl Log for InMemory {
    async fn last(&self, topic: &str) -> Result<Option<(Sequence, Bytes)>> {
        Ok(self.topic(topic).borrow().back().cloned())
    }

    async fn get(&self, topic: &str, sequence: Sequence) -> Result<Option<Bytes>> {
        Ok(self
            .topic(topic)
            .borrow()
            .iter()
            .rfind(|(own, _)| *own == sequence)
            .map(|(_, entry)| entry.clone()))
    }

    async fn append(&self, topic: &str, after: Sequence, entry: Bytes) -> Result<Option<Sequence>> {
        let is_added = self.topic(topic).send_if_modified(|entries| {
            if entries.back().map_or(0, |(sequence, _)| *sequence) != after {
                return false;
            }
            while entries.len() >= MAX_ENTRIES
                || entries.iter().map(|(_, entry)| entry.len()).sum::<usize>() > MAX_BYTES
            {
                entries.pop_front();
            }
            entries.push_back((after + 1, entry));
            true
        });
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
