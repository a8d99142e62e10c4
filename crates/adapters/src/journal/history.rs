//! Reading a document's entries, and noticing that the log has lost the latest, as NATS may on a
//! power cut.
//!
//! The versions in those entries would be used again for other states. So each replica remembers
//! the latest entry that it has read, and starts a new epoch when the log no longer leads on from
//! there.

use minview_protocol::{DocumentName, Problem, Result, Stamp};

use super::record::{Record, topic};
use crate::log::{Log, Sequence};

/// A reader that has missed more versions than this starts anew.
const MAX_MISSED: usize = 2000;
const MAX_RECENT: u64 = 10_000;

pub(super) struct History {
    pub(super) log: Box<dyn Log>,
    /// The latest entry of each document that this proxy has read.
    latest_seen: moka::sync::Cache<DocumentName, Seen>,
}

#[derive(Clone)]
struct Seen {
    sequence: Sequence,
    stamp: Stamp,
    /// The run of the log in which it was last known to be there.
    run: String,
}

impl History {
    pub(super) fn new(log: Box<dyn Log>) -> Self {
        Self {
            log,
            latest_seen: recent(),
        }
    }

    /// The last entry of a document, in a history that has all that this replica has seen.
    pub(super) async fn last(&self, name: &DocumentName) -> Result<Record> {
        loop {
            // Taken before the read, so the log must be at least this far.
            let seen = self.latest_seen.get(name);
            let last = match self.log.last(&topic(name)).await? {
                Some((sequence, json)) => Record::parse(sequence, &json)?,
                None => Record::initial(),
            };
            let run = self.log.run();
            let seen = match seen.filter(|seen| seen.stamp.epoch == last.stamp.epoch) {
                Some(seen) if !self.leads_to(name, &seen, &last, &run).await? => seen,
                _ => {
                    self.remember(name, &last, run);
                    return Ok(last);
                }
            };
            tracing::warn!(document = %name, "the log has lost its latest entries, so a new epoch starts");
            let entry = serde_json::to_vec(&last.in_new_epoch(seen.stamp.version, run))
                .map_err(Problem::internal)?;
            // If another replica is first, the next read shows what it has done.
            self.log
                .append(&topic(name), last.sequence, entry.into())
                .await?;
        }
    }

    /// The entries that made the versions after `since` and up to `entry`, if they are all at hand.
    pub(super) async fn missed(
        &self,
        name: &DocumentName,
        since: Stamp,
        mut entry: Record,
    ) -> Result<Option<Vec<Record>>> {
        let mut missed = Vec::new();
        while entry.stamp != since {
            if entry.stamp.epoch != since.epoch
                || entry.stamp.version <= since.version
                || missed.len() > MAX_MISSED
            {
                return Ok(None);
            }
            let (sequence, stamp) = entry.previous;
            missed.extend(entry.kind.is_some().then_some(entry));
            if stamp == since {
                break;
            }
            match self
                .log
                .get(&topic(name), sequence)
                .await?
                .map(|json| Record::parse(sequence, &json))
                .transpose()?
            {
                Some(previous) if previous.stamp == stamp && previous.kind.is_some() => {
                    entry = previous
                }
                _ => return Ok(None),
            }
        }
        missed.reverse();
        Ok(Some(missed))
    }

    pub(super) fn remember(&self, name: &DocumentName, entry: &Record, run: String) {
        let new = Seen {
            sequence: entry.sequence,
            stamp: entry.stamp,
            run,
        };
        self.latest_seen.entry_by_ref(name).and_upsert_with(|old| {
            let is_later =
                |old: &Seen| old.stamp.epoch == new.stamp.epoch && old.sequence > new.sequence;
            old.map(|old| old.into_value())
                .filter(is_later)
                .unwrap_or(new)
        });
    }

    async fn leads_to(
        &self,
        name: &DocumentName,
        seen: &Seen,
        last: &Record,
        run: &str,
    ) -> Result<bool> {
        if last.sequence <= seen.sequence {
            return Ok(last.sequence == seen.sequence && last.stamp == seen.stamp);
        }
        if seen.run == run {
            return Ok(true);
        }
        // A replica that never saw the lost entries may have written others in their sequence.
        let kept = self.log.get(&topic(name), seen.sequence).await?;
        Ok(kept.is_some_and(|json| {
            Record::parse(seen.sequence, &json).is_ok_and(|entry| entry.stamp == seen.stamp)
        }))
    }
}

/// A map that keeps only the keys which were used last.
pub(super) fn recent<K, V>() -> moka::sync::Cache<K, V>
where
    K: std::hash::Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    moka::sync::Cache::builder()
        .max_capacity(MAX_RECENT)
        .eviction_policy(moka::policy::EvictionPolicy::lru())
        .build()
}
