//! Working off the updates that wait for one document. Those that wait together are committed
//! together.
//!
//! Each is worked out on the state that the one before leaves. One that fails leaves no trace, and
//! none is acknowledged before all are on disk.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use minview_link::Update;
use minview_link::feed::{Event, EventKind};
use minview_protocol::wire::{UpdateReply, Updated};
use minview_protocol::{DocumentName, Result, blocking};
use minview_schema::Identifiers;
use minview_xml::Document;
use tokio::sync::oneshot;

use super::Documents;
use super::turn::{Staged, Turn};
use crate::queue::Queued;
use crate::revise::outline;
use crate::slot::Slot;
use crate::state::{State, root_name};
use crate::store::{Form, Kept, Receipt, Write};
use crate::update::{Prepared, prepare};

/// After this long no more updates join, so that the first is not kept waiting.
const MAX_GATHERING: Duration = Duration::from_millis(20);

type Reply = oneshot::Sender<Result<Updated>>;

struct Group {
    turn: Turn,
    replies: Vec<(Reply, Updated)>,
}

/// What one update starts from.
struct Start {
    documents: Arc<Documents>,
    name: DocumentName,
    slot: Arc<Slot>,
    state: State,
    identifiers: Arc<Identifiers>,
    /// What the history will have of that state, if it is only staged.
    kept: Option<Kept>,
}

enum Outcome {
    /// With how the counts of identifiers change.
    New(Box<Staged>, Identifiers, Updated),
    /// An earlier update had its key.
    Repeat(Updated),
}

pub(super) async fn work_off(documents: Arc<Documents>, name: DocumentName, slot: Arc<Slot>) {
    while !slot.queue.finish() {
        let mut group = Group {
            turn: Turn::take(&documents, &name, slot.clone()).await,
            replies: Vec::new(),
        };
        group.stage_first().await;
        let is_late = Arc::new(AtomicBool::new(false));
        let stop = is_late.clone();
        let mut commit = pin!(blocking(move || {
            group.stage_others(&stop);
            Ok(group.commit())
        }));
        let replies = match tokio::time::timeout(MAX_GATHERING, &mut commit).await {
            Ok(replies) => replies,
            Err(_) => {
                is_late.store(true, Ordering::Relaxed);
                commit.await
            }
        };
        for (client, outcome) in replies.unwrap_or_default() {
            // The client may have left.
            let _ = client.send(outcome);
        }
    }
}

impl Group {
    /// It may take all the time that an update has, unless its client leaves.
    async fn stage_first(&mut self) {
        let Some(Queued {
            update,
            key,
            mut reply,
        }) = self.turn.slot.queue.pop_if(|_| true)
        else {
            return;
        };
        let start = self.start();
        let stage = self
            .turn
            .documents
            .limits
            .evaluate(move |stop| start?.stage(update, key, stop));
        let outcome = tokio::select! {
            outcome = stage => outcome,
            () = reply.closed() => return,
        };
        self.add(outcome, reply);
    }

    /// They share one thread, as a change of thread costs more than a small update. One that is
    /// stopped becomes the first of the next group.
    fn stage_others(&mut self, stop: &AtomicBool) {
        while !stop.load(Ordering::Relaxed)
            && let Some(next) = self.turn.slot.queue.pop_if(|next| self.takes(next))
        {
            if next.reply.is_closed() {
                continue;
            }
            let outcome = self
                .start()
                .and_then(|start| start.stage(next.update.clone(), next.key.clone(), stop));
            if outcome.is_err() && stop.load(Ordering::Relaxed) {
                return self.turn.slot.queue.put_back(next);
            }
            self.add(outcome, next.reply);
        }
    }

    fn start(&self) -> Result<Start> {
        let turn = &self.turn;
        let last = turn.staged.last();
        Ok(Start {
            documents: turn.documents.clone(),
            slot: turn.slot.clone(),
            name: turn.name.clone(),
            state: last
                .and_then(|last| last.state.clone())
                .map_or_else(|| turn.state(), Ok)?,
            identifiers: turn.writer.identifiers.clone(),
            kept: last.and_then(|last| Some(last.write.past.last()?.0)),
        })
    }

    fn add(&mut self, outcome: Result<Outcome>, reply: Reply) {
        match outcome {
            Ok(Outcome::New(staged, identifiers, updated)) => {
                if staged
                    .state
                    .as_ref()
                    .is_some_and(|state| state.dtd.is_some())
                {
                    Arc::make_mut(&mut self.turn.writer.identifiers).add(identifiers);
                }
                self.turn.staged.push(*staged);
                self.replies.push((reply, updated));
            }
            Ok(Outcome::Repeat(updated)) => _ = reply.send(Ok(updated)),
            Err(problem) => _ = reply.send(Err(problem)),
        }
    }

    /// A repeat must find its receipt on the disk, and the history its latest snapshot.
    fn takes(&self, next: &Queued) -> bool {
        let has_key = |key| {
            self.turn.staged.iter().any(|staged| {
                staged
                    .write
                    .receipt
                    .as_ref()
                    .is_some_and(|(own, _)| own == key)
            })
        };
        let last_kept = self
            .turn
            .staged
            .last()
            .and_then(|last| last.write.past.last());
        !next.key.as_ref().is_some_and(has_key)
            && last_kept.is_none_or(|(kept, _)| kept.form == Form::Change)
    }

    /// It returns what to tell each client.
    fn commit(self) -> Vec<(Reply, Result<Updated>)> {
        let Self { mut turn, replies } = self;
        if turn.staged.is_empty() {
            return Vec::new();
        }
        let outcome = turn.commit();
        // The counts have those of the updates that were not made.
        if outcome.is_err()
            && let Ok(identifiers) = turn.state().and_then(|state| state.validate())
        {
            turn.writer.identifiers = identifiers;
        }
        let told = |(client, updated)| (client, outcome.clone().map(|_| updated));
        replies.into_iter().map(told).collect()
    }
}

impl Start {
    fn stage(self, update: Update, key: Option<String>, stop: &AtomicBool) -> Result<Outcome> {
        let Self {
            documents,
            name,
            slot,
            state: old,
            identifiers,
            kept,
        } = self;
        if let Some(receipt) = key
            .as_ref()
            .map(|key| documents.store.receipt(&name, key))
            .transpose()?
            .flatten()
        {
            return update
                .repeat(&receipt.fingerprint, receipt.reply)
                .map(Outcome::Repeat);
        }
        let key = key.map(|key| (key, update.fingerprint()));
        let Prepared {
            document,
            record,
            identifiers,
            warnings,
        } = prepare(
            &slot,
            &old,
            Some(&identifiers),
            update,
            &documents.limits,
            stop,
        )?;
        let state = State {
            stamp: old.stamp.next(),
            document,
            dtd: old.dtd.clone(),
        };
        let reply = UpdateReply {
            epoch: state.stamp.epoch_text(),
            version: state.stamp.version,
            matched: record.matched.clone(),
        };
        let reply = Updated::new(reply, warnings);

        let root = Some(root_name(&state.document))
            .filter(|&root| old.dtd.is_some() && root != root_name(&old.document));
        if root.is_some() {
            state.check_root()?;
        }
        let event = Event::new(
            state.stamp,
            EventKind::Change {
                record,
                root: root.map(Into::into),
            },
        )?;
        let event = with_outline(event, &old.document, &state.document)?;
        let mut write = Write::entry(&event.kind, &state)?;
        write.receipt = key.map(|(key, fingerprint)| {
            (
                key,
                Receipt {
                    fingerprint,
                    reply: reply.clone(),
                },
            )
        });
        let staged = documents.staged(&name, Some(state), event, write, kept)?;
        Ok(Outcome::New(staged.into(), identifiers, reply))
    }
}

/// Gives a large update its lean form. A proxy that needs the content then fetches it.
fn with_outline(event: Event, old: &Document, new: &Document) -> Result<Event> {
    let outline = event.is_large().then(|| outline(old, new)).flatten();
    let Some(EventKind::Revised { within, names, .. }) = outline else {
        return Ok(event);
    };
    let size = Some(event.frame.len());
    event.with_lean_form(EventKind::Revised {
        within,
        names,
        size,
    })
}
