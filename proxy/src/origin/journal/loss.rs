//! Noticing that the log has lost its latest entries, as NATS may on a power cut.
//!
//! The versions in those entries would be used again for other states. So each replica remembers the latest entry that
//! it has read, and starts a new epoch when the log no longer leads on from there.

use minview_protocol::{DocumentName, Problem, Result, Stamp};

use super::entries::{Entry, topic};
use super::log::Place;
use super::{Database, Journaled};

#[derive(Clone)]
pub(super) struct Seen {
    place: Place,
    stamp: Stamp,
    /// The run of the log in which it was last known to be there.
    run: String,
}

impl<D: Database> Journaled<D> {
    /// The last entry of a document, in a history that has all that this replica has seen.
    pub(super) async fn last(&self, name: &DocumentName) -> Result<Entry> {
        loop {
            // Taken before the read, so the log must be at least this far.
            let seen = self.latest_seen.get(name);
            let last = self.last_as_logged(name).await?;
            let run = self.log.run();
            let seen = match seen.filter(|seen| seen.stamp.epoch == last.stamp.epoch) {
                Some(seen) if !self.leads_to(name, &seen, &last, &run).await? => seen,
                _ => {
                    self.remember(name, &last, run);
                    return Ok(last);
                }
            };
            tracing::warn!(document = %name, "the log has lost its latest entries, so a new epoch starts");
            let entry = serde_json::to_vec(&last.in_new_epoch(seen.stamp.version, run)).map_err(Problem::internal)?;
            // If another replica is first, the next read shows what it has done.
            self.log.append(&topic(name), last.place, entry.into()).await?;
        }
    }

    pub(super) fn remember(&self, name: &DocumentName, entry: &Entry, run: String) {
        let new = Seen { place: entry.place, stamp: entry.stamp, run };
        self.latest_seen.entry_by_ref(name).and_upsert_with(|old| {
            let is_later = |old: &Seen| old.stamp.epoch == new.stamp.epoch && old.place > new.place;
            old.map(|old| old.into_value()).filter(is_later).unwrap_or(new)
        });
    }

    async fn leads_to(&self, name: &DocumentName, seen: &Seen, last: &Entry, run: &str) -> Result<bool> {
        if last.place <= seen.place {
            return Ok(last.place == seen.place && last.stamp == seen.stamp);
        }
        if seen.run == run {
            return Ok(true);
        }
        // A replica that never saw the lost entries may have written others in their place.
        let kept = self.log.get(&topic(name), seen.place).await?;
        Ok(kept.is_some_and(|json| Entry::parse(seen.place, &json).is_ok_and(|entry| entry.stamp == seen.stamp)))
    }
}
