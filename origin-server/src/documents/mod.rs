//! All documents, and the writes to them.
//!
//! A write is worked out while its client waits, and can be stopped. Committing and publishing it
//! is one piece of blocking work that holds the writer's turn, so no client that leaves can part
//! the two.

use crate::history::History;
mod turn;
mod updates;

use crate::queue::Queued;
use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::sync::oneshot;
use turn::{Shared, Turn};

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

use crate::attached::Attached;
use crate::replaced::Replaced;
use crate::slot::Slot;
use crate::state::State;
use crate::store::{OpenError, Store};

/// A proxy that has missed more than this compares all its versions instead.
const MAX_CHANGE_LOG: usize = 16 << 20;

pub(crate) struct Documents {
    shared: Arc<Shared>,
    /// Every name that has ever had a document.
    slots: RwLock<BTreeMap<DocumentName, Arc<Slot>>>,
}

impl std::ops::Deref for Documents {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Documents {
    pub(crate) fn open(
        folder: &Path,
        new_epoch: bool,
        limits: Limits,
        memory: Arc<Memory>,
    ) -> Result<Self, OpenError> {
        let store = Store::open(folder, new_epoch)?;
        let mut slots = BTreeMap::new();
        store.load(|name, stored| {
            slots.insert(name, Slot::replay(&stored, &memory)?.into());
            Ok(())
        })?;
        let shared = Shared {
            store: store.into(),
            limits: limits.into(),
            replaced: Replaced::default(),
            history: OnceLock::new(),
            memory,
            changes: ChangeLog::new(MAX_CHANGE_LOG).into(),
        };
        Ok(Self {
            shared: shared.into(),
            slots: slots.into(),
        })
    }

    /// It blocks.
    pub(crate) fn keep_history(&self, time: Duration) -> Result<()> {
        let history = History::open(self.store.clone(), time, self.starting_with(""))?;
        self.history
            .set(history)
            .map_err(|_| Problem::internal("history is kept already"))
    }

    pub(crate) fn history(&self) -> Result<&History> {
        self.history.get().ok_or_else(|| {
            Problem::impossible("this origin keeps no history; start it with --keep-history")
        })
    }

    /// Every name that has ever had a document.
    pub(crate) fn names(&self) -> Vec<DocumentName> {
        self.slots.read().keys().cloned().collect()
    }

    pub(crate) fn slot(&self, name: &DocumentName) -> Result<Arc<Slot>> {
        self.slots
            .read()
            .get(name)
            .cloned()
            .ok_or_else(|| Problem::no_document(name))
    }

    pub(crate) fn state(&self, name: &DocumentName) -> Result<State> {
        let (state, _) = self
            .slot(name)?
            .read(None)
            .ok_or_else(|| Problem::no_document(name))?;
        Ok(state)
    }

    /// In the order of their names.
    pub(crate) fn starting_with(&self, start: &str) -> Vec<(DocumentName, State)> {
        let slots = self.slots.read();
        let later = slots.range::<str, _>((Bound::Included(start), Bound::Unbounded));
        let named = later.take_while(|(name, _)| name.as_str().starts_with(start));
        named
            .filter_map(|(name, slot)| Some((name.clone(), slot.read(None)?.0)))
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

    /// A version that is still at hand.
    pub(crate) fn earlier(&self, name: &DocumentName, stamp: Stamp) -> Option<State> {
        let (recent, _) = self.slot(name).ok()?.read(Some(stamp))?;
        Some(recent)
            .filter(|state| state.stamp == stamp)
            .or_else(|| self.replaced.get(name, stamp))
    }

    /// Parses what is to be put under `name`.
    pub(crate) async fn read(&self, name: &DocumentName, upload: Upload) -> Result<Document> {
        self.replaced.make_room_for(name);
        let limits = self.limits.clone();
        blocking(move || {
            let document = limits.parse_document(&upload)?;
            limits.check_document_size(document.text_size())?;
            Ok(document)
        })
        .await
    }

    /// It gives the new state, and says whether the document is new.
    pub(crate) async fn put(
        self: &Arc<Self>,
        name: &DocumentName,
        document: Document,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<(Stamp, bool)> {
        let new_slot = || Slot::new(self.store.start(), self.memory.clone()).into();
        self.slots
            .write()
            .entry(name.clone())
            .or_insert_with(new_slot);
        let mut turn = self.turn(name).await?;
        blocking(move || {
            let old = turn.state().ok();
            conditions.check(old.as_ref().map(|old| old.stamp))?;
            let is_new = old.is_none();
            turn.put(old, document, dtd)?;
            Ok((turn.writer.head, is_new))
        })
        .await
    }

    pub(crate) async fn delete(
        self: &Arc<Self>,
        name: &DocumentName,
        conditions: Conditions,
    ) -> Result<Stamp> {
        let mut turn = self.turn(name).await?;
        let old = turn.state()?.stamp;
        conditions.check(Some(old))?;
        blocking(move || {
            turn.replace(None, Event::new(old.next(), EventKind::Deleted)?)?;
            turn.writer.identifiers = Default::default();
            turn.shared.replaced.forget(&turn.name);
            Ok(turn.writer.head)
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
            turn.append(state, event)?;
            turn.writer.identifiers = identifiers;
            Ok(turn.writer.head.into())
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
            tokio::spawn(updates::work_off(self.shared.clone(), name.clone(), slot));
        }
        outcome
            .await
            .map_err(|_| Problem::internal("the work on this update failed"))?
    }

    async fn turn(self: &Arc<Self>, name: &DocumentName) -> Result<Turn> {
        Ok(Turn::take(self.shared.clone(), name, self.slot(name)?).await)
    }
}
