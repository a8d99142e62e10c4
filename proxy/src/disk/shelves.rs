//! Views that were evicted from memory, and wait in the folder to be asked for again.
//!
//! A *shelf* is a file with one large view, or with several small ones. It is exact at the state
//! that it names, and is never changed. Its records are the document's name, the queries, and the
//! views. Memory holds only an index, which says in which shelf to look.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::{AHashMap, RandomState};
use minview_link::decode_views;
use minview_protocol::{DocumentName, Stamp};
use minview_server::{Charge, Memory};
use minview_views::extract::Request;
use minview_views::{Cache, Learned, Query};
use minview_xml::{Decoder, Encoder};
use parking_lot::Mutex;

use super::folder::{Folder, ShelfKey};

/// About what the index takes for a shelf, beside its queries.
const ENTRY_SIZE: usize = 200;
/// The index may take one part in this many of the server's memory.
const SHARE_OF_MEMORY: usize = 4;

/// The index of all shelves. All but [`Self::has_any`] may use the disk.
pub(crate) struct Shelves {
    index: Mutex<Index>,
    /// Past this much memory, the oldest shelves are removed.
    max_bytes: usize,
    hasher: RandomState,
    memory: Arc<Memory>,
}

#[derive(Default)]
struct Index {
    by_document: AHashMap<u128, BTreeMap<u64, Listed>>,
    /// The document of each shelf, by its number. Numbers rise with time.
    by_age: BTreeMap<u64, u128>,
    bytes: usize,
    /// It makes `bytes` count towards the size of the cache.
    charge: Option<Charge>,
    last_number: u64,
}

/// What the index knows of a shelf's views.
enum Listed {
    /// It is from before a restart, and has not been looked into yet.
    Unread,
    /// Its one view may answer other queries too.
    One(Query),
    /// The sorted hashes of their queries.
    Several(Box<[u64]>),
}

/// The shelves of one document that may be of use to some queries.
#[derive(Default)]
pub(crate) struct Candidates {
    /// These have a view of one of the very queries.
    pub(crate) exact: Vec<ShelfKey>,
    /// These have one view, which may share nodes with one of the queries.
    pub(crate) overlapping: Vec<(ShelfKey, Query)>,
}

impl Listed {
    fn memory_size(&self) -> usize {
        ENTRY_SIZE
            + match self {
                Self::Unread => 0,
                Self::One(view) => view.memory_size(),
                Self::Several(hashes) => size_of_val(&**hashes),
            }
    }
}

impl Index {
    fn insert(&mut self, ShelfKey { document, number }: ShelfKey, listed: Listed) {
        self.bytes += listed.memory_size();
        let old = self
            .by_document
            .entry(document)
            .or_default()
            .insert(number, listed);
        self.bytes -= old.as_ref().map_or(0, Listed::memory_size);
        self.by_age.insert(number, document);
        self.last_number = self.last_number.max(number);
    }

    fn remove(&mut self, ShelfKey { document, number }: ShelfKey) -> Option<()> {
        self.by_age.remove(&number);
        let shelves = self.by_document.get_mut(&document)?;
        self.bytes -= shelves.remove(&number)?.memory_size();
        if shelves.is_empty() {
            self.by_document.remove(&document);
        }
        Some(())
    }

    fn keys_of(&self, name: &DocumentName, test: fn(&Listed) -> bool) -> Vec<ShelfKey> {
        let document = ShelfKey::document_of(name);
        let shelves = self.by_document.get(&document).into_iter().flatten();
        let chosen = shelves.filter(|(_, listed)| test(listed));
        chosen
            .map(|(&number, _)| ShelfKey { document, number })
            .collect()
    }
}

impl Shelves {
    pub(crate) fn new(folder: Option<&Folder>, memory: Arc<Memory>) -> Self {
        let mut index = Index::default();
        for key in folder.into_iter().flat_map(Folder::shelves) {
            index.insert(key, Listed::Unread);
        }
        Self {
            index: index.into(),
            max_bytes: memory.limit() / SHARE_OF_MEMORY,
            hasher: RandomState::new(),
            memory,
        }
    }

    pub(crate) fn has_any(&self, name: &DocumentName) -> bool {
        let index = self.index.lock();
        index.bytes > 0 && index.by_document.contains_key(&ShelfKey::document_of(name))
    }

    /// Writes all views of `cache`, which are exact at `stamp`, as a new shelf.
    pub(crate) fn put(&self, folder: &Folder, name: &DocumentName, stamp: Stamp, cache: &Cache) {
        let queries: Vec<Query> = cache.views().map(|(view, _)| view.clone()).collect();
        let mut views = Encoder::default();
        views.string(&stamp.to_string());
        cache.save(&mut views);
        let key = {
            let mut index = self.index.lock();
            index.last_number += 1;
            ShelfKey {
                document: ShelfKey::document_of(name),
                number: index.last_number,
            }
        };
        if let Err(error) = folder.write_shelf(
            key,
            name,
            &Vec::from(&Request::for_all_of(&queries)),
            &views.into_bytes(),
        ) {
            tracing::debug!(document = %name, %error, "evicted views are not kept on disk");
            return;
        }
        self.list(folder, key, queries);
    }

    pub(crate) fn find(
        &self,
        folder: &Folder,
        name: &DocumentName,
        queries: &[Query],
    ) -> Candidates {
        let unread = self
            .index
            .lock()
            .keys_of(name, |listed| matches!(listed, Listed::Unread));
        for key in unread {
            match folder
                .read_shelf_queries(key, name)
                .map(|bytes| decode_views(&mut Decoder::new(&bytes)))
            {
                Some(Ok(queries)) => self.list(folder, key, queries),
                _ => self.remove(folder, key),
            }
        }
        let document = ShelfKey::document_of(name);
        let hashes: Vec<u64> = queries
            .iter()
            .map(|query| self.hasher.hash_one(query))
            .collect();
        let mut found = Candidates::default();
        for (&number, listed) in self
            .index
            .lock()
            .by_document
            .get(&document)
            .into_iter()
            .flatten()
        {
            let key = ShelfKey { document, number };
            match listed {
                Listed::One(view) if queries.contains(view) => found.exact.push(key),
                Listed::One(view) => found.overlapping.push((key, view.clone())),
                Listed::Several(own)
                    if hashes.iter().any(|hash| own.binary_search(hash).is_ok()) =>
                {
                    found.exact.push(key)
                }
                Listed::Several(_) | Listed::Unread => {}
            }
        }
        found
            .overlapping
            .retain(|(_, view)| queries.iter().any(|query| view.may_overlap(query)));
        found
    }

    /// Takes the views off a shelf, which is then gone. `None` if it was gone or damaged.
    pub(crate) fn take(
        &self,
        folder: &Folder,
        name: &DocumentName,
        key: ShelfKey,
    ) -> Option<(Stamp, Learned)> {
        let views = folder.read_shelf_views(key, name);
        self.remove(folder, key);
        let views = views?;
        let mut input = Decoder::new(&views);
        let stamp = input.string().ok()?.parse().ok()?;
        Some((stamp, Cache::default().read_learned(&mut input).ok()?))
    }

    /// Removes all shelves of a document that has been deleted.
    pub(crate) fn clear(&self, folder: &Folder, name: &DocumentName) {
        let keys = self.index.lock().keys_of(name, |_| true);
        keys.into_iter().for_each(|key| self.remove(folder, key));
    }

    fn list(&self, folder: &Folder, key: ShelfKey, queries: Vec<Query>) {
        let listed = match <[Query; 1]>::try_from(queries) {
            Ok([view]) => Listed::One(view),
            Err(views) => {
                let mut hashes: Vec<u64> = views
                    .iter()
                    .map(|view| self.hasher.hash_one(view))
                    .collect();
                hashes.sort_unstable();
                Listed::Several(hashes.into())
            }
        };
        self.change(|index| index.insert(key, listed));
        while let Some(oldest) = self.oldest_if_full() {
            self.remove(folder, oldest);
        }
    }

    fn change(&self, change: impl FnOnce(&mut Index)) {
        let mut index = self.index.lock();
        change(&mut index);
        index.charge = Some(self.memory.charge(index.bytes));
    }

    fn oldest_if_full(&self) -> Option<ShelfKey> {
        let index = self.index.lock();
        let (&number, &document) = index.by_age.first_key_value()?;
        (index.bytes > self.max_bytes).then_some(ShelfKey { document, number })
    }

    fn remove(&self, folder: &Folder, key: ShelfKey) {
        self.change(|index| _ = index.remove(key));
        folder.remove_shelf(key);
    }
}
