//! What has happened to a document's views since its file was last written.

use crate::disk::Change;

/// With more than this waiting, a new snapshot is less work.
const MAX_CHANGES: usize = 4096;

pub(crate) enum Unsaved {
    /// Its file, if it has one, has not been read yet.
    NotLoaded,
    /// The file and these changes make the views.
    Changes(Vec<Change>),
    /// Only a new snapshot does.
    All,
}

impl Unsaved {
    /// Past `max_bytes` the changes are dropped, and a snapshot is written in their place.
    pub(super) fn push(&mut self, change: Change, max_bytes: usize) {
        let fits = |changes: &[Change]| {
            let bytes: usize = changes.iter().map(Change::memory_size).sum();
            changes.len() < MAX_CHANGES && bytes + change.memory_size() <= max_bytes
        };
        match self {
            Self::Changes(changes) if fits(changes) => changes.push(change),
            _ => self.give_up(),
        }
    }

    pub(super) fn give_up(&mut self) {
        if !matches!(self, Self::NotLoaded) {
            *self = Self::All;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_that_take_too_much_memory_give_way_to_a_snapshot() {
        let mut unsaved = Unsaved::Changes(Vec::new());
        unsaved.push(Change::Learned(vec![0; 60]), 100);
        assert!(matches!(&unsaved, Unsaved::Changes(changes) if changes.len() == 1));
        unsaved.push(Change::Learned(vec![0; 60]), 100);
        assert!(matches!(unsaved, Unsaved::All));
    }
}
