//! Stopping a query that nobody waits for. BaseX would run it to its end, and hold up all writes
//! meanwhile.

use std::sync::Arc;

use super::dialect::{JOBS, STOP_JOB};
use super::pool::{Effect, Pool};

/// A query that starts with [`Self::tag`]. It is stopped if this is dropped before it has ended.
pub(super) struct Job {
    pool: Option<Arc<Pool>>,
    id: u64,
}

impl Job {
    pub(super) fn new(pool: &Arc<Pool>) -> Self {
        Self {
            pool: Some(pool.clone()),
            id: fastrand::u64(..),
        }
    }

    /// A lock of its own is all that BaseX's list of jobs shows of a query.
    pub(super) fn tag(&self) -> String {
        format!("declare option basex:lock'minview-{:x}';", self.id)
    }

    pub(super) fn has_ended(mut self) {
        self.pool = None;
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let (Some(pool), Ok(runtime)) = (self.pool.take(), tokio::runtime::Handle::try_current())
        else {
            return;
        };
        let stop = format!(
            "{JOBS}()[contains(@reads,'minview-{:x}')]!{STOP_JOB}(@id)",
            self.id
        );
        // It takes a user with the right to see jobs, and a BaseX that can be reached.
        runtime.spawn(async move { drop(pool.query(&stop, Effect::Reads).await) });
    }
}
