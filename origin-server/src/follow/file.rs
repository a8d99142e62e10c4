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

use super::version::{Latest, Offer, Target, commit};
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

    pub(super) fn length(self) -> u64 {
        self.length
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

/// A file that is to be checked.
pub(super) struct Check {
    pub(super) name: DocumentName,
    pub(super) path: PathBuf,
    pub(super) signature: Signature,
    pub(super) file: FollowedFile,
}

/// Checks files, and commits their new versions together. It gives each back with its outcome.
pub(super) async fn check_together(
    mut checks: Vec<Check>,
    documents: Arc<Documents>,
    reading: Arc<Reading>,
) -> Result<Vec<(Check, Result<()>)>> {
    blocking(move || {
        let mut outcomes = Vec::new();
        let mut offers = Vec::new();
        let mut offered = Vec::new();
        for (index, check) in checks.iter_mut().enumerate() {
            let target = Target {
                documents: &documents,
                name: &check.name,
                file_name: &check.path.to_string_lossy(),
            };
            let file = &mut check.file;
            match file.check(target, &check.path, check.signature, &reading) {
                Ok(Some(offer)) => {
                    offers.push((&mut file.latest, offer));
                    offered.push(index);
                    outcomes.push(Ok(()));
                }
                other => outcomes.push(other.map(drop)),
            }
        }
        for (index, outcome) in offered.into_iter().zip(commit(offers)) {
            outcomes[index] = outcome;
        }
        Ok(checks.into_iter().zip(outcomes).collect())
    })
    .await
}

impl FollowedFile {
    /// The outcome of its last check, if `signature` alone shows that this still holds.
    pub(super) fn known_outcome(&self, signature: Signature) -> Option<Result<()>> {
        self.outcome_at(signature)
            .filter(|_| self.others.is_empty())
    }

    fn outcome_at(&self, signature: Signature) -> Option<Result<()>> {
        let is_same = self.signature.is_some_and(|(known, _)| known == signature);
        self.latest.outcome().filter(|_| is_same && self.is_settled)
    }

    /// Reads the file, unless it and the files that it names are as they were.
    fn check(
        &mut self,
        target: Target<'_>,
        path: &Path,
        signature: Signature,
        reading: &Reading,
    ) -> Result<Option<Offer>> {
        let is_as_it_was = |(path, known): &(PathBuf, _)| Signature::at(path) == *known;
        if let Some(outcome) = self.outcome_at(signature)
            && self.others.iter().all(is_as_it_was)
        {
            return outcome.map(|()| None);
        }
        let known = self.signature.filter(|(known, _)| *known == signature);
        let (_, first_seen) = *self
            .signature
            .insert(known.unwrap_or((signature, Instant::now())));
        let is_old = first_seen.elapsed() > TICK;
        self.is_settled = false;
        self.others = Vec::new();
        let limits = &target.documents.limits;
        let upload = upload(unzipped(read(path, limits)?, limits)?);

        // Most files need no other, though they may name a DTD. Those are parsed only once.
        let alone = (!reading.fills_defaults).then(|| self.latest.offer(target, &upload));
        let offer = match alone {
            Some(Ok(offer)) => Ok(offer),
            _ => match (self.complete(&upload.bytes, path, reading, limits)?, alone) {
                (None, Some(refusal)) => refusal,
                (whole, _) => self.latest.offer(target, &whole.unwrap_or(upload)),
            },
        };
        self.is_settled = is_old;
        offer
    }

    /// The document with all that it needs from other files, if it needs any.
    fn complete(
        &mut self,
        bytes: &[u8],
        path: &Path,
        reading: &Reading,
        limits: &Limits,
    ) -> Result<Option<Upload>> {
        let local = Local::new(path, reading);
        let whole = local.complete(bytes, limits.read_options(None));
        let with_signature = |path: PathBuf| {
            let signature = Signature::at(&path);
            (path, signature)
        };
        self.others = local.tried().into_iter().map(with_signature).collect();
        let whole = whole.map_err(Problem::malformed)?;
        Ok(whole.map(|xml| upload(xml.into_bytes())))
    }
}

fn upload(bytes: Vec<u8>) -> Upload {
    Upload {
        bytes: bytes.into(),
        charset: None,
    }
}

fn unzipped(bytes: Vec<u8>, limits: &Limits) -> Result<Vec<u8>> {
    let unzipped = unzip(&bytes, limits.max_document_size.as_u64()).map_err(Problem::malformed)?;
    let bytes = unzipped.unwrap_or(bytes);
    limits.check_document_size(bytes.len())?;
    Ok(bytes)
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
