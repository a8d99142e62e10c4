//! The part of [`Views`] that deals with their file.

use minview_link::feed::{Event, EventKind, Reason};
use minview_protocol::Stamp;

use super::Views;
use crate::cache::unsaved::Unsaved;
use crate::disk::{Change, Snapshot};

/// What brings a file up to date.
pub(crate) enum Update {
    Append(Vec<Change>),
    Replace(Box<Snapshot>),
}

impl Views {
    /// Whether it has a file that has not been read yet.
    pub(crate) fn awaits_file(&self) -> bool {
        matches!(*self.unsaved.lock(), Unsaved::NotLoaded)
    }

    /// Takes in what its file came to. `goes_on` is whether the file can be added to.
    pub(crate) fn restore(&self, saved: Option<Snapshot>, goes_on: bool) {
        let mut held = self.held.write();
        let mut unsaved = Unsaved::All;
        if let Some(Snapshot { stamp, dtd, cache }) = saved {
            if self.feed.head() == Stamp::default()
                && let Ok(start) = Event::new(
                    stamp,
                    EventKind::Reset {
                        reason: Reason::Start,
                        dtd,
                    },
                )
            {
                self.feed.push(start.into(), None);
                self.adopt_dtd(&mut held, self.feed.dtd());
            }
            if self.feed.head() == stamp && held.cache.views().len() == 0 {
                for (query, bytes) in
                    cache.shares(cache.views().map(|(query, _)| query), cache.memory_size())
                {
                    self.context.budget.add(self.id, query, bytes);
                }
                held.cache = cache;
                let super::Contents { times, cache, .. } = &mut *held;
                times.note_views(cache.views().map(|(view, _)| view), cache);
                held.has_garbage = true;
                if goes_on {
                    unsaved = Unsaved::Changes(Vec::new());
                }
            } else if self.context.origin.views.sends_patches() {
                held.earlier.keep(stamp, cache);
            }
        }
        if !goes_on {
            self.context.unsaved.lock().insert(self.name.clone());
        }
        *self.unsaved.lock() = unsaved;
        self.publish_size(&held);
        drop(held);
        self.context.budget.make_room();
    }

    /// The state, and what leads its file there. That counts as saved from now on.
    pub(crate) fn take_unsaved(&self, can_append: bool) -> Option<(Stamp, Update)> {
        let held = self.held.read();
        let stamp = self.feed.head();
        let mut unsaved = self.unsaved.lock();
        if matches!(*unsaved, Unsaved::NotLoaded) {
            return None;
        }
        Some(
            match std::mem::replace(&mut *unsaved, Unsaved::Changes(Vec::new())) {
                Unsaved::Changes(changes) if can_append && held.cache.views().len() > 0 => {
                    (stamp, Update::Append(changes))
                }
                _ => (
                    stamp,
                    Update::Replace(
                        Snapshot {
                            stamp,
                            dtd: self.feed.dtd(),
                            cache: held.cache.clone(),
                        }
                        .into(),
                    ),
                ),
            },
        )
    }

    /// Says that what was last taken has not been saved after all.
    pub(crate) fn save_anew(&self) {
        self.note(|| None);
    }

    /// Without a change, only a new snapshot will do.
    pub(super) fn note(&self, change: impl FnOnce() -> Option<Change>) {
        if self.context.folder.is_none() {
            return;
        }
        let max_bytes = self.context.budget.size / 4;
        match change() {
            Some(change) => self.unsaved.lock().push(change, max_bytes),
            None => self.unsaved.lock().give_up(),
        }
        self.context.unsaved.lock().insert(self.name.clone());
    }
}
