//! Following one file.

use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use minview_files::{Local, Reading};
use minview_link::Limits;
use minview_protocol::client::Upload;
use minview_protocol::coding::unzip;
use minview_protocol::{DocumentName, Problem, Result, blocking};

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

    fn at(path: &Path) -> Option<Self> {
        fs::metadata(path).ok().as_ref().map(Self::of)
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
    /// The other files that it has named, as they were then.
    others: Vec<(PathBuf, Option<Signature>)>,
}

impl FollowedFile {
    /// Reads the file, unless `signature` shows that it is as it was.
    pub(super) async fn check(
        &mut self,
        documents: &Arc<Documents>,
        name: &DocumentName,
        path: &Path,
        signature: Signature,
        reading: &Arc<Reading>,
    ) -> Result<()> {
        let others = self.others.clone();
        let are_same = move || {
            Ok(others
                .iter()
                .all(|(path, known)| Signature::at(path) == *known))
        };
        if !self.others.is_empty() && !blocking(are_same).await? {
            self.is_settled = false;
        }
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
        let reading = reading.clone();
        let (bytes, others) = blocking(move || {
            let local = Local::new(&owned, &reading);
            let bytes = read(&owned, &limits).and_then(|bytes| complete(&local, bytes, &limits));
            let with_signature = |path: PathBuf| {
                let signature = Signature::at(&path);
                (path, signature)
            };
            Ok((
                bytes,
                local.tried().into_iter().map(with_signature).collect(),
            ))
        })
        .await?;
        self.others = others;
        let bytes = bytes?;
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

/// The document with all that it needs from its DTD.
fn complete(local: &Local<'_>, bytes: Vec<u8>, limits: &Limits) -> Result<Vec<u8>> {
    let unzipped = unzip(&bytes, limits.max_document_size.as_u64()).map_err(Problem::malformed)?;
    let bytes = unzipped.unwrap_or(bytes);
    limits.check_document_size(bytes.len())?;
    let completed = local
        .complete(&bytes, limits.read_options(None))
        .map_err(Problem::malformed)?;
    Ok(completed.map_or(bytes, String::into_bytes))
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
