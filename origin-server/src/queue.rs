//! The updates that wait for one document's turn to write.

use std::collections::VecDeque;

use minview_link::Update;
use minview_protocol::Result;
use minview_protocol::wire::Updated;
use parking_lot::Mutex;
use tokio::sync::oneshot;

pub(crate) struct Queued {
    pub(crate) update: Update,
    pub(crate) key: Option<String>,
    pub(crate) reply: oneshot::Sender<Result<Updated>>,
}

/// It is `None` while no task works on it.
#[derive(Default)]
pub(crate) struct Queue(Mutex<Option<VecDeque<Queued>>>);

impl Queue {
    /// It says whether the caller must start a task.
    pub(crate) fn push(&self, queued: Queued) -> bool {
        let mut queue = self.0.lock();
        let is_idle = queue.is_none();
        queue.get_or_insert_default().push_back(queued);
        is_idle
    }

    pub(crate) fn pop_if(&self, test: impl FnOnce(&Queued) -> bool) -> Option<Queued> {
        self.0.lock().as_mut()?.pop_front_if(|next| test(next))
    }

    /// Only the task that has taken it out may do this.
    pub(crate) fn put_back(&self, queued: Queued) {
        self.0.lock().get_or_insert_default().push_front(queued);
    }

    /// It says whether the task may end, as nothing waits.
    pub(crate) fn finish(&self) -> bool {
        self.0.lock().take_if(|queue| queue.is_empty()).is_some()
    }
}
