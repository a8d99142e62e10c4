//! The task that checks one source: when it is due, when the system tells of a change, and when a
//! client asks.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use minview_protocol::{DocumentName, Result, blocking};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::changes::Changes;
use super::file::{Check, FollowedFile, Signature, check_together, unreadable};
use super::folder::{Faults, FollowedFolder};
use super::health::Health;
use super::url::FollowedUrl;
use crate::documents::Documents;

/// A write is many notifications. They get this long to end.
const QUIET: Duration = Duration::from_millis(50);
const SHORTEST_POLL: Duration = Duration::from_millis(20);

/// It gets the outcome of a check that starts after it was sent.
pub(super) type Asker = oneshot::Sender<Arc<Result<Faults>>>;

pub(super) enum Reader {
    Local(Box<Local>),
    Url(Box<FollowedUrl>),
}

pub(super) struct Local {
    pub(super) path: PathBuf,
    pub(super) file: FollowedFile,
    pub(super) folder: FollowedFolder,
    pub(super) changes: Changes,
    pub(super) reading: Arc<minview_files::Reading>,
}

pub(super) struct Task {
    pub(super) name: DocumentName,
    pub(super) reader: Reader,
    pub(super) documents: Arc<Documents>,
    pub(super) health: Arc<Health>,
    pub(super) poll: Duration,
}

impl Task {
    /// Runs until the origin is dropped. The first check waits for its asker.
    pub(super) async fn run(mut self, mut queue: mpsc::UnboundedReceiver<Asker>) {
        let mut askers = Vec::from_iter(queue.recv().await);
        loop {
            while let Ok(asker) = queue.try_recv() {
                askers.push(asker);
            }
            let started = Instant::now();
            let outcome = Arc::new(self.check().await);
            self.health.note(&outcome);
            for asker in askers.drain(..) {
                // The asker may have left.
                let _ = asker.send(outcome.clone());
            }
            tokio::select! {
                () = self.until_due(started.elapsed()) => {}
                asker = queue.recv() => match asker {
                    Some(asker) => askers.push(asker),
                    None => return,
                },
            }
        }
    }

    async fn until_due(&self, last_check: Duration) {
        let poll = self.poll.max(SHORTEST_POLL);
        match &self.reader {
            Reader::Url(url) => tokio::time::sleep(url.delay(poll)).await,
            Reader::Local(local) => {
                if tokio::time::timeout(poll, local.changes.wake.notified())
                    .await
                    .is_ok()
                {
                    // A busy folder keeps this task at work for half of the time at most.
                    tokio::time::sleep(QUIET.max(last_check.min(poll))).await;
                }
            }
        }
    }

    async fn check(&mut self) -> Result<Faults> {
        let Self {
            name, documents, ..
        } = self;
        let local = match &mut self.reader {
            Reader::Url(url) => return url.check(documents, name).await.map(|()| Faults::new()),
            Reader::Local(local) => local,
        };
        let metadata = watch_and_look(&mut local.changes, &local.path).await?;
        if metadata.is_dir() {
            return local
                .folder
                .check(documents, &local.path, &local.reading)
                .await;
        }
        let check = Check {
            name: name.clone(),
            path: local.path.clone(),
            signature: Signature::of(&metadata),
            file: std::mem::take(&mut local.file),
        };
        let checked = check_together(vec![check], documents.clone(), local.reading.clone());
        for (check, outcome) in checked.await? {
            local.file = check.file;
            outcome?;
        }
        Ok(Faults::new())
    }
}

/// The watch comes first, so that no change falls between the two.
async fn watch_and_look(changes: &mut Changes, path: &Path) -> Result<std::fs::Metadata> {
    let mut taken = std::mem::take(changes);
    let path = path.to_owned();
    let metadata;
    (*changes, metadata) = blocking(move || {
        taken.aim(&path);
        Ok((taken, path.metadata()))
    })
    .await?;
    metadata.map_err(unreadable)
}
