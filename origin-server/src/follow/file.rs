//! Following one file.

use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use minview_protocol::client::Upload;
use minview_protocol::{DocumentName, Limits, Problem, Result, blocking};

use super::version::Latest;
use crate::documents::Documents;

/// The coarsest that file systems keep time. Within it, a write may leave the file's times as they
/// are.
const TICK: Duration = Duration::from_secs(2);

/// What changes when a file is written, or when another takes its place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Signature {
    length: u64,
    modified: Option<SystemTime>,
    /// The device, the inode and the time of its last change, which no program can set.
    identity: (u64, u64, i64, i64),
}

impl Signature {
    pub(super) fn of(metadata: &Metadata) -> Self {
        #[cfg(unix)]
        let identity = {
            use std::os::unix::fs::MetadataExt;
            (
                metadata.dev(),
                metadata.ino(),
                metadata.ctime(),
                metadata.ctime_nsec(),
            )
        };
        #[cfg(not(unix))]
        let identity = Default::default();
        Self {
            length: metadata.len(),
            modified: metadata.modified().ok(),
            identity,
        }
    }

    /// For a folder, what tells it from another at the same path.
    pub(super) fn device_and_inode(self) -> (u64, u64) {
        (self.identity.0, self.identity.1)
    }
}

#[derive(Default)]
pub(super) struct FollowedFile {
    /// With the time when it was first seen. The file's own clock may be another machine's.
    signature: Option<(Signature, Instant)>,
    /// Whether the file was read once that signature was a [`TICK`] old. Only then does it vouch
    /// for the content.
    is_settled: bool,
    latest: Latest,
}

impl FollowedFile {
    /// Reads the file, unless `signature` shows that it is as it was.
    pub(super) async fn check(
        &mut self,
        documents: &Arc<Documents>,
        name: &DocumentName,
        path: &Path,
        signature: Signature,
    ) -> Result<()> {
        let known = self.signature.filter(|(known, _)| *known == signature);
        if let Some(outcome) = self
            .latest
            .outcome()
            .filter(|_| known.is_some() && self.is_settled)
        {
            return outcome;
        }
        let (_, first_seen) = *self
            .signature
            .insert(known.unwrap_or((signature, Instant::now())));
        let is_old = first_seen.elapsed() > TICK;
        self.is_settled = false;
        let limits = documents.limits.clone();
        let owned = path.to_owned();
        let bytes = blocking(move || read(&owned, &limits)).await?;
        self.is_settled = is_old;
        let upload = Upload {
            bytes: bytes.into(),
            charset: None,
        };
        self.latest
            .offer(documents, name, upload, &path.to_string_lossy())
            .await
    }
}

/// A file that is written while it is read may be half old and half new, and still be well-formed.
fn read(path: &Path, limits: &Limits) -> Result<Vec<u8>> {
    const TRIES: usize = 3;
    // Opening a pipe would wait for its writer.
    if !fs::metadata(path).map_err(unreadable)?.is_file() {
        return Err(Problem::impossible("it is neither a file nor a folder"));
    }
    for _ in 0..TRIES {
        let file = File::open(path).map_err(unreadable)?;
        let signature = || {
            file.metadata()
                .map(|metadata| Signature::of(&metadata))
                .map_err(unreadable)
        };
        let before = signature()?;
        limits.check_document_size(before.length as usize)?;
        let mut bytes = Vec::with_capacity(before.length as usize);
        (&file)
            .take(limits.max_document_size.as_u64())
            .read_to_end(&mut bytes)
            .map_err(unreadable)?;
        if signature()? == before {
            return Ok(bytes);
        }
    }
    Err(Problem::busy("it is being written"))
}

pub(super) fn unreadable(error: io::Error) -> Problem {
    Problem::upstream(format!("it cannot be read: {error}"))
}
