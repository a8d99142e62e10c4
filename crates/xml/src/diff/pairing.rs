//! Which old row is which new one.
//!
//! A pair is only a guess that comparing the two gives few changes. So no hash here needs to be
//! free of collisions.

use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Range;

use ahash::RandomState;

use super::children::Rows;
use crate::align::{Hunk, align};
use crate::store::{Document, NodeId, Role};

/// A longer child is known by its length and this much of its start.
const HASHED_BYTES: usize = 4096;
/// Attributes that mostly tell siblings apart.
const KEYS: [&str; 4] = ["id", "name", "key", "type"];

/// What two rows have in common. Each is tried on what the one before has left over.
#[derive(Clone, Copy)]
enum Likeness {
    Xml,
    Key,
    Name,
}

/// The rows that pair with none. All between these hunks are pairs, in order.
pub(super) fn unpaired(old: &Rows<'_>, new: &Rows<'_>, within: Hunk) -> Vec<Hunk> {
    let mut hunks = vec![within];
    for likeness in [Likeness::Xml, Likeness::Key, Likeness::Name] {
        hunks = hunks
            .into_iter()
            .flat_map(|hunk| narrow(old, new, hunk, likeness))
            .collect();
    }
    hunks
}

fn narrow(old: &Rows<'_>, new: &Rows<'_>, hunk: Hunk, likeness: Likeness) -> Vec<Hunk> {
    if hunk.old.is_empty() || hunk.new.is_empty() {
        return vec![hunk];
    }
    let [before, after] = [(old, &hunk.old), (new, &hunk.new)]
        .map(|(rows, range)| hashes(rows, range.clone(), likeness));
    let moved = |range: Range<usize>, by: usize| range.start + by..range.end + by;
    let inner = align(&before, &after, |hunk| 1 + hunk.new.len()).into_iter();
    inner
        .map(|inner| Hunk {
            old: moved(inner.old, hunk.old.start),
            new: moved(inner.new, hunk.new.start),
        })
        .collect()
}

fn hashes(rows: &Rows<'_>, range: Range<usize>, likeness: Likeness) -> Vec<u64> {
    let document = rows.document;
    // Fixed seeds make the same two documents give the same diff.
    let state = RandomState::with_seeds(1, 2, 3, 4);
    let mut start = Vec::new();
    let mut hash_xml = |node, hasher: &mut ahash::AHasher| {
        start.clear();
        for part in document.stored(node) {
            start.extend_from_slice(&part.as_bytes()[..part.len().min(HASHED_BYTES - start.len())]);
        }
        (&start, document.stored_size(node)).hash(hasher);
    };
    let hash = |&child: &NodeId| {
        let mut hasher = state.build_hasher();
        (document.role(child) as u8, document.name(child).qualified()).hash(&mut hasher);
        let telling = match likeness {
            Likeness::Xml => Some(child),
            Likeness::Key => key(document, child),
            Likeness::Name => None,
        };
        telling.inspect(|&node| hash_xml(node, &mut hasher));
        hasher.finish()
    };
    rows.children[range].iter().map(hash).collect()
}

/// An attribute that looks like a key, or else the first attribute or child element.
fn key(document: &Document, node: NodeId) -> Option<NodeId> {
    let named = |key: &&str| {
        document
            .attributes(node)
            .find(|&attribute| document.name(attribute).local() == *key)
    };
    let first_element = || {
        document
            .children(node)
            .find(|&child| document.role(child) == Role::Element)
    };
    KEYS.iter()
        .find_map(named)
        .or_else(|| document.attributes(node).next())
        .or_else(first_element)
}
