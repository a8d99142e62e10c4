//! All documents, and the writes to them.
//!
//! A write is worked out while its client waits, and can be stopped. Committing and publishing it
//! is one piece of blocking work that holds the writer's turn, so no client that leaves can part
//! the two.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

use minview_protocol::client::Upload;
use minview_protocol::feed::{Attachment, Event, EventKind, Reason};
use minview_protocol::wire::{UpdateReply, Updated, Written};
use minview_protocol::{
    Conditions, DocumentName, Limits, NamePattern, Problem, ProblemKind, Result, Stamp, Update,
    blocking,
};
use minview_server::{ChangeLog, Feed};
use minview_xml::Document;
use parking_lot::RwLock;
use tokio::sync::OwnedMutexGuard;

use crate::attached::{Attached, subset_of};
use crate::replaced::Replaced;
use crate::revise::{Revised, outline, revise};
use crate::slot::{Slot, Writer};
use crate::state::{State, root_name};
use crate::store::{OpenError, Receipt, Store};
use crate::update::{Prepared, prepare};

/// A proxy that has missed more than this compares all its versions instead.
const MAX_CHANGE_LOG: usize = 16 << 20;

pub(crate) struct Documents {
    pub(crate) store: Arc<Store>,
    pub(crate) limits: Arc<Limits>,
    /// Every name that has ever had a document.
    slots: RwLock<BTreeMap<DocumentName, Arc<Slot>>>,
    replaced: Replaced,
    pub(crate) changes: Arc<ChangeLog>,
}

/// The turn to write under one name.
struct Turn {
    documents: Arc<Documents>,
    name: DocumentName,
    slot: Arc<Slot>,
    writer: OwnedMutexGuard<Writer>,
}

impl Documents {
    pub(crate) fn open(folder: &Path, new_epoch: bool, limits: Limits) -> Result<Self, OpenError> {
        let store = Store::open(folder, new_epoch)?;
        let mut slots = BTreeMap::new();
        store.load(|name, stored| {
            slots.insert(name, Slot::replay(&stored)?.into());
            Ok(())
        })?;
        Ok(Self {
            store: store.into(),
            limits: limits.into(),
            slots: slots.into(),
            replaced: Replaced::default(),
            changes: ChangeLog::new(MAX_CHANGE_LOG).into(),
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
            let document = upload.parse(&limits)?;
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
        let new_slot = || Slot::new(self.store.start()).into();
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
            turn.documents.replaced.forget(&turn.name);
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
            turn.append(state, event, None)?;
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
        let turn = self.turn(name).await?;
        let old = turn.state()?;
        let fingerprint = update.fingerprint();
        if let Some(key) = key.clone() {
            let store = self.store.clone();
            let name = name.clone();
            if let Some(receipt) = blocking(move || store.receipt(&name, &key)).await? {
                return update.repeat(&receipt.fingerprint, receipt.reply);
            }
        }
        let state = old.clone();
        let prepared = self.limits.evaluate(move |stop| {
            let known = Some(&turn.writer.identifiers);
            Ok((
                prepare(&state, known, update, &turn.documents.limits, stop)?,
                turn,
            ))
        });
        let (
            Prepared {
                document,
                record,
                identifiers,
                warnings,
            },
            mut turn,
        ) = prepared.await?;
        blocking(move || {
            let stamp = old.stamp.next();
            let reply = UpdateReply {
                epoch: stamp.epoch_text(),
                version: stamp.version,
                matched: record.matched.clone(),
            };
            let reply = Updated::new(reply, warnings);
            let root = Some(root_name(&document))
                .filter(|&root| old.dtd.is_some() && root != root_name(&old.document));
            let event = Event::new(
                stamp,
                EventKind::Change {
                    record,
                    root: root.map(Into::into),
                },
            )?;
            let event = turn.with_outline(event, &old, &document)?;
            let receipt = key.as_deref().map(|key| {
                (
                    key,
                    Receipt {
                        fingerprint,
                        reply: reply.clone(),
                    },
                )
            });
            let renames_root = root.is_some();
            let state = State {
                stamp,
                document,
                ..old
            };
            if renames_root {
                state.check_root()?;
            }
            turn.append(state, event, receipt)?;
            turn.writer.identifiers.add(identifiers);
            Ok(reply)
        })
        .await
    }

    async fn turn(self: &Arc<Self>, name: &DocumentName) -> Result<Turn> {
        let slot = self.slot(name)?;
        let writer = slot.writer.clone().lock_owned().await;
        Ok(Turn {
            documents: self.clone(),
            name: name.clone(),
            slot,
            writer,
        })
    }
}

impl Turn {
    fn state(&self) -> Result<State> {
        self.documents.state(&self.name)
    }

    fn put(&mut self, old: Option<State>, document: Document, dtd: Option<String>) -> Result<()> {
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
        if let Some(old) = old.filter(|_| !is_update || event.is_large()) {
            event = event.with_lean_form(outline.unwrap_or(reset))?;
            self.documents.replaced.keep(&self.name, old);
        }
        if is_update {
            self.append(state, event, None)?;
        } else {
            self.replace(Some(state), event)?;
        }
        self.writer.identifiers = identifiers;
        Ok(())
    }

    /// Gives a large update its lean form. A proxy that needs the content then fetches it.
    fn with_outline(&self, event: Event, old: &State, new: &Document) -> Result<Event> {
        let outline = event
            .is_large()
            .then(|| outline(&old.document, new))
            .flatten();
        let Some(EventKind::Revised { within, names, .. }) = outline else {
            return Ok(event);
        };
        self.documents.replaced.keep(&self.name, old.clone());
        let size = Some(event.frame.len());
        event.with_lean_form(EventKind::Revised {
            within,
            names,
            size,
        })
    }

    /// Commits a write as an entry of the log.
    fn append(
        &mut self,
        state: State,
        event: Event,
        receipt: Option<(&str, Receipt)>,
    ) -> Result<()> {
        let Self {
            documents,
            name,
            slot,
            writer,
        } = self;
        // The log has a DTD as it was sent.
        let sent = |dtd: &Attachment| {
            Some(Attachment {
                text: state.dtd.as_ref()?.text.clone(),
                ..dtd.clone()
            })
        };
        let kind = match &event.kind {
            EventKind::Dtd { dtd } => &EventKind::Dtd {
                dtd: dtd.as_ref().and_then(sent),
            },
            other => other,
        };
        let size = documents
            .store
            .append(name, writer.head, event.stamp, kind, &state, receipt)?;
        writer.count_entry(size);
        slot.publish(writer, Some(state), event, Some((&documents.changes, name)));
        slot.compact(writer, name, &documents.store);
        Ok(())
    }

    /// Commits one as a new snapshot, or as none.
    fn replace(&mut self, state: Option<State>, event: Event) -> Result<()> {
        let Self {
            documents,
            name,
            slot,
            writer,
        } = self;
        documents
            .store
            .replace(name, writer.head, event.stamp, state.as_ref())?;
        slot.publish(writer, state, event, Some((&documents.changes, name)));
        Ok(())
    }
}
