//! Working out how a document that is put again differs from the one that is there.

use minview_link::feed::{ChangeRecord, EventKind};
use minview_link::{Limits, Update};
use minview_xml::{Diff, Document};

use crate::state::root_name;
use crate::update::Draft;

/// Each change is an edit, whose time grows with the document. So many take less than reading it
/// did.
const LEAST_CHANGES: usize = 256;
const BYTES_FOR_ONE_MORE: usize = 100_000;
const MOST_CHANGES: usize = 1000;
/// With more new content, a new snapshot is stored in place of a log entry.
const MAX_CONTENT: usize = 1 << 20;

#[derive(Default)]
pub(crate) struct Revised {
    /// The new document, made by an update. Most of its memory is shared with the old one.
    pub(crate) update: Option<(Document, ChangeRecord)>,
    /// The outline of the change, if it has one.
    pub(crate) outline: Option<EventKind>,
}

pub(crate) fn revise(old: &Document, new: &Document, limits: &Limits) -> Revised {
    // No operation changes a DOCTYPE, and an attached DTD depends on the root's name.
    if !old.has_prolog_of(new) || root_name(old) != root_name(new) {
        return Revised::default();
    }
    let max_changes = MOST_CHANGES.min(LEAST_CHANGES + new.text_size() / BYTES_FOR_ONE_MORE);
    let diff = Diff::new(old, new, max_changes);
    let is_small = diff.content_size() <= MAX_CONTENT;
    Revised {
        update: is_small.then(|| as_update(&diff, limits)).flatten(),
        outline: diff.revision().as_ref().map(minview_link::feed::outline_of),
    }
}

/// Where an update has changed a document, unless that takes the update itself to tell.
pub(crate) fn outline(old: &Document, new: &Document) -> Option<EventKind> {
    if root_name(old) != root_name(new) {
        return None;
    }
    Diff::new(old, new, LEAST_CHANGES)
        .revision()
        .as_ref()
        .map(minview_link::feed::outline_of)
}

fn as_update(diff: &Diff<'_>, limits: &Limits) -> Option<(Document, ChangeRecord)> {
    let update = Update::accepted(minview_link::update_of(diff)).ok()?;
    let mut draft = Draft::new(diff.old.clone(), &update, limits);
    for change in diff.changes.iter().rev() {
        // The paths are at hand, and finding them takes no scan of their siblings as the XPath
        // would.
        let targets = draft.document.resolve(&diff.old.paths(&change.nodes))?;
        draft.edit(&targets, None).ok()?;
    }
    // What was put must be stored to the byte, whatever the diff has done.
    Some(draft.finish()).filter(|(document, _)| document.has_nodes_of(diff.new))
}
