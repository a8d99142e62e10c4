//! The files of [shelves](crate::disk::Shelves). They count towards the folder's size like any other.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Read};
use std::time::SystemTime;

use minview_protocol::DocumentName;

use super::records::{HEAD, split};
use super::{Folder, Known, VIEWS};

/// What names a shelf's file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ShelfKey {
    /// The digest of its document's name.
    pub(crate) document: u128,
    pub(crate) number: u64,
}

impl ShelfKey {
    pub(crate) fn document_of(name: &DocumentName) -> u128 {
        u128::from_str_radix(&super::key(name), 16).unwrap_or_default()
    }

    pub(super) fn parse(key: &str) -> Option<Self> {
        let (document, number) = key
            .split_once('-')
            .filter(|(document, _)| document.len() == 32)?;
        Some(Self {
            document: u128::from_str_radix(document, 16).ok()?,
            number: number.parse().ok()?,
        })
    }
}

impl fmt::Display for ShelfKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}-{}", self.document, self.number)
    }
}

impl Folder {
    pub(crate) fn shelves(&self) -> Vec<ShelfKey> {
        let known = self.known.lock();
        known
            .keys()
            .filter_map(|key| ShelfKey::parse(key))
            .collect()
    }

    pub(crate) fn write_shelf(
        &self,
        key: ShelfKey,
        name: &DocumentName,
        queries: &[u8],
        views: &[u8],
    ) -> io::Result<()> {
        let key = key.to_string();
        let (size, _) = self.write_file(&key, &[name.as_str().as_bytes(), queries, views])?;
        let known = Known {
            size,
            used: SystemTime::now(),
            name: None,
            end: None,
        };
        self.known.lock().insert(key, known);
        Ok(())
    }

    /// Reads no further than the end of that record.
    pub(crate) fn read_shelf_queries(&self, key: ShelfKey, name: &DocumentName) -> Option<Vec<u8>> {
        let mut file = File::open(self.path(&key.to_string(), VIEWS)).ok()?;
        let start = HEAD + name.as_str().len();
        let mut bytes = vec![0; start + HEAD];
        file.read_exact(&mut bytes).ok()?;
        let length = u64::from_le_bytes(*bytes[start..].first_chunk()?);
        file.take(length).read_to_end(&mut bytes).ok()?;
        record(&bytes, name, 1)
    }

    pub(crate) fn read_shelf_views(&self, key: ShelfKey, name: &DocumentName) -> Option<Vec<u8>> {
        record(&fs::read(self.path(&key.to_string(), VIEWS)).ok()?, name, 2)
    }

    pub(crate) fn remove_shelf(&self, key: ShelfKey) {
        self.remove_key(&key.to_string());
    }
}

/// One record of a file, if it is whole up to there and of this document.
fn record(bytes: &[u8], name: &DocumentName, index: usize) -> Option<Vec<u8>> {
    let (records, _) = split(bytes);
    let is_ours = records.first() == Some(&name.as_str().as_bytes());
    records
        .get(index)
        .filter(|_| is_ours)
        .map(|record| record.to_vec())
}
