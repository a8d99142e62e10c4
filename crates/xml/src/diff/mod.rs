//! The changes that turn one document into another, in about linear time.
//!
//! The children of two elements are [paired](pairing), and each pair that differs is
//! [compared](compare) in turn. Where that would take too many changes or too long, a whole element
//! is rewritten instead. So a diff may be coarse, but it is never wrong: the changes, made last to
//! first, give the new document to the byte.

mod change;
mod children;
mod compare;
mod pairing;
mod revision;
#[cfg(test)]
mod tests;

pub use change::{Action, Change};
pub use revision::Revision;

use crate::store::Document;

/// How two documents differ in their nodes.
#[derive(Debug)]
pub struct Diff<'a> {
    /// The document before.
    pub old: &'a Document,
    /// The document after.
    pub new: &'a Document,
    /// In document order. Each leaves the paths of all before it as they are, so make them last to
    /// first.
    pub changes: Vec<Change>,
}

impl<'a> Diff<'a> {
    /// An element with more than `max_changes` inside it is rewritten whole.
    pub fn new(old: &'a Document, new: &'a Document, max_changes: usize) -> Self {
        Self {
            old,
            new,
            changes: compare::documents(old, new, max_changes),
        }
    }

    /// Where the changes lie, without their content. `None` if one lies beside the root element.
    pub fn revision(&self) -> Option<Revision> {
        Revision::new(self.old, self.new, &self.changes)
    }

    /// How many bytes of new content the changes have.
    pub fn content_size(&self) -> usize {
        self.changes
            .iter()
            .map(|change| change.content_size(self.new))
            .sum()
    }
}

impl Document {
    /// Whether the two have the same nodes, written the same way.
    pub fn has_nodes_of(&self, other: &Self) -> bool {
        let root = crate::NodeId::ROOT;
        children::equal_bytes(self.stored(root), other.stored(root)).is_ok()
    }
}
