//! Adding nodes whose XML is at hand in just the spelling that the store has.

use std::ops::Range;

use super::{BYTES_PER_RECORD, Builder, Open};
use crate::names::{Label, UNNAMED};
use crate::store::NodeId;
use crate::store::chunk::{Flag, Role, Tag};

/// A run of nodes that are added by their places in some XML. That is copied once, by
/// [`Self::finish`], which must be called before anything else is added.
///
/// The caller vouches that the builder would have written the very same XML, that it has no
/// references, and that it does not start with text. All nodes go into the current chunk.
pub(crate) struct Spelled<'b> {
    pub(crate) out: &'b mut Builder,
    /// Where the XML will start in the chunk's text.
    base: usize,
}

impl<'b> Spelled<'b> {
    /// `None` while a start tag is unfinished, as its spelling depends on what follows.
    pub(crate) fn start(out: &'b mut Builder) -> Option<Self> {
        let base = out.chunk.text.len();
        (!out.in_start_tag).then_some(Self { out, base })
    }

    /// Whether a child that starts at `at` belongs in the current chunk.
    #[inline]
    pub(crate) fn has_room(&self, at: usize) -> bool {
        let Builder { chunk, limit, .. } = &*self.out;
        chunk.len() < *limit && self.base + at < limit * BYTES_PER_RECORD
    }

    /// Whether the innermost open element was opened in this run, and has no child yet.
    #[inline]
    pub(crate) fn is_in_start_tag(&self) -> bool {
        self.out.in_start_tag
    }

    #[inline]
    pub(crate) fn open(&mut self, label: Label, at: usize) {
        let out = &mut *self.out;
        let node = NodeId::new(out.document.pieces.len(), out.chunk.len());
        out.open.push(Open { node, label });
        out.in_start_tag = true;
        self.record(Role::Element, label, at..at, 1);
    }

    #[inline]
    pub(crate) fn attribute(&mut self, label: Label, place: Range<usize>) {
        self.record(Role::Attribute, label, place, 0);
    }

    #[inline]
    pub(crate) fn text(&mut self, place: Range<usize>) {
        self.out.in_start_tag = false;
        self.record(Role::Text, UNNAMED, place, 0);
    }

    /// Ends the innermost open element, whose XML stops at `stop`.
    #[inline]
    pub(crate) fn close(&mut self, stop: usize) {
        self.out.in_start_tag = false;
        if let Some(open) = self.out.open.pop() {
            self.out.end(open, self.base + stop);
        }
    }

    /// Copies the XML of all that was added.
    pub(crate) fn finish(self, xml: &str) {
        // The builder ends a start tag only once it knows whether the element is empty.
        let unwritten = usize::from(self.out.in_start_tag);
        self.out.chunk.text.push_str(&xml[..xml.len() - unwritten]);
    }

    #[inline(always)]
    fn record(&mut self, role: Role, label: Label, place: Range<usize>, opened: usize) {
        let text = self.base + place.start..self.base + place.end;
        let tag = Tag::new(role, Flag(false), label);
        self.out.record_at(tag, text, opened);
    }
}
