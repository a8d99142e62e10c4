//! The journal, and the turn to add a document's next entry.
//!
//! A writer *opens* an entry before it touches the database, and *closes* it afterwards with what
//! happened. Only one is open at a time. If it stays open past the lease, its writer is taken for
//! dead, and anyone closes it with "anything may have changed".

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use minview_link::feed::EventKind;
use minview_protocol::client::Backoff;
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use tokio::sync::OwnedMutexGuard;
use tokio::time::Instant;

use super::history::{History, recent};
use super::record::{Record, UNKNOWN, topic};
use super::{Database, Mark};
use crate::Settings;
use crate::log::{self, Sequence};

/// How often the log is read while a wake-up may have been lost.
const POLL: Duration = Duration::from_millis(100);

pub(super) struct Journal {
    /// For work that must go on after its caller has left.
    pub(super) this: Weak<Self>,
    pub(super) database: Arc<dyn Database>,
    pub(super) history: History,
    pub(super) is_in_memory: bool,
    pub(super) ttl: Duration,
    pub(super) max_staleness: Duration,
    pub(super) lease: Duration,
    pub(super) max_wait: Duration,
    /// These only spare work that the log would refuse, so it does no harm to drop one that is in
    /// use.
    locks: moka::sync::Cache<DocumentName, Locks>,
    /// When this proxy first saw each open entry.
    first_seen: moka::sync::Cache<(DocumentName, Sequence, Stamp), Instant>,
}

#[derive(Clone, Default)]
pub(super) struct Locks {
    turn: Arc<tokio::sync::Mutex<()>>,
    /// Writes wait for the fetches under way, which they would spoil.
    pub(super) gate: Arc<tokio::sync::RwLock<()>>,
}

/// The right to try the next entry, among the tasks of this proxy.
pub(super) struct Turn<'a> {
    journal: &'a Journal,
    name: &'a DocumentName,
    pub(super) last: Record,
    _guard: OwnedMutexGuard<()>,
}

impl Journal {
    pub(super) async fn open(
        database: Arc<dyn Database>,
        settings: &Settings,
    ) -> Result<Arc<Self>> {
        let log = log::open(settings.nats.as_ref()).await?;
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            database,
            history: History::new(log),
            is_in_memory: settings.nats.is_none(),
            ttl: settings.ttl,
            max_staleness: settings.max_staleness,
            lease: settings.write_lease,
            max_wait: *settings.limits.max_wait,
            locks: recent(),
            first_seen: recent(),
        }))
    }

    pub(super) fn locks(&self, name: &DocumentName) -> Locks {
        self.locks.get_with_by_ref(name, Locks::default)
    }

    /// Makes a version for a write that was made elsewhere.
    pub(super) async fn announce(&self, name: &DocumentName, kind: EventKind) -> Result<Stamp> {
        loop {
            let mut turn = self.turn(name).await?;
            let is_logged = match self.database.mark(name).await? {
                Some(mark) if turn.last.mark.is_some() => {
                    turn.advance(kind.clone(), Some(mark)).await?
                }
                _ => turn.reset().await?,
            };
            if is_logged {
                return Ok(turn.last.stamp);
            }
        }
    }

    /// What is left of an open entry's lease. It runs from when this proxy first saw it, so no
    /// clocks need agree.
    pub(super) fn lease_left(&self, name: &DocumentName, entry: &Record) -> Duration {
        self.lease.saturating_sub(
            self.first_seen
                .get_with((name.clone(), entry.sequence, entry.stamp), Instant::now)
                .elapsed(),
        )
    }

    /// Waits until no entry is open.
    pub(super) async fn turn<'a>(&'a self, name: &'a DocumentName) -> Result<Turn<'a>> {
        let wait = async {
            let _guard = self.locks(name).turn.clone().lock_owned().await;
            let mut turn = Turn {
                journal: self,
                name,
                last: self.history.last(name).await?,
                _guard,
            };
            let mut wakeups = None;
            while turn.last.is_open {
                let left = self.lease_left(name, &turn.last);
                if left.is_zero() {
                    tracing::warn!(document = %name, "a write was never finished, so all views are dropped");
                    turn.reset().await?;
                } else if let Some(wakeups) = &mut wakeups {
                    // The log is read again with or without a wake-up.
                    let _ = tokio::time::timeout(left.min(POLL), StreamExt::next(wakeups)).await;
                } else {
                    wakeups = Some(
                        self.history
                            .log
                            .wakeups(&topic(name))
                            .await?
                            .chain(futures_util::stream::pending()),
                    );
                }
                turn.last = self.history.last(name).await?;
            }
            Ok(turn)
        };
        let busy =
            |_| Err(Problem::busy("other writes keep the document busy").of_limit("max-wait"));
        tokio::time::timeout(self.lease + self.max_wait, wait)
            .await
            .unwrap_or_else(busy)
    }
}

impl Turn<'_> {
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
            None => self.advance(EventKind::Deleted, None).await,
            mark => self.advance(UNKNOWN, mark).await,
        }
    }

    /// Makes a version. The database has `mark` at it.
    pub(super) async fn advance(&mut self, kind: EventKind, mark: Option<Mark>) -> Result<bool> {
        let journal = self.journal;
        self.append(
            self.last
                .next(kind, mark, journal.history.log.run(), journal.ttl),
        )
        .await
    }

    pub(super) async fn append(&mut self, mut entry: Record) -> Result<bool> {
        let log = &self.journal.history.log;
        let topic = topic(self.name);
        let json = |entry: &Record| {
            serde_json::to_vec(entry)
                .map(Bytes::from)
                .map_err(Problem::internal)
        };
        let mut sent = json(&entry)?;
        if sent.len() > log.max_entry_size() && matches!(entry.kind, Some(EventKind::Change { .. }))
        {
            entry.kind = Some(UNKNOWN);
            sent = json(&entry)?;
        }
        // Until an open entry is closed, no replica can write or fetch. So closing is worth more
        // tries.
        let started = Instant::now();
        let mut backoff = Backoff::default();
        let sequence = loop {
            match log.append(&topic, self.last.sequence, sent.clone()).await {
                Err(_) if self.last.is_open && started.elapsed() < self.journal.lease => {
                    tokio::time::sleep(backoff.next_delay()).await
                }
                outcome => break outcome?,
            }
        };
        let Some(sequence) = sequence else {
            return Ok(false);
        };
        entry.sequence = sequence;
        self.last = entry;
        self.journal
            .history
            .remember(self.name, &self.last, log.run());
        Ok(true)
    }
}
