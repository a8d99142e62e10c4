//! The folder and its files: its lock, its owner and its size. Call it on a blocking thread.
//!
//! A file is a row of [records]. The first is the document's name.

mod records;
mod shelf_files;

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use ahash::AHashMap;
use minview_protocol::DocumentName;
use parking_lot::Mutex;
use records::{split, write_records};
use sha2::{Digest, Sha256};
pub(crate) use shelf_files::ShelfKey;

use super::record::Saved;

const FORMAT: u64 = 1;
const TITLE: &str = "minview views, format ";
const VIEWS: &str = "views";
/// While a file with this extension is there, the one beside it lacks a write.
const BEHIND: &str = "behind";
const DRAFT: &str = "draft";
/// A file takes at least a block of the disk.
const BLOCK: u64 = 4096;
/// A file is written anew once it is this much more than twice its snapshot.
const SLACK: u64 = 64 << 10;

pub(crate) struct Folder {
    files: PathBuf,
    max_bytes: u64,
    /// By the names of the files.
    known: Mutex<AHashMap<String, Known>>,
    /// How often each file has been marked as behind.
    marks: Mutex<AHashMap<String, u64>>,
    _lock: File,
}

#[derive(Clone)]
struct Known {
    size: u64,
    used: SystemTime,
    /// `None` until its first record has been read.
    name: Option<DocumentName>,
    /// Set if records can be added: the checksum of the last, and the size up to which they may.
    end: Option<(u32, u64)>,
}

impl Folder {
    /// `origin` is all that decides which documents the names stand for. A folder of another is
    /// emptied.
    pub(crate) fn open(path: &Path, origin: &str, max_bytes: u64) -> io::Result<Self> {
        let files = path.join(VIEWS);
        make_private(path)?;
        let lock = private().write(true).open(path.join("views.lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other("another proxy is using it"),
            TryLockError::Error(error) => error,
        })?;
        let about = path.join("views.about");
        let ours = format!("{TITLE}{FORMAT}\norigin {}\n", digest(origin));
        let found = fs::read(&about)
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
            .ok();
        let format = found.as_ref().and_then(|text| {
            text.lines()
                .next()?
                .strip_prefix(TITLE)?
                .parse::<u64>()
                .ok()
        });
        if let Some(format) = format.filter(|format| *format > FORMAT) {
            return Err(io::Error::other(format!(
                "it has format {format}, and this release reads only {FORMAT}"
            )));
        }
        make_private(&files)?;
        let mut folder = Self {
            files,
            max_bytes,
            known: Mutex::default(),
            marks: Mutex::default(),
            _lock: lock,
        };
        let is_ours = found.as_ref() == Some(&ours);
        *folder.known.get_mut() = folder.list(is_ours)?;
        if !is_ours {
            found.inspect(|_| tracing::warn!(folder = %path.display(), "the cache folder is damaged or of another origin, so it is emptied"));
            private()
                .write(true)
                .truncate(true)
                .open(&about)?
                .write_all(ours.as_bytes())?;
        }
        folder.make_room();
        Ok(folder)
    }

    pub(crate) fn has(&self, name: &DocumentName) -> bool {
        self.known.lock().contains_key(&key(name))
    }

    /// The documents that have files.
    pub(crate) fn names(&self) -> Vec<DocumentName> {
        let unnamed = self
            .known
            .lock()
            .iter()
            .filter(|(key, known)| known.name.is_none() && ShelfKey::parse(key).is_none())
            .map(|(key, _)| key.clone())
            .collect::<Vec<_>>();
        for key in unnamed {
            let mut start = Vec::new();
            // A file that cannot be read gets no name.
            let _ = File::open(self.path(&key, VIEWS))
                .and_then(|file| file.take(BLOCK).read_to_end(&mut start));
            let name = split(&start)
                .0
                .first()
                .and_then(|name| std::str::from_utf8(name).ok()?.parse().ok());
            self.known
                .lock()
                .entry(key)
                .and_modify(|known| known.name = name);
        }
        self.known
            .lock()
            .values()
            .filter_map(|known| known.name.clone())
            .collect()
    }

    /// What is left of use in a document's file.
    pub(crate) fn load(&self, name: &DocumentName) -> Option<Saved> {
        let key = key(name);
        let read = || {
            if self.marks.lock().contains_key(&key) {
                return Err("a write came before it was read".into());
            }
            let bytes = fs::read(self.path(&key, VIEWS)).map_err(|error| error.to_string())?;
            let (records, checksum) = split(&bytes);
            let records = records
                .strip_prefix(&[name.as_str().as_bytes()])
                .ok_or("its start is damaged")?;
            let (saved, is_whole) =
                Saved::replay(records).map_err(|_| "its snapshot is damaged")?;
            let end = checksum
                .filter(|_| is_whole)
                .map(|checksum| (checksum, most_for(records[0].len())));
            Ok::<_, String>((saved, end))
        };
        match read() {
            Ok((saved, end)) => {
                if end.is_none() {
                    tracing::warn!(document = %name, "its cache file is damaged or cut short, and is used in part");
                }
                self.known.lock().entry(key).and_modify(|known| {
                    known.end = end;
                    known.used = SystemTime::now();
                });
                Some(saved)
            }
            Err(cause) => {
                tracing::warn!(document = %name, cause, "its cache file cannot be used");
                self.remove(name);
                None
            }
        }
    }

    /// Whether a document's file is whole, and not yet due to be written anew.
    pub(crate) fn can_append(&self, name: &DocumentName) -> bool {
        self.known
            .lock()
            .get(&key(name))
            .is_some_and(|known| known.end.is_some_and(|(_, most)| known.size < most))
    }

    pub(crate) fn append(&self, name: &DocumentName, records: &[Vec<u8>]) -> io::Result<()> {
        let key = key(name);
        let taken = self
            .known
            .lock()
            .get_mut(&key)
            .and_then(|known| Some((known.size, known.end.take()?)));
        let (size, (checksum, most)) =
            taken.ok_or_else(|| io::Error::other("its file has been removed"))?;
        let mut file = OpenOptions::new()
            .append(true)
            .open(self.path(&key, VIEWS))?;
        let (added, checksum) =
            write_records(&mut file, checksum, records.iter().map(Vec::as_slice))?;
        self.note(key, name, size + added, (checksum, most));
        Ok(())
    }

    pub(crate) fn replace(&self, name: &DocumentName, snapshot: &[u8]) -> io::Result<()> {
        let key = key(name);
        let (size, checksum) = self.write_file(&key, &[name.as_str().as_bytes(), snapshot])?;
        self.note(key, name, size, (checksum, most_for(snapshot.len())));
        Ok(())
    }

    /// Writes a file anew, which gets its name only once it is whole. It gives its size and its last
    /// checksum.
    fn write_file(&self, key: &str, records: &[&[u8]]) -> io::Result<(u64, u32)> {
        if records
            .iter()
            .any(|record| record.len() as u64 > self.max_bytes)
        {
            self.remove_key(key);
            return Err(io::Error::new(
                io::ErrorKind::FileTooLarge,
                "they are larger than --cache-dir-size",
            ));
        }
        let draft = self.path(key, DRAFT);
        let write = || {
            let mut file = private().write(true).truncate(true).open(&draft)?;
            let written = write_records(&mut file, 0, records.iter().copied())?;
            fs::rename(&draft, self.path(key, VIEWS)).map(|()| written)
        };
        write().inspect_err(|_| drop(fs::remove_file(&draft)))
    }

    pub(crate) fn remove(&self, name: &DocumentName) {
        self.remove_key(&key(name));
    }

    /// Makes a document's file count for nothing after a restart, until it is [caught
    /// up](Self::clear_mark).
    pub(crate) fn mark_behind(&self, name: &DocumentName) {
        let key = key(name);
        let mut marks = self.marks.lock();
        let count = marks.entry(key.clone()).or_default();
        *count += 1;
        if *count == 1 && private().write(true).open(self.path(&key, BEHIND)).is_err() {
            self.remove_key(&key);
        }
    }

    /// How often it has been marked since it was last caught up.
    pub(crate) fn mark_count(&self, name: &DocumentName) -> u64 {
        self.marks.lock().get(&key(name)).copied().unwrap_or(0)
    }

    /// Says that the file has the writes of `count` marks.
    pub(crate) fn clear_mark(&self, name: &DocumentName, count: u64) {
        let key = key(name);
        let mut marks = self.marks.lock();
        if marks.get(&key) == Some(&count) && fs::remove_file(self.path(&key, BEHIND)).is_ok() {
            marks.remove(&key);
        }
    }

    /// Removes the files that were used least lately, until the rest fit.
    pub(crate) fn make_room(&self) {
        let on_disk = |known: &Known| known.size.next_multiple_of(BLOCK);
        let known = self.known.lock();
        let mut total: u64 = known.values().map(on_disk).sum();
        if total <= self.max_bytes {
            return;
        }
        let mut files: Vec<_> = known
            .iter()
            .map(|(key, known)| (known.used, on_disk(known), key.clone()))
            .collect();
        drop(known);
        files.sort();
        for (_, size, key) in files {
            if total > self.max_bytes {
                self.remove_key(&key);
                total -= size;
            }
        }
    }

    fn note(&self, key: String, name: &DocumentName, size: u64, end: (u32, u64)) {
        self.known.lock().insert(
            key,
            Known {
                size,
                used: SystemTime::now(),
                name: Some(name.clone()),
                end: Some(end),
            },
        );
    }

    fn remove_key(&self, key: &str) {
        if self.known.lock().remove(key).is_some() {
            // It may be gone already.
            let _ = fs::remove_file(self.path(key, VIEWS));
        }
    }

    /// The files that can be of use. It removes all others of ours, and touches nothing else.
    fn list(&self, is_ours: bool) -> io::Result<AHashMap<String, Known>> {
        let mut known = AHashMap::new();
        let mut useless = Vec::new();
        for entry in fs::read_dir(&self.files)?.flatten() {
            let file_name = entry.file_name().to_string_lossy().into_owned();
            let is_key = |key: &str| key.len() == 32 || ShelfKey::parse(key).is_some();
            match file_name.split_once('.').filter(|(key, _)| is_key(key)) {
                Some((key, VIEWS)) if is_ours && !self.path(key, BEHIND).exists() => {
                    let metadata = entry.metadata()?;
                    known.insert(
                        key.into(),
                        Known {
                            size: metadata.len(),
                            used: metadata.modified()?,
                            name: None,
                            end: None,
                        },
                    );
                }
                // A mark goes only after the file that it is about.
                Some((_, VIEWS | DRAFT)) => fs::remove_file(entry.path())?,
                Some((_, BEHIND)) => useless.push(entry.path()),
                _ => {}
            }
        }
        useless.iter().try_for_each(fs::remove_file)?;
        Ok(known)
    }

    fn path(&self, key: &str, extension: &str) -> PathBuf {
        self.files.join(format!("{key}.{extension}"))
    }
}

fn most_for(snapshot: usize) -> u64 {
    2 * snapshot as u64 + SLACK
}

fn key(name: &DocumentName) -> String {
    digest(name.as_str())
}

fn digest(text: &str) -> String {
    Sha256::digest(text)[..16]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

/// Options that make a file which only its owner can read.
fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.create(true);
    options
}

/// Makes a folder that only its owner can read. One that has other files, such as `/tmp`, stays as
/// it is.
fn make_private(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).create(path)?;
    #[cfg(unix)]
    if fs::read_dir(path)?.next().is_none() {
        // If this fails, the files in it are still private.
        let _ = fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o700));
    }
    Ok(())
}
