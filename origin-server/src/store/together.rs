//! Committing the writes that wait for the disk together, so that they share its sync.

use std::sync::{Arc, OnceLock};

use minview_protocol::{DocumentName, Result, Stamp};
use parking_lot::{Condvar, Mutex, MutexGuard};
use redb::{ReadableDatabase, ReadableTable, WriteTransaction};

use super::tables::HEADS;
use super::{Failure, Store, Write, commit};

#[derive(Default)]
pub(super) struct Queue {
    /// Those that wait, and whether a thread is committing.
    state: Mutex<(Vec<Arc<Waiting>>, bool)>,
    committed: Condvar,
}

/// The next versions of one document.
struct Waiting {
    name: DocumentName,
    old: Stamp,
    writes: Vec<Write>,
    outcome: OnceLock<Result<()>>,
}

impl Store {
    /// Makes all of `writes` durable, or none. The document must be at `old`. It blocks.
    pub(crate) fn advance(
        &self,
        name: &DocumentName,
        old: Stamp,
        writes: Vec<Write>,
    ) -> Result<()> {
        let own = Arc::new(Waiting {
            name: name.clone(),
            old,
            writes,
            outcome: OnceLock::new(),
        });
        let mut state = self.queue.state.lock();
        state.0.push(own.clone());
        loop {
            if let Some(outcome) = own.outcome.get() {
                return outcome.clone();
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
        let head = || {
            self.with(|database| {
                Ok(database
                    .begin_read()?
                    .open_table(HEADS)?
                    .get(waiting.name.as_str())?
                    .map(|head| head.value()))
            })
        };
        self.commit_some(std::slice::from_ref(waiting))
            .or_else(|problem| {
                if head() == Ok(Some(waiting.new_head())) {
                    Ok(())
                } else {
                    Err(problem)
                }
            })
    }

    fn commit_some(&self, all: &[Arc<Waiting>]) -> Result<()> {
        // redb may panic on a damaged page, and the others must not wait for ever then.
        let make = |transaction: &WriteTransaction| {
            all.iter().try_for_each(|waiting| waiting.make(transaction))
        };
        self.with(|database| {
            let commit = std::panic::AssertUnwindSafe(|| commit(database, make));
            std::panic::catch_unwind(commit).unwrap_or_else(|_| Err("a page makes no sense".into()))
        })
    }
}

impl Waiting {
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
        self.writes
            .iter()
            .try_for_each(|write| write.make(transaction, name))
    }
}
