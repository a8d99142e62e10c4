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
    pub(super) fn push(&mut self, change: Change) {
        match self {
            Self::Changes(changes) if changes.len() < MAX_CHANGES => changes.push(change),
            _ => self.give_up(),
        }
    }

    pub(super) fn give_up(&mut self) {
        if !matches!(self, Self::NotLoaded) {
            *self = Self::All;
        }
    }
}
