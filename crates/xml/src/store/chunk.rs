//! A run of consecutive nodes with their serialised text.
//!
//! A chunk holds nothing that depends on where it stands, so an edit can keep it as it is. Links
//! that leave the chunk are indexes into tables that each document has for itself.

use crate::names::Label;

/// What a record is. Declarations and gaps are records but not nodes: no axis reaches them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Root,
    Element,
    Text,
    Comment,
    Instruction,
    /// Stands for siblings, other than text, that an excerpt does not hold.
    Gap,
    Attribute,
    Declaration,
    /// Stands for attributes that an excerpt does not hold.
    AttributeGap,
}

impl Role {
    pub(crate) fn is_child(self) -> bool {
        matches!(
            self,
            Self::Element | Self::Text | Self::Comment | Self::Instruction
        )
    }

    pub(crate) fn is_in_start_tag(self) -> bool {
        matches!(
            self,
            Self::Attribute | Self::Declaration | Self::AttributeGap
        )
    }

    pub(crate) fn is_gap(self) -> bool {
        matches!(self, Self::Gap | Self::AttributeGap)
    }
}

/// On the root or an element: it is a *shell*, whose attributes and children may be missing.
/// On text or an attribute: its stored form may hold references.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flag(pub(crate) bool);

pub(crate) const MAX_LABEL: Label = (1 << 27) - 1;

/// Role, flag and label in one word, so that a scan for a name reads four bytes a node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Tag(u32);

impl Tag {
    const FLAG: u32 = MAX_LABEL + 1;

    pub(super) fn new(role: Role, flag: Flag, label: Label) -> Self {
        Self((role as u32) << 28 | if flag.0 { Self::FLAG } else { 0 } | label)
    }

    #[inline]
    pub(super) fn role(self) -> Role {
        match self.0 >> 28 {
            0 => Role::Root,
            1 => Role::Element,
            2 => Role::Text,
            3 => Role::Comment,
            4 => Role::Instruction,
            5 => Role::Gap,
            6 => Role::Attribute,
            7 => Role::Declaration,
            _ => Role::AttributeGap,
        }
    }

    #[inline]
    pub(super) fn label(self) -> Label {
        self.0 & MAX_LABEL
    }

    /// How many children other than text the record stands for.
    pub(super) fn width(self) -> u32 {
        match self.role() {
            Role::Gap => self.label(),
            role => u32::from(role != Role::Text),
        }
    }

    pub(super) fn is_flagged(self) -> bool {
        self.0 & Self::FLAG != 0
    }

    #[inline]
    pub(super) fn unflagged(self) -> Self {
        Self(self.0 & !Self::FLAG)
    }
}

/// Set in a link that leaves the chunk.
pub(super) const FAR: u16 = 0x8000;

#[derive(Clone, Copy)]
pub(super) struct Links {
    /// The parent's index, or with [`FAR`] an index into [`Chunk::runs`].
    pub(super) parent: u16,
    /// The index past the subtree, or with [`FAR`] an index into [`Chunk::opens`].
    pub(super) end: u16,
}

/// Byte offsets of a node's XML in [`Chunk::text`]. `stop` is unset where the node ends in a later
/// chunk.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub(super) start: u32,
    pub(super) stop: u32,
}

/// The place just after an end tag.
#[derive(Clone, Copy, Default)]
pub(super) struct Mark {
    pub(super) next: u16,
    pub(super) offset: u32,
}

/// The children that one node has in a later chunk. A search by position can pass them all at once.
#[derive(Clone, Copy)]
pub(super) struct Run {
    /// How many of [`Chunk::closes`] come before them.
    pub(super) level: u32,
    pub(super) first: u16,
    pub(super) last: u16,
    /// How many are not text, with those that gaps stand for.
    pub(super) width: u32,
}

#[derive(Default)]
pub(super) struct Chunk {
    pub(super) tags: Vec<Tag>,
    pub(super) links: Vec<Links>,
    pub(super) spans: Vec<Span>,
    pub(super) text: String,
    /// Where elements of earlier chunks end, innermost first.
    pub(super) closes: Vec<Mark>,
    /// The children here of each parent in an earlier chunk.
    pub(super) runs: Vec<Run>,
    /// The nodes that end in later chunks, outermost first.
    pub(super) opens: Vec<u16>,
}

impl Chunk {
    pub(super) fn len(&self) -> usize {
        self.tags.len()
    }

    /// A copy with no spare capacity. `self` is left empty, with its buffers ready for the next
    /// chunk.
    pub(super) fn take_exact(&mut self) -> Self {
        let exact = Self {
            tags: self.tags.clone(),
            links: self.links.clone(),
            spans: self.spans.clone(),
            text: self.text.clone(),
            closes: std::mem::take(&mut self.closes),
            runs: std::mem::take(&mut self.runs),
            opens: std::mem::take(&mut self.opens),
        };
        self.tags.clear();
        self.links.clear();
        self.spans.clear();
        self.text.clear();
        exact
    }
}
