//! One document's entries in the log, and the turn to add the next.
//!
//! Every entry holds the whole state, so the last one is all that a newcomer needs. A writer *opens* an entry before
//! it touches the database, and *closes* it afterwards with what happened. Only one is open at a time. If it stays
//! open past the lease, its writer is taken for dead, and anyone closes it with "anything may have changed".

use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use bytes::Bytes;
use futures_util::StreamExt;
use minview_protocol::client::Backoff;
use minview_protocol::feed::{Happening, Reason};
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use serde::{Deserialize, Serialize};
use tokio::sync::OwnedMutexGuard;
use tokio::time::Instant;

use super::log::Place;
use super::{Database, Journaled, Mark};

/// A reader that has missed more versions than this starts anew.
const MAX_MISSED: usize = 2000;
/// How often the log is read while a wake-up may have been lost.
const POLL: Duration = Duration::from_millis(100);

pub(super) const UNKNOWN: Happening = Happening::Reset { reason: Reason::Unknown, dtd: None };

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Entry {
    #[serde(skip)]
    pub(super) place: Place,
    pub(super) stamp: Stamp,
    /// What made this version, if this entry is the first of it.
    pub(super) happening: Option<Happening>,
    /// The latest entry before this one that made a version.
    previous: (Place, Stamp),
    /// The last version at which the database is known to have changed.
    written: u64,
    /// `None` while there is no document.
    pub(super) mark: Option<Mark>,
    /// When its views expire, in milliseconds since 1970.
    expires: u64,
    pub(super) is_open: bool,
    /// The [run](super::log::Log::run) of the log in which this version was made. The first release wrote none.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    run: String,
}

/// The right to try the next entry, among the tasks of this proxy.
pub(super) struct Turn<'a, D> {
    journal: &'a Journaled<D>,
    name: &'a DocumentName,
    pub(super) last: Entry,
    _guard: OwnedMutexGuard<()>,
}

impl Entry {
    /// Whether the database is sure to be as it was at `stamp`, as far as writes through proxies go.
    pub(super) fn is_unwritten_since(&self, stamp: Stamp) -> bool {
        !self.is_open && self.has_no_write_after(stamp)
    }

    /// Whether the document exists and is as it was at `stamp`. Versions made by an expiry change no content.
    pub(super) fn has_content_of(&self, stamp: Stamp) -> bool {
        let is_other_history = stamp.version == self.stamp.version && stamp != self.stamp;
        self.mark.is_some() && self.has_no_write_after(stamp) && !is_other_history
    }

    fn has_no_write_after(&self, stamp: Stamp) -> bool {
        self.stamp.epoch == stamp.epoch && (self.written..=self.stamp.version).contains(&stamp.version)
    }

    /// The first entry of a new epoch, whose views have expired already. Its version is above `version` too.
    pub(super) fn in_new_epoch(&self, version: u64, run: String) -> Self {
        let stamp = Stamp { version: version.max(self.stamp.version), ..Stamp::new_epoch() }.next();
        Self { stamp, happening: Some(UNKNOWN), written: stamp.version, expires: 0, run, ..self.repeated(self.is_open) }
    }

    /// The time until its views expire. No clock's error makes that longer than `ttl`.
    pub(super) fn time_left(&self, ttl: Duration) -> Duration {
        Duration::from_millis(self.expires.saturating_sub(now())).min(ttl)
    }

    /// The same state once more.
    fn repeated(&self, is_open: bool) -> Self {
        let previous = if self.happening.is_some() { (self.place, self.stamp) } else { self.previous };
        Self { happening: None, previous, is_open, mark: self.mark.clone(), run: self.run.clone(), ..*self }
    }

    pub(super) fn parse(place: Place, json: &[u8]) -> Result<Self> {
        let entry = serde_json::from_slice(json)
            .map_err(|error| Problem::upstream(format!("an entry of the log is garbled: {error}")))?;
        Ok(Self { place, ..entry })
    }
}

pub(super) fn topic(name: &DocumentName) -> String {
    format!("doc.{}", BASE64.encode(name.as_str()))
}

impl<D: Database> Journaled<D> {
    /// For a topic with no entries, version 0 of a new epoch, with no document.
    pub(super) async fn last_as_logged(&self, name: &DocumentName) -> Result<Entry> {
        let stamp = Stamp::new_epoch();
        let first = Entry {
            place: 0,
            stamp,
            happening: None,
            previous: (0, stamp),
            written: 0,
            mark: None,
            expires: 0,
            is_open: false,
            run: String::new(),
        };
        self.log.last(&topic(name)).await?.map_or(Ok(first), |(place, json)| Entry::parse(place, &json))
    }

    /// The entries that made the versions after `since` and up to `entry`, if they are all at hand.
    pub(super) async fn missed(
        &self,
        name: &DocumentName,
        since: Stamp,
        mut entry: Entry,
    ) -> Result<Option<Vec<Entry>>> {
        let mut missed = Vec::new();
        while entry.stamp != since {
            if entry.stamp.epoch != since.epoch || entry.stamp.version <= since.version || missed.len() > MAX_MISSED {
                return Ok(None);
            }
            let (place, stamp) = entry.previous;
            missed.extend(entry.happening.is_some().then_some(entry));
            if stamp == since {
                break;
            }
            match self.log.get(&topic(name), place).await?.map(|json| Entry::parse(place, &json)).transpose()? {
                Some(previous) if previous.stamp == stamp && previous.happening.is_some() => entry = previous,
                _ => return Ok(None),
            }
        }
        missed.reverse();
        Ok(Some(missed))
    }

    /// What is left of an open entry's lease. It runs from when this proxy first saw it, so no clocks need agree.
    pub(super) fn lease_left(&self, name: &DocumentName, entry: &Entry) -> Duration {
        self.lease
            .saturating_sub(self.first_seen.get_with((name.clone(), entry.place, entry.stamp), Instant::now).elapsed())
    }

    /// Waits until no entry is open.
    pub(super) async fn turn<'a>(&'a self, name: &'a DocumentName) -> Result<Turn<'a, D>> {
        let wait = async {
            let _guard = self.locks(name).turn.clone().lock_owned().await;
            let (mut turn, mut wakeups) = (Turn { journal: self, name, last: self.last(name).await?, _guard }, None);
            while turn.last.is_open {
                let left = self.lease_left(name, &turn.last);
                if left.is_zero() {
                    tracing::warn!(document = %name, "a write was never finished, so all views are dropped");
                    turn.reset().await?;
                } else if let Some(wakeups) = &mut wakeups {
                    let _woken_or_not = tokio::time::timeout(left.min(POLL), StreamExt::next(wakeups)).await;
                } else {
                    wakeups = Some(self.log.wakeups(&topic(name)).await?.chain(futures_util::stream::pending()));
                }
                turn.last = self.last(name).await?;
            }
            Ok(turn)
        };
        let busy = |_| Err(Problem::busy("other writes keep the document busy").of_limit("max-wait"));
        tokio::time::timeout(self.lease + *self.limits.max_wait, wait).await.unwrap_or_else(busy)
    }
}

impl<D: Database> Turn<'_, D> {
    /// Each of these says whether its entry went in. If not, another replica was first.
    pub(super) async fn open(&mut self) -> Result<bool> {
        self.append(self.last.repeated(true)).await
    }

    /// Closes the open entry: nothing was written.
    pub(super) async fn abandon(&mut self) -> Result<bool> {
        self.append(self.last.repeated(false)).await
    }

    /// Makes a version at which anything may have changed.
    pub(super) async fn reset(&mut self) -> Result<bool> {
        match self.journal.database.mark(self.name).await? {
            None if self.last.mark.is_none() => Ok(!self.last.is_open || self.abandon().await?),
            None => self.advance(Happening::Deleted, None).await,
            mark => self.advance(UNKNOWN, mark).await,
        }
    }

    /// Makes a version. The database has `mark` at it.
    pub(super) async fn advance(&mut self, happening: Happening, mark: Option<Mark>) -> Result<bool> {
        let last = &self.last;
        let run = self.journal.log.run();
        // The log has been restarted, and lacks a write that the database has. It may have had it and lost it,
        // though no replica that saw it is left to tell.
        let is_unexplained = happening == UNKNOWN && mark != last.mark;
        let may_have_lost = is_unexplained && !last.run.is_empty() && last.run != run;
        let stamp = if may_have_lost { last.in_new_epoch(0, run.clone()).stamp } else { last.stamp.next() };
        let is_expiry = happening == UNKNOWN && !last.is_open && mark == last.mark;
        let renews = matches!(happening, Happening::Reset { .. });
        let expires = if renews {
            now().saturating_add(self.journal.ttl.as_millis().try_into().unwrap_or(u64::MAX))
        } else {
            last.expires
        };
        let written = if is_expiry { last.written } else { stamp.version };
        self.append(Entry { stamp, happening: Some(happening), written, mark, expires, run, ..last.repeated(false) }).await
    }

    async fn append(&mut self, mut entry: Entry) -> Result<bool> {
        let (log, topic) = (&self.journal.log, topic(self.name));
        let json = |entry: &Entry| serde_json::to_vec(entry).map(Bytes::from).map_err(Problem::internal);
        let mut sent = json(&entry)?;
        if sent.len() > log.max_entry_size() && matches!(entry.happening, Some(Happening::Change { .. })) {
            entry.happening = Some(UNKNOWN);
            sent = json(&entry)?;
        }
        // Until an open entry is closed, no replica can write or fetch. So closing is worth more tries.
        let (started, mut backoff) = (Instant::now(), Backoff::default());
        let place = loop {
            match log.append(&topic, self.last.place, sent.clone()).await {
                Err(_) if self.last.is_open && started.elapsed() < self.journal.lease => {
                    tokio::time::sleep(backoff.next_delay()).await
                }
                outcome => break outcome?,
            }
        };
        let Some(place) = place else { return Ok(false) };
        self.last = Entry { place, ..entry };
        self.journal.remember(self.name, &self.last, log.run());
        Ok(true)
    }
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as u64)
}
