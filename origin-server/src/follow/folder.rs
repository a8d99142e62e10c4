//! Following a folder, whose documents come and go with its files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use minview_protocol::{Conditions, DocumentName, Problem, ProblemKind, Result, blocking};

use super::file::{FollowedFile, Signature, unreadable};
use crate::documents::Documents;
use minview_files::{Reading, Scan, scan};

/// A folder that is being removed loses its files one by one. So after several have gone, it gets
/// this long to go too.
const SETTLING: Duration = Duration::from_millis(500);

pub(super) struct FollowedFolder {
    name: DocumentName,
    /// The documents that it has brought.
    files: BTreeMap<DocumentName, FollowedFile>,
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
            files: brought
                .map(|name| (name, FollowedFile::default()))
                .collect(),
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
        for name in &missing {
            match documents.delete(name, Conditions::default()).await {
                Err(problem) if problem.kind() != ProblemKind::NoDocument => return Err(problem),
                _ => self.files.remove(name),
            };
        }
        let new = files
            .iter()
            .map(|(name, _)| name)
            .filter(|name| !self.files.contains_key(*name));
        note_brought(documents, new.cloned().collect(), missing).await?;
        for (name, (path, metadata)) in files {
            let file = self.files.entry(name.clone()).or_default();
            if let Err(problem) = file
                .check(documents, &name, &path, Signature::of(&metadata), &reading)
                .await
            {
                faults.insert(name.to_string(), problem);
            }
        }
        Ok(faults)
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
