//! Writes through the journal.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use minview_link::Update;
use minview_link::feed::{ChangeRecord, EventKind, Reason};
use minview_protocol::client::Upload;
use minview_protocol::wire::{UpdateReply, Updated, Written};
use minview_protocol::{Conditions, DocumentName, Problem, ProblemKind, Result, Stamp};
use tokio::time::Instant;

use super::receipt::{Attempt, Receipt};
use super::record::UNKNOWN;
use super::turn::{Journal, Turn};
use super::{Prepared, WritableDatabase, Write};
use crate::{GivesFeed, TakesWrites};

pub(super) struct Writer {
    pub(super) journal: Arc<Journal>,
    pub(super) database: Arc<dyn WritableDatabase>,
}

/// A write that is done.
struct Made {
    stamp: Stamp,
    matched: Vec<usize>,
    warnings: Vec<String>,
    had_document: bool,
}

#[async_trait]
impl TakesWrites for Writer {
    async fn put(
        &self,
        name: &DocumentName,
        upload: Upload,
        conditions: Conditions,
    ) -> Result<(Written, bool)> {
        let staged = self.database.stage(name, upload).await?;
        let made = self.write(name, Write::Put(&staged, &conditions)).await;
        if made.is_err() {
            self.database.discard(&staged).await;
        }
        made.map(|made| (made.stamp.into(), !made.had_document))
    }

    async fn delete(&self, name: &DocumentName, conditions: Conditions) -> Result<Written> {
        Ok(self
            .write(name, Write::Delete(&conditions))
            .await?
            .stamp
            .into())
    }

    async fn update(
        &self,
        name: &DocumentName,
        update: Update,
        key: Option<String>,
    ) -> Result<Updated> {
        let _no_fetches = self.journal.locks(name).gate.write_owned().await;
        let receipt = match key {
            Some(key) => {
                match Receipt::start(&*self.journal.history.log, name, &key, &update).await? {
                    Attempt::Repeat(reply) => return Ok(reply),
                    Attempt::First(receipt) => Some(receipt),
                }
            }
            None => None,
        };
        let mut may_be_made = false;
        let made = self
            .make(name, Write::Update(&update), &mut may_be_made)
            .await;
        let reply = made.map(
            |Made {
                 stamp,
                 matched,
                 warnings,
                 ..
             }| {
                Updated::new(
                    UpdateReply {
                        epoch: stamp.epoch_text(),
                        version: stamp.version,
                        matched,
                    },
                    warnings,
                )
            },
        );
        if let Some(receipt) = receipt.filter(|_| reply.is_ok() || !may_be_made) {
            receipt.settle(&update, reply.clone().ok()).await;
        }
        reply
    }

    async fn rehearse(&self, name: &DocumentName, update: &Update) -> Result<(u64, ChangeRecord)> {
        let version = self
            .journal
            .head(name, false, Duration::ZERO)
            .await?
            .stamp
            .version;
        let record = self
            .database
            .prepare(name, Write::Update(update))
            .await?
            .record;
        Ok((version, record.unwrap_or_else(|| update.stated())))
    }

    fn other_name(&self, name: &DocumentName) -> Option<DocumentName> {
        self.database.other_name(name)
    }
}

impl Writer {
    async fn write(&self, name: &DocumentName, write: Write<'_>) -> Result<Made> {
        let _no_fetches = self.journal.locks(name).gate.write_owned().await;
        self.make(name, write, &mut false).await
    }

    async fn make(
        &self,
        name: &DocumentName,
        write: Write<'_>,
        may_be_made: &mut bool,
    ) -> Result<Made> {
        let made = self.make_under(name, write, may_be_made).await;
        // Views under the document's other name know nothing of this write.
        if let Some(other) = self.database.other_name(name).filter(|_| *may_be_made)
            && let Err(problem) = self.reset_if_in_use(&other).await
        {
            tracing::warn!(document = %other, %problem, "its views may be old until they expire");
        }
        made
    }

    async fn reset_if_in_use(&self, name: &DocumentName) -> Result<()> {
        if self.journal.history.last(name).await?.mark.is_some() {
            self.journal.announce(name, UNKNOWN).await?;
        }
        Ok(())
    }

    async fn make_under(
        &self,
        name: &DocumentName,
        write: Write<'_>,
        may_be_made: &mut bool,
    ) -> Result<Made> {
        let (mut turn, prepared, deadline) = self.prepare(name, write).await?;
        let had_document = prepared.mark.is_some();
        let matched = prepared
            .record
            .iter()
            .flat_map(|record| &record.matched)
            .copied()
            .collect();
        let warnings = prepared.warnings.clone();
        *may_be_made = true;
        if let Err(problem) = self.database.commit(&prepared, deadline).await {
            // Without an answer the write may yet start. The entry then stays open until it no
            // longer can.
            if !matches!(problem.kind(), ProblemKind::Upstream | ProblemKind::Timeout) {
                *may_be_made = self.database.mark(name).await? != prepared.mark;
                if *may_be_made {
                    turn.reset().await?
                } else {
                    turn.abandon().await?
                };
            }
            return Err(problem);
        }
        let kind = match (write, prepared.record) {
            (Write::Delete(_), _) => EventKind::Deleted,
            _ if !prepared.is_as_recorded => UNKNOWN,
            (_, Some(record)) => EventKind::Change { record, root: None },
            (_, None) => EventKind::Reset {
                reason: Reason::Replaced,
                dtd: None,
            },
        };
        let log = async {
            if turn.advance(kind, self.database.mark(name).await?).await? {
                return Ok(turn.last.stamp);
            }
            // It took so long that it was given up for dead.
            drop(turn);
            self.journal.announce(name, UNKNOWN).await
        };
        let stamp = log.await.map_err(|problem| {
            Problem::upstream(format!(
                "the write was made, but has no version yet: {problem}"
            ))
        })?;
        Ok(Made {
            warnings,
            stamp,
            matched,
            had_document,
        })
    }

    /// Opens an entry, and works out the write. It must start by the time that comes back.
    async fn prepare<'a>(
        &'a self,
        name: &'a DocumentName,
        write: Write<'_>,
    ) -> Result<(Turn<'a>, Prepared, Instant)> {
        let started = Instant::now();
        while started.elapsed() < self.journal.lease + self.journal.max_wait {
            let mut turn = self.journal.turn(name).await?;
            let deadline = Instant::now() + self.journal.lease;
            if !turn.open().await? {
                continue;
            }
            let last = &turn.last;
            let check = |prepared: Prepared| {
                // The log has missed a write, so neither a tag nor the places of an update would
                // mean anything.
                if write.needs_known_state() && prepared.mark != last.mark {
                    return Ok(None);
                }
                write
                    .conditions()
                    .check_by(last.mark.is_some(), |stamp| last.has_content_of(stamp))?;
                if let Write::Update(update) = write {
                    update.check_version(last.stamp)?;
                }
                Ok(Some(prepared))
            };
            match self.database.prepare(name, write).await.and_then(check) {
                Ok(Some(prepared)) => return Ok((turn, prepared, deadline)),
                Ok(None) => drop(turn.reset().await?),
                Err(problem) => return turn.abandon().await.and(Err(problem)),
            }
        }
        Err(Problem::busy("other writes keep the document busy").of_limit("max-wait"))
    }
}
