//! All documents, and the writes to them.
//!
//! A write is worked out while its client waits, and can be stopped. Committing and publishing it
//! is one piece of blocking work that holds the writer's turn, so no client that leaves can part
//! the two.

#[cfg(test)]
mod tests;
mod turn;
mod updates;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use minview_link::feed::{Event, EventKind};
use minview_link::{Limits, Update};
use minview_protocol::client::Upload;
use minview_protocol::wire::{Updated, Written};
use minview_protocol::{
    Conditions, DocumentName, NamePattern, Problem, ProblemKind, Result, Stamp, blocking,
};
use minview_server::{ChangeLog, Feed, Memory};
use minview_xml::Document;
use parking_lot::RwLock;
use tokio::sync::oneshot;
pub(crate) use turn::Turn;

use crate::answer::Snapshot;
use crate::attached::Attached;
use crate::history::History;
use crate::origin::Options;
use crate::progress::Progress;
use crate::queue::Queued;
use crate::slot::Slot;
use crate::state::State;
use crate::store::{OpenError, Store};

/// The change log takes at most this, and one part in so many of the budget. A proxy that has
/// missed more compares all its versions instead.
const MAX_CHANGE_LOG: usize = 16 << 20;
const SHARE_OF_CHANGE_LOG: usize = 4;

/// Every document, in memory and on disk.
///
/// A name has a slot while it has a document, or while a writer has the [`Turn`] to make one. What
/// is left of a deleted document is its last version number, and that only on disk.
pub(crate) struct Documents {
    slots: RwLock<BTreeMap<DocumentName, Arc<Slot>>>,
    pub(crate) store: Arc<Store>,
    pub(crate) limits: Arc<Limits>,
    pub(crate) changes: Arc<ChangeLog>,
    pub(crate) memory: Arc<Memory>,
    pub(crate) progress: Arc<Progress>,
    /// It is set before the first write, if at all.
    history: OnceLock<History>,
}

impl Documents {
    pub(crate) fn open(folder: &Path, options: Options) -> Result<Self, OpenError> {
        let store = Store::open(folder, options.new_epoch)?;
        let memory = Memory::new(options.cache_size);
        let slots = store.load(&options.progress.documents, |stored| {
            Slot::replay(&stored, &memory)
        })?;
        let max_change_log = MAX_CHANGE_LOG.min(options.cache_size / SHARE_OF_CHANGE_LOG);
        Ok(Self {
            slots: BTreeMap::from_iter(slots).into(),
            store: store.into(),
            limits: options.limits.into(),
            changes: ChangeLog::new(max_change_log).into(),
            memory,
            progress: options.progress,
            history: OnceLock::new(),
        })
    }

    /// Starts to keep past versions. It writes to the disk, so call it on a blocking thread.
    pub(crate) fn keep_history(&self, time: Duration) -> Result<()> {
        let present = self.starting_with("");
        let history = History::open(self.store.clone(), self.memory.clone(), time, present)?;
        self.history
            .set(history)
            .map_err(|_| Problem::internal("history is kept already"))
    }

    pub(crate) fn history(&self) -> Result<&History> {
        self.history.get().ok_or_else(|| {
            Problem::impossible("this origin keeps no history; start it with --keep-history")
        })
    }

    pub(crate) fn slot(&self, name: &DocumentName) -> Result<Arc<Slot>> {
        self.slots
            .read()
            .get(name)
            .cloned()
            .ok_or_else(|| Problem::no_document(name))
    }

    pub(crate) fn state(&self, name: &DocumentName) -> Result<State> {
        let state = self.slot(name)?.state();
        state.ok_or_else(|| Problem::no_document(name))
    }

    pub(crate) fn head(&self, name: &DocumentName) -> Option<Stamp> {
        self.slots.read().get(name)?.head()
    }

    /// The version `at` if it is still kept, or else the latest.
    pub(crate) fn snapshot(&self, name: &DocumentName, at: Option<Stamp>) -> Result<Snapshot> {
        Snapshot::of(self.slot(name)?, at).ok_or_else(|| Problem::no_document(name))
    }

    /// In the order of their names.
    pub(crate) fn starting_with(&self, start: &str) -> Vec<(DocumentName, State)> {
        let slots = self.slots.read();
        let later = slots.range::<str, _>((Bound::Included(start), Bound::Unbounded));
        let named = later.take_while(|(name, _)| name.as_str().starts_with(start));
        named
            .filter_map(|(name, slot)| Some((name.clone(), slot.state()?)))
            .collect()
    }

    /// Up to `count` of those that match, in the order of their names and after `after`.
    pub(crate) fn matching(
        &self,
        pattern: &NamePattern,
        after: &str,
        count: usize,
    ) -> Vec<(DocumentName, Arc<Feed>)> {
        let slots = self.slots.read();
        let live = pattern
            .search(&slots, after)
            .filter_map(|(name, slot)| Some((name.clone(), slot.feed()?)));
        live.take(count).collect()
    }

    /// Parses what is to be put under `name`. Call it on a blocking thread.
    pub(crate) fn parse(&self, name: &DocumentName, upload: &Upload) -> Result<Document> {
        if let Ok(slot) = self.slot(name) {
            slot.make_room_for_put();
        }
        let document = self.limits.parse_document(upload)?;
        self.limits.check_document_size(document.text_size())?;
        Ok(document)
    }

    /// It gives the new state, and says whether the document is new.
    pub(crate) async fn put(
        self: &Arc<Self>,
        name: &DocumentName,
        upload: Upload,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<(Stamp, bool)> {
        let (documents, owned) = (self.clone(), name.clone());
        let document = blocking(move || documents.parse(&owned, &upload)).await?;
        let mut turn = Turn::take_to_put(self, name).await;
        blocking(move || {
            let old = turn.slot.head();
            conditions.check(old)?;
            turn.put(document, dtd)?;
            Ok((turn.commit()?, old.is_none()))
        })
        .await
    }

    pub(crate) async fn delete(
        self: &Arc<Self>,
        name: &DocumentName,
        conditions: Conditions,
    ) -> Result<Stamp> {
        let mut turn = self.turn(name).await?;
        conditions.check(Some(turn.state()?.stamp))?;
        blocking(move || {
            turn.delete()?;
            turn.commit()
        })
        .await
    }

    pub(crate) async fn set_dtd(
        self: &Arc<Self>,
        name: &DocumentName,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<Written> {
        let mut turn = self.turn(name).await?;
        let old = turn.state()?;
        if dtd.is_none() && old.dtd.is_none() {
            return Err(Problem::of_kind(
                ProblemKind::NoDtd,
                format!("the document `{name}` has no DTD"),
            ));
        }
        // A DTD has no tag of its own: attaching one makes a version of its document.
        conditions.check_by(old.dtd.is_some(), |stamp| stamp == old.stamp)?;
        blocking(move || {
            let dtd = dtd
                .map(|text| Attached::sent(text.into(), &old.document))
                .transpose()?;
            let state = State::new(old.stamp.next(), &old.document, dtd);
            state.check_root()?;
            let identifiers = state.validate()?;
            let event = Event::new(
                state.stamp,
                EventKind::Dtd {
                    dtd: state.attachment(),
                },
            )?;
            turn.append(state, event, identifiers)?;
            Ok(turn.commit()?.into())
        })
        .await
    }

    pub(crate) async fn update(
        self: &Arc<Self>,
        name: &DocumentName,
        update: Update,
        key: Option<String>,
    ) -> Result<Updated> {
        let (reply, outcome) = oneshot::channel();
        let slot = self.slot(name)?;
        if slot.queue.push(Queued { update, key, reply }) {
            tokio::spawn(updates::work_off(self.clone(), name.clone(), slot));
        }
        outcome
            .await
            .map_err(|_| Problem::internal("the work on this update failed"))?
    }

    pub(crate) async fn turn(self: &Arc<Self>, name: &DocumentName) -> Result<Turn> {
        Ok(Turn::take(self, name, self.slot(name)?).await)
    }
}
