//! The turn to write under one name, and committing what is written in it.

use std::sync::{Arc, OnceLock};

use minview_link::Limits;
use minview_link::feed::{Event, EventKind, Reason};
use minview_protocol::{DocumentName, Problem, Result};
use minview_server::{ChangeLog, Memory};
use minview_xml::Document;
use tokio::sync::OwnedMutexGuard;

use crate::attached::{Attached, subset_of};
use crate::history::History;
use crate::replaced::Replaced;
use crate::revise::{Revised, outline, revise};
use crate::slot::{Slot, Writer};
use crate::state::State;
use crate::store::{Kept, Store, Write};

/// What the writes to all documents need.
pub(crate) struct Shared {
    pub(crate) store: Arc<Store>,
    pub(crate) limits: Arc<Limits>,
    pub(crate) changes: Arc<ChangeLog>,
    pub(crate) memory: Arc<Memory>,
    pub(super) replaced: Replaced,
    /// It is set before the first write, if at all.
    pub(super) history: OnceLock<History>,
}

/// All but [`Self::take`] may block.
pub(super) struct Turn {
    pub(super) shared: Arc<Shared>,
    pub(super) name: DocumentName,
    pub(super) slot: Arc<Slot>,
    pub(super) writer: OwnedMutexGuard<Writer>,
}

/// A version that has been worked out, and is not durable yet.
pub(super) struct Staged {
    pub(super) state: Option<State>,
    pub(super) event: Event,
    pub(super) write: Write,
}

impl Turn {
    pub(super) async fn take(shared: Arc<Shared>, name: &DocumentName, slot: Arc<Slot>) -> Self {
        Self {
            shared,
            name: name.clone(),
            writer: slot.writer.clone().lock_owned().await,
            slot,
        }
    }

    pub(super) fn state(&self) -> Result<State> {
        Ok(self
            .slot
            .read(None)
            .ok_or_else(|| Problem::no_document(&self.name))?
            .0)
    }

    pub(super) fn put(
        &mut self,
        old: Option<State>,
        document: Document,
        dtd: Option<String>,
    ) -> Result<()> {
        let old_dtd = old.as_ref().and_then(|old| old.dtd.clone());
        let dtd = match (dtd, &old_dtd) {
            (Some(text), _) => Some(Attached::sent(text.into(), &document)?),
            (None, Some(old)) => Some(Attached::new(old.text.clone(), subset_of(&document))?),
            (None, None) => None,
        };
        // No update changes the DTD.
        let keeps_dtd = dtd.as_ref().map(Arc::as_ptr) == old_dtd.as_ref().map(Arc::as_ptr);
        let limits = &self.shared.limits;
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
        if let Some(old) = old.filter(|_| !is_update || event.is_large()) {
            event = event.with_lean_form(outline.unwrap_or(reset))?;
            self.shared.replaced.keep(&self.name, old);
        }
        if is_update {
            self.append(state, event)?;
        } else {
            self.replace(Some(state), event)?;
        }
        self.writer.identifiers = identifiers;
        Ok(())
    }

    /// Commits a write as an entry of the log.
    pub(super) fn append(&mut self, state: State, event: Event) -> Result<()> {
        let write = Write::entry(&event.kind, &state)?;
        self.commit(vec![self.shared.staged(
            &self.name,
            Some(state),
            event,
            write,
            None,
        )?])
    }

    /// Commits one as a new snapshot, or as none.
    pub(super) fn replace(&mut self, state: Option<State>, event: Event) -> Result<()> {
        let write = Write::snapshot(event.stamp, state.as_ref())?;
        self.commit(vec![
            self.shared.staged(&self.name, state, event, write, None)?,
        ])
    }

    /// Makes some versions durable, and then visible.
    pub(super) fn commit(&mut self, all: Vec<Staged>) -> Result<()> {
        let Self {
            shared,
            name,
            slot,
            writer,
        } = self;
        let (versions, writes): (Vec<_>, Vec<_>) = all
            .into_iter()
            .map(
                |Staged {
                     state,
                     event,
                     write,
                 }| ((state, event, write.entry_size()), write),
            )
            .unzip();
        shared.store.advance(name, writer.head, writes)?;
        for (state, event, size) in versions {
            size.inspect(|size| writer.count_entry(*size));
            slot.publish(writer, state, event, Some((&shared.changes, name)));
        }
        slot.compact(writer, name, &shared.store);
        Ok(())
    }
}

impl Shared {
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

    /// Gives a large update its lean form. A proxy that needs the content then fetches it.
    pub(super) fn with_outline(
        &self,
        name: &DocumentName,
        event: Event,
        old: &State,
        new: &Document,
    ) -> Result<Event> {
        let outline = event
            .is_large()
            .then(|| outline(&old.document, new))
            .flatten();
        let Some(EventKind::Revised { within, names, .. }) = outline else {
            return Ok(event);
        };
        self.replaced.keep(name, old.clone());
        let size = Some(event.frame.len());
        event.with_lean_form(EventKind::Revised {
            within,
            names,
            size,
        })
    }
}
