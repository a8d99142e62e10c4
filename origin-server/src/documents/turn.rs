//! The turn to write under one name, and committing what is written in it.

use std::sync::Arc;

use minview_link::feed::{Event, EventKind, Reason};
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use minview_schema::Identifiers;
use minview_xml::Document;
use tokio::sync::OwnedMutexGuard;

use super::Documents;
use crate::attached::{Attached, subset_of};
use crate::revise::{Revised, revise};
use crate::slot::{Slot, Writer};
use crate::state::State;
use crate::store::{Advance, Digest, Kept, Write};

/// The right to write under one name.
///
/// Its holder stages versions, which nobody sees, and then commits them. What it has not committed
/// leaves no trace. If the name has no document when the turn ends, its slot goes.
///
/// Staging and committing take time and wait for the disk, so do them on a blocking thread.
pub(crate) struct Turn {
    pub(super) documents: Arc<Documents>,
    pub(super) name: DocumentName,
    pub(super) slot: Arc<Slot>,
    pub(super) writer: OwnedMutexGuard<Writer>,
    pub(super) staged: Vec<Staged>,
    /// Those of the last staged version, if they were counted anew.
    identifiers: Option<Arc<Identifiers>>,
    /// That of the followed bytes that the document is made of, once all is committed.
    pub(crate) source: Option<Digest>,
}

/// A version that has been worked out, and is not durable yet.
pub(super) struct Staged {
    pub(super) state: Option<State>,
    pub(super) event: Event,
    pub(super) write: Write,
}

impl Turn {
    /// Waits for the turn at a slot, which may have lost its document by then.
    pub(super) async fn take(
        documents: &Arc<Documents>,
        name: &DocumentName,
        slot: Arc<Slot>,
    ) -> Self {
        let writer = slot.writer.clone().lock_owned().await;
        Self::new(documents, name, slot, writer)
    }

    /// Waits for the turn at a name that need not have a document.
    pub(crate) async fn take_to_put(documents: &Arc<Documents>, name: &DocumentName) -> Self {
        loop {
            let slot = {
                let mut slots = documents.slots.write();
                let new_slot = || Slot::new(documents.store.start(), documents.memory.clone());
                let slot = slots.entry(name.clone()).or_insert_with(new_slot).clone();
                // A new slot is taken at once, so that there is always a turn to remove it again.
                match slot.writer.clone().try_lock_owned() {
                    Ok(writer) => return Self::new(documents, name, slot, writer),
                    Err(_) => slot,
                }
            };
            let turn = Self::take(documents, name, slot).await;
            if !turn.writer.is_retired {
                return turn;
            }
        }
    }

    fn new(
        documents: &Arc<Documents>,
        name: &DocumentName,
        slot: Arc<Slot>,
        writer: OwnedMutexGuard<Writer>,
    ) -> Self {
        Self {
            documents: documents.clone(),
            name: name.clone(),
            slot,
            writer,
            staged: Vec::new(),
            identifiers: None,
            source: None,
        }
    }

    /// The latest committed state.
    pub(crate) fn state(&self) -> Result<State> {
        let state = self.slot.state();
        state.ok_or_else(|| Problem::no_document(&self.name))
    }

    /// Stages a whole document, with `dtd` in the place of any that it has.
    pub(crate) fn put(&mut self, document: Document, dtd: Option<String>) -> Result<()> {
        let old = self.slot.state();
        if old.is_none() {
            // Versions go on from those of a deleted document of this name.
            self.writer.head = self.documents.store.head(&self.name)?;
        }
        let old_dtd = old.as_ref().and_then(|old| old.dtd.clone());
        let dtd = match (dtd, &old_dtd) {
            (Some(text), _) => Some(Attached::sent(text.into(), &document)?),
            (None, Some(old)) => Some(Attached::new(old.text.clone(), subset_of(&document))?),
            (None, None) => None,
        };
        // No update changes the DTD.
        let keeps_dtd = dtd.as_ref().map(Arc::as_ptr) == old_dtd.as_ref().map(Arc::as_ptr);
        let limits = &self.documents.limits;
        let revised = old
            .as_ref()
            .filter(|_| keeps_dtd)
            .map(|old| revise(&old.document, &document, limits));
        let Revised { update, outline } = revised.unwrap_or_default();
        let (document, record) = match update {
            Some((edited, record)) => (edited, Some(record)),
            None => (document, None),
        };
        let state = State::new(self.writer.head.next(), &document, dtd);
        state.check_root()?;
        let identifiers = state.validate()?;
        let reset = EventKind::Reset {
            reason: Reason::Replaced,
            dtd: state.attachment(),
        };
        let is_update = record.is_some();
        let kind = record.map_or(reset.clone(), |record| EventKind::Change {
            record,
            root: None,
        });
        let mut event = Event::new(state.stamp, kind)?;
        if old.is_some() && (!is_update || event.is_large()) {
            event = event.with_lean_form(outline.unwrap_or(reset))?;
        }
        if is_update {
            return self.append(state, event, identifiers);
        }
        let write = Write::snapshot(state.stamp, Some(&state))?;
        self.stage(Some(state), event, write)?;
        self.identifiers = Some(identifiers);
        Ok(())
    }

    /// Stages the end of the document.
    pub(crate) fn delete(&mut self) -> Result<()> {
        let stamp = self.state()?.stamp.next();
        let event = Event::new(stamp, EventKind::Deleted)?;
        self.stage(None, event, Write::snapshot(stamp, None)?)
    }

    /// Stages a version as an entry of the log.
    pub(super) fn append(
        &mut self,
        state: State,
        event: Event,
        identifiers: Arc<Identifiers>,
    ) -> Result<()> {
        let write = Write::entry(&event.kind, &state)?;
        self.stage(Some(state), event, write)?;
        self.identifiers = Some(identifiers);
        Ok(())
    }

    fn stage(&mut self, state: Option<State>, event: Event, write: Write) -> Result<()> {
        let staged = self
            .documents
            .staged(&self.name, state, event, write, None)?;
        self.staged.push(staged);
        Ok(())
    }

    /// Makes the staged versions durable, and then visible. It returns the last.
    pub(crate) fn commit(&mut self) -> Result<Stamp> {
        let mut outcomes = Self::commit_together(std::slice::from_mut(self));
        outcomes.pop().unwrap_or(Ok(()))?;
        Ok(self.writer.head)
    }

    /// The same for many turns, which share the disk's syncs. Each has its own outcome.
    pub(crate) fn commit_together(turns: &mut [Self]) -> Vec<Result<()>> {
        let Some(store) = turns.first().map(|turn| turn.documents.store.clone()) else {
            return Vec::new();
        };
        let (advances, versions): (Vec<_>, Vec<_>) = turns.iter_mut().map(Self::unstage).unzip();
        let outcomes = store.advance(advances);
        for ((turn, versions), outcome) in turns.iter_mut().zip(versions).zip(&outcomes) {
            if outcome.is_ok() {
                turn.publish(versions);
            }
        }
        outcomes
    }

    /// Parts the staged versions into what goes to the disk and what is then published.
    fn unstage(&mut self) -> (Advance, Vec<Durable>) {
        let part = |staged: Staged| {
            let durable = Durable {
                state: staged.state,
                event: staged.event,
                entry_size: staged.write.entry_size(),
            };
            (staged.write, durable)
        };
        let (writes, versions) = self.staged.drain(..).map(part).unzip();
        let advance = Advance {
            name: self.name.clone(),
            old: self.writer.head,
            writes,
            source: self.source.take(),
        };
        (advance, versions)
    }

    fn publish(&mut self, versions: Vec<Durable>) {
        let log = Some((&self.documents.changes, &self.name));
        for version in versions {
            if let Some(size) = version.entry_size {
                self.writer.count_entry(size);
            }
            self.slot
                .publish(&mut self.writer, version.state, version.event, log);
        }
        if let Some(identifiers) = self.identifiers.take() {
            self.writer.identifiers = identifiers;
        }
        self.slot
            .compact(&mut self.writer, &self.name, &self.documents.store);
    }
}

/// A staged version without its write.
struct Durable {
    state: Option<State>,
    event: Event,
    /// The bytes that it adds to the log, if it is an entry.
    entry_size: Option<usize>,
}

impl Drop for Turn {
    fn drop(&mut self) {
        if !self.writer.is_retired && self.slot.head().is_none() {
            self.writer.is_retired = true;
            self.documents.slots.write().remove(&self.name);
        }
    }
}

impl Documents {
    /// `before` is what the history will have of the version before, if that is only staged too.
    pub(super) fn staged(
        &self,
        name: &DocumentName,
        state: Option<State>,
        event: Event,
        mut write: Write,
        before: Option<Kept>,
    ) -> Result<Staged> {
        if let Some(history) = self.history.get() {
            let last = if before.is_some() {
                before
            } else {
                self.store.kept_up_to(name, u64::MAX)?
            };
            write.past =
                history.entries(name, last, event.stamp, state.as_ref(), Some(&event.kind))?;
        }
        Ok(Staged {
            state,
            event,
            write,
        })
    }
}
