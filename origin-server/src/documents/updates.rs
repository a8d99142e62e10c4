//! Working off the updates that wait for one document. Those that wait together are committed
//! together.
//!
//! Each is worked out on the state that the one before leaves. One that fails leaves no trace, and
//! none is acknowledged before all are on disk.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use minview_protocol::feed::{Event, EventKind};
use minview_protocol::wire::{UpdateReply, Updated};
use minview_protocol::{DocumentName, Result, Update, blocking};
use minview_schema::Identifiers;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::turn::{Shared, Staged, Turn};
use crate::queue::Queued;
use crate::slot::Slot;
use crate::state::{State, root_name};
use crate::store::{Form, Kept, Receipt, Write};
use crate::update::{Prepared, prepare};

/// After this long no more updates join, so that the first is not kept waiting.
const MAX_GATHERING: Duration = Duration::from_millis(20);

#[derive(Default)]
struct Group {
    staged: Vec<Staged>,
    replies: Vec<(oneshot::Sender<Result<Updated>>, Updated)>,
}

/// What one update starts from.
struct Start {
    shared: Arc<Shared>,
    name: DocumentName,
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

pub(super) async fn work_off(shared: Arc<Shared>, name: DocumentName, slot: Arc<Slot>) {
    while !slot.queue.finish() {
        let mut turn = Turn::take(shared.clone(), &name, slot.clone()).await;
        let group = gather(&mut turn).await;
        if !group.staged.is_empty() {
            let _told_to_each_client = blocking(move || group.commit(turn)).await;
        }
    }
}

async fn gather(turn: &mut Turn) -> Group {
    let mut group = Group::default();
    let started = Instant::now();
    while let Some(Queued {
        update,
        key,
        mut reply,
    }) = turn.slot.queue.pop_if(|next| group.takes(next))
    {
        let outcome = tokio::select! {
            outcome = work_out(turn, &group, update, key) => outcome,
            () = reply.closed() => continue,
        };
        match outcome {
            Ok(Outcome::New(staged, identifiers, updated)) => {
                Arc::make_mut(&mut turn.writer.identifiers).add(identifiers);
                group.staged.push(*staged);
                group.replies.push((reply, updated));
            }
            Ok(Outcome::Repeat(updated)) => _ = reply.send(Ok(updated)),
            Err(problem) => _ = reply.send(Err(problem)),
        }
        if started.elapsed() > MAX_GATHERING {
            break;
        }
    }
    group
}

async fn work_out(
    turn: &Turn,
    group: &Group,
    update: Update,
    key: Option<String>,
) -> Result<Outcome> {
    let last = group.staged.last();
    let start = Start {
        shared: turn.shared.clone(),
        name: turn.name.clone(),
        state: last
            .and_then(|last| last.state.clone())
            .map_or_else(|| turn.state(), Ok)?,
        identifiers: turn.writer.identifiers.clone(),
        kept: last.and_then(|last| Some(last.write.past.last()?.0)),
    };
    turn.shared
        .limits
        .evaluate(move |stop| start.stage(update, key, stop))
        .await
}

impl Group {
    /// A repeat must find its receipt on the disk, and the history its latest snapshot.
    fn takes(&self, next: &Queued) -> bool {
        let has_key = |key| {
            self.staged.iter().any(|staged| {
                staged
                    .write
                    .receipt
                    .as_ref()
                    .is_some_and(|(own, _)| own == key)
            })
        };
        let last_kept = self.staged.last().and_then(|last| last.write.past.last());
        !next.key.as_ref().is_some_and(has_key)
            && last_kept.is_none_or(|(kept, _)| kept.form == Form::Change)
    }

    fn commit(self, mut turn: Turn) -> Result<()> {
        let outcome = turn.commit(self.staged);
        for (client, updated) in self.replies {
            let _may_have_left = client.send(outcome.clone().map(|()| updated));
        }
        if outcome.is_err() {
            turn.writer.identifiers = turn.state()?.validate()?.into();
        }
        Ok(())
    }
}

impl Start {
    fn stage(self, update: Update, key: Option<String>, stop: &AtomicBool) -> Result<Outcome> {
        let Self {
            shared,
            name,
            state: old,
            identifiers,
            kept,
        } = self;
        if let Some(receipt) = key
            .as_ref()
            .map(|key| shared.store.receipt(&name, key))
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
        } = prepare(&old, Some(&identifiers), update, &shared.limits, stop)?;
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
        let event = shared.with_outline(&name, event, &old, &state.document)?;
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
        let staged = shared.staged(&name, Some(state), event, write, kept)?;
        Ok(Outcome::New(staged.into(), identifiers, reply))
    }
}
