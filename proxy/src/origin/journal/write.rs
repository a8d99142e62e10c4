//! Writes through the journal, and the receipts that make repeating one safe.

use bytes::Bytes;
use md5::{Digest, Md5};
use minview_protocol::feed::{Happening, Reason};
use minview_protocol::service::Update;
use minview_protocol::wire::UpdateReply;
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::entries::{Turn, UNKNOWN};
use super::log::{Place, RECEIPTS};
use super::{Database, Journaled, Prepared, Write, hex};

/// How far an update with an idempotency key has come.
#[derive(Serialize, Deserialize)]
enum Receipt {
    Started,
    NotMade,
    Made(u32, UpdateReply),
}

/// A write that is done.
pub(super) struct Made {
    pub(super) stamp: Stamp,
    pub(super) matched: Vec<usize>,
    pub(super) had_document: bool,
}

impl<D: Database> Journaled<D> {
    pub(super) async fn update_once(
        &self,
        name: &DocumentName,
        update: &Update,
        key: Option<String>,
    ) -> Result<UpdateReply> {
        let _no_fetches = self.locks(name).gate.clone().write_owned().await;
        let topic = key.map(|key| format!("{RECEIPTS}{}", hex(&Md5::digest(format!("{name}/{key}")))));
        let mut receipt = None;
        if let Some(topic) = &topic {
            let (place, json) = self.log.last(topic).await?.unwrap_or_default();
            let unsure = || {
                Problem::upstream(
                    "an earlier try with this Idempotency-Key may or may not have been made, so it is not repeated",
                )
            };
            match serde_json::from_slice(&json) {
                Ok(Receipt::Made(fingerprint, reply)) => return update.repeat(fingerprint, reply),
                Ok(Receipt::Started) => return Err(unsure()),
                _ => receipt = Some((topic, self.note(topic, place, &Receipt::Started).await?.ok_or_else(unsure)?)),
            }
        }
        let mut may_be_made = false;
        let made = self.make(name, Write::Update(update), &mut may_be_made).await;
        let reply = made.map(|Made { stamp, matched, .. }| UpdateReply {
            epoch: stamp.epoch_text(),
            version: stamp.version,
            matched,
        });
        if let Some((topic, place)) = receipt.filter(|_| reply.is_ok() || !may_be_made) {
            let outcome = reply.clone().map_or(Receipt::NotMade, |reply| Receipt::Made(update.fingerprint(), reply));
            let _a_repeat_is_refused_without = self.note(topic, place, &outcome).await;
        }
        reply
    }

    pub(super) async fn write(&self, name: &DocumentName, write: Write<'_>) -> Result<Made> {
        let _no_fetches = self.locks(name).gate.clone().write_owned().await;
        self.make(name, write, &mut false).await
    }

    /// Makes a version for a write that was made elsewhere.
    pub(super) async fn announce(&self, name: &DocumentName, happening: Happening) -> Result<Stamp> {
        loop {
            let mut turn = self.turn(name).await?;
            let is_logged = match self.database.mark(name).await? {
                Some(mark) if turn.last.mark.is_some() => turn.advance(happening.clone(), Some(mark)).await?,
                _ => turn.reset().await?,
            };
            if is_logged {
                return Ok(turn.last.stamp);
            }
        }
    }

    async fn note(&self, topic: &str, after: Place, receipt: &Receipt) -> Result<Option<Place>> {
        self.log.append(topic, after, Bytes::from(serde_json::to_vec(receipt).map_err(Problem::internal)?)).await
    }

    async fn make(&self, name: &DocumentName, write: Write<'_>, may_be_made: &mut bool) -> Result<Made> {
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
        if self.last(name).await?.mark.is_some() {
            self.announce(name, UNKNOWN).await?;
        }
        Ok(())
    }

    async fn make_under(&self, name: &DocumentName, write: Write<'_>, may_be_made: &mut bool) -> Result<Made> {
        let (mut turn, prepared, deadline) = self.prepare(name, write).await?;
        let (had_document, matched) =
            (prepared.mark.is_some(), prepared.record.iter().flat_map(|record| &record.matched).copied().collect());
        *may_be_made = true;
        if let Err(problem) = self.database.commit(&prepared, deadline).await {
            // Without an answer the write may yet start. The entry then stays open until it no longer can.
            if !matches!(problem.status, 502 | 504) {
                *may_be_made = self.database.mark(name).await? != prepared.mark;
                if *may_be_made {
                    turn.reset().await?
                } else {
                    turn.abandon().await?
                };
            }
            return Err(problem);
        }
        let happening = match (write, prepared.record) {
            (Write::Delete(_), _) => Happening::Deleted,
            _ if !prepared.is_as_recorded => UNKNOWN,
            (_, Some(record)) => Happening::Change { record, root: None },
            (_, None) => Happening::Reset { reason: Reason::Replaced, dtd: None },
        };
        let log = async {
            if turn.advance(happening, self.database.mark(name).await?).await? {
                return Ok(turn.last.stamp);
            }
            // It took so long that it was given up for dead.
            drop(turn);
            self.announce(name, UNKNOWN).await
        };
        let stamp = log
            .await
            .map_err(|problem| Problem::upstream(format!("the write was made, but has no version yet: {problem}")))?;
        Ok(Made { stamp, matched, had_document })
    }

    /// Opens an entry, and works out the write. It must start by the time that comes back.
    async fn prepare<'a>(
        &'a self,
        name: &'a DocumentName,
        write: Write<'_>,
    ) -> Result<(Turn<'a, D>, Prepared, Instant)> {
        let started = Instant::now();
        while started.elapsed() < self.lease + *self.limits.max_wait {
            let mut turn = self.turn(name).await?;
            let deadline = Instant::now() + self.lease;
            if !turn.open().await? {
                continue;
            }
            let last = &turn.last;
            let check = |prepared: Prepared| {
                // The log has missed a write, so neither a tag nor the places of an update would mean anything.
                if write.needs_known_state() && prepared.mark != last.mark {
                    return Ok(None);
                }
                write.conditions().check_by(last.mark.is_some(), |stamp| last.has_content_of(stamp))?;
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
