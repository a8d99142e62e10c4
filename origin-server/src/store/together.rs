//! Committing the writes that wait for the disk together, so that they share its sync.

use std::sync::{Arc, OnceLock};

use minview_protocol::{DocumentName, Result, Stamp};
use parking_lot::{Condvar, Mutex, MutexGuard};
use redb::WriteTransaction;

use super::tables::{HEADS, SOURCES};
use super::{Digest, Failure, Store, Write, commit};

#[derive(Default)]
pub(super) struct Queue {
    /// Those that wait, and whether a thread is committing.
    state: Mutex<(Vec<Arc<Waiting>>, bool)>,
    committed: Condvar,
}

/// The next versions of one document.
pub(crate) struct Advance {
    pub(crate) name: DocumentName,
    /// The document must be at this version.
    pub(crate) old: Stamp,
    pub(crate) writes: Vec<Write>,
    /// That of the followed bytes that the document is then made of.
    pub(crate) source: Option<Digest>,
}

struct Waiting {
    advance: Advance,
    outcome: OnceLock<Result<()>>,
}

impl Store {
    /// For each document, makes all of its writes durable or none, and says which. It waits for the
    /// disk.
    pub(crate) fn advance(&self, advances: Vec<Advance>) -> Vec<Result<()>> {
        let waiting = |advance| {
            let outcome = OnceLock::new();
            Arc::new(Waiting { advance, outcome })
        };
        let own: Vec<_> = advances.into_iter().map(waiting).collect();
        let mut state = self.queue.state.lock();
        state.0.extend(own.iter().cloned());
        loop {
            let outcomes = own.iter().map(|own| own.outcome.get().cloned());
            if let Some(outcomes) = outcomes.collect() {
                return outcomes;
            }
            if state.1 {
                self.queue.committed.wait(&mut state);
                continue;
            }
            let (all, _) = std::mem::replace(&mut *state, (Vec::new(), true));
            MutexGuard::unlocked(&mut state, || self.commit_all(&all));
            state.1 = false;
            self.queue.committed.notify_all();
        }
    }

    /// If they fail together, each is tried alone, so that one which cannot be made harms no other.
    fn commit_all(&self, all: &[Arc<Waiting>]) {
        let are_made = all.len() > 1 && self.commit_some(all).is_ok();
        for waiting in all {
            waiting.outcome.get_or_init(|| {
                if are_made {
                    Ok(())
                } else {
                    self.commit_alone(waiting)
                }
            });
        }
    }

    fn commit_alone(&self, waiting: &Arc<Waiting>) -> Result<()> {
        // A commit can fail in its last step and still have been made.
        let advance = &waiting.advance;
        self.commit_some(std::slice::from_ref(waiting))
            .or_else(|problem| {
                if self.head(&advance.name) == Ok(self.stamp(advance.new_head())) {
                    Ok(())
                } else {
                    Err(problem)
                }
            })
    }

    fn commit_some(&self, all: &[Arc<Waiting>]) -> Result<()> {
        // redb may panic on a damaged page, and the others must not wait for ever then.
        let make = |transaction: &WriteTransaction| {
            all.iter()
                .try_for_each(|waiting| waiting.advance.make(transaction))
        };
        self.with(|database| {
            let commit = std::panic::AssertUnwindSafe(|| commit(database, make));
            std::panic::catch_unwind(commit).unwrap_or_else(|_| Err("a page makes no sense".into()))
        })
    }
}

impl Advance {
    fn new_head(&self) -> (u64, u32) {
        let stamp = self.writes.last().map_or(self.old, |write| write.stamp);
        (stamp.version, stamp.tag)
    }

    fn make(&self, transaction: &WriteTransaction) -> Result<(), Failure> {
        let name = self.name.as_str();
        let head = transaction
            .open_table(HEADS)?
            .insert(name, self.new_head())?
            .map(|head| head.value());
        if head.unwrap_or_default() != (self.old.version, self.old.tag) {
            return Err(
                "a write that was reported as failed has reached the disk; restart the origin"
                    .into(),
            );
        }
        if let Some(digest) = &self.source {
            let (version, tag) = self.new_head();
            let mut sources = transaction.open_table(SOURCES)?;
            sources.insert(name, (version, tag, digest))?;
        }
        self.writes
            .iter()
            .try_for_each(|write| write.make(transaction, name))
    }
}
