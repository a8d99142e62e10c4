//! Following a folder, whose documents come and go with its files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use minview_files::{Reading, Scan, scan};
use minview_protocol::{DocumentName, Problem, Result, blocking};

use super::file::{Check, FollowedFile, Signature, check_together, unreadable};
use crate::documents::{Documents, Turn};

/// A folder that is being removed loses its files one by one. So after several have gone, it gets
/// this long to go too.
const SETTLING: Duration = Duration::from_millis(500);

/// The files of a batch are read by one thread, and share the disk's syncs. Their new versions are
/// in memory beside the old until then.
const BATCH_FILES: usize = 512;
const BATCH_BYTES: u64 = 2 << 20;

pub(super) struct FollowedFolder {
    name: DocumentName,
    /// The documents that it has brought.
    files: BTreeMap<DocumentName, Box<FollowedFile>>,
    /// That of the folder at its last good check.
    identity: Option<(u64, u64)>,
}

/// Why some documents of a good source are not current, by their names or the start of those.
pub(super) type Faults = BTreeMap<String, Problem>;

impl FollowedFolder {
    /// `brought` are the documents that it had before a restart.
    pub(super) fn new(name: DocumentName, brought: impl Iterator<Item = DocumentName>) -> Self {
        Self {
            name,
            files: brought.map(|name| (name, Box::default())).collect(),
            identity: None,
        }
    }

    pub(super) async fn check(
        &mut self,
        documents: &Arc<Documents>,
        path: &Path,
        reading: &Reading,
    ) -> Result<Faults> {
        let mut reading = reading.clone();
        reading.folders.push(path.into());
        let reading = Arc::new(reading);
        let mut found = self.scan(path).await?;
        if self.missing(&found).len() > 1 {
            tokio::time::sleep(SETTLING).await;
            found = self.scan(path).await?;
        }
        let missing = self.missing(&found);
        let identity = Some(Signature::of(&found.folder).device_and_inode());
        // That is how a mount point looks with nothing mounted.
        if found.files.is_empty()
            && (missing.len() > 1 || !missing.is_empty() && identity != self.identity)
        {
            return Err(Problem::upstream(
                "it has lost all its files, as if it were unmounted",
            ));
        }
        self.identity = identity;
        let mut faults = Faults::new();
        for (path, cause) in found.errors {
            faults.insert(
                format!("{}/{path}", self.name),
                Problem::upstream(format!("it cannot be read: {cause}")),
            );
        }
        let mut files = Vec::new();
        for (path, file) in found.files {
            let name = format!("{}/{path}", self.name);
            match name.parse::<DocumentName>() {
                Ok(name) => files.push((name, file)),
                Err(problem) => _ = faults.insert(name, problem),
            }
        }
        self.delete(documents, &missing).await?;
        let new = files
            .iter()
            .map(|(name, _)| name)
            .filter(|name| !self.files.contains_key(*name));
        note_brought(documents, new.cloned().collect(), missing).await?;
        let mut checks = Vec::new();
        for (name, (path, metadata)) in files {
            let file = self.files.entry(name.clone()).or_default();
            let signature = Signature::of(&metadata);
            match file.known_outcome(signature) {
                Some(outcome) => faults.extend(fault(&name, outcome)),
                None => checks.push(Check {
                    name,
                    path,
                    signature,
                    file: std::mem::take(file),
                }),
            }
        }
        faults.extend(self.check_files(checks, documents, &reading).await?);
        Ok(faults)
    }

    /// Checks files in batches, on all cores.
    async fn check_files(
        &mut self,
        checks: Vec<Check>,
        documents: &Arc<Documents>,
        reading: &Arc<Reading>,
    ) -> Result<Faults> {
        let tally = &documents.progress.files;
        tally.expect(checks.len());
        // One more than the cores, which stay busy while a batch waits for the disk.
        let mut checked = stream::iter(in_batches(checks))
            .map(|batch| check_together(batch, documents.clone(), reading.clone()))
            .buffer_unordered(crate::cores() + 1);
        let mut faults = Faults::new();
        while let Some(batch) = checked.next().await {
            for (check, outcome) in batch? {
                faults.extend(fault(&check.name, outcome));
                **self.files.entry(check.name).or_default() = check.file;
                tally.advance();
            }
        }
        Ok(faults)
    }

    async fn delete(
        &mut self,
        documents: &Arc<Documents>,
        names: &BTreeSet<DocumentName>,
    ) -> Result<()> {
        for batch in Vec::from_iter(names).chunks(BATCH_FILES) {
            let mut turns = Vec::new();
            for name in batch {
                // A file that was never good has no document.
                let turn = documents.turn(name).await.ok();
                turns.extend(turn.filter(|turn| turn.state().is_ok()));
            }
            blocking(move || {
                turns.iter_mut().try_for_each(Turn::delete)?;
                Turn::commit_together(&mut turns)
                    .into_iter()
                    .collect::<Result<()>>()
            })
            .await?;
            for &name in batch {
                self.files.remove(name);
            }
        }
        Ok(())
    }

    async fn scan(&self, path: &Path) -> Result<Scan> {
        let path = path.to_owned();
        blocking(move || scan(&path).map_err(unreadable)).await
    }

    /// The documents whose files are known to be gone.
    fn missing(&self, found: &Scan) -> BTreeSet<DocumentName> {
        let is_missing = |name: &&DocumentName| {
            let path = &name.as_str()[self.name.as_str().len() + 1..];
            !found.files.contains_key(path)
                && !found
                    .errors
                    .iter()
                    .any(|(unread, _)| path.starts_with(unread))
        };
        self.files.keys().filter(is_missing).cloned().collect()
    }
}

fn fault(name: &DocumentName, outcome: Result<()>) -> Option<(String, Problem)> {
    outcome.err().map(|problem| (name.to_string(), problem))
}

fn in_batches(checks: Vec<Check>) -> Vec<Vec<Check>> {
    let mut batches: Vec<Vec<Check>> = Vec::new();
    let mut bytes = 0;
    for check in checks {
        let length = check.signature.length();
        match batches.last_mut() {
            Some(batch) if batch.len() < BATCH_FILES && bytes + length <= BATCH_BYTES => {
                bytes += length;
                batch.push(check);
            }
            _ => {
                bytes = length;
                batches.push(vec![check]);
            }
        }
    }
    batches
}

/// Only a document that the folder has brought is ever deleted for it, also after a restart.
async fn note_brought(
    documents: &Documents,
    new: Vec<DocumentName>,
    gone: BTreeSet<DocumentName>,
) -> Result<()> {
    if new.is_empty() && gone.is_empty() {
        return Ok(());
    }
    let store = documents.store.clone();
    blocking(move || store.note_followed(&new, &gone)).await
}
