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

/// The spans of a finished chunk. Nearly every chunk has so little text that 16 bits will do.
pub(super) enum Spans {
    Narrow(Box<[(u16, u16)]>),
    Wide(Box<[Span]>),
}

impl Spans {
    fn new(spans: &[Span], text_size: usize) -> Self {
        if Self::are_narrow(text_size) {
            let narrow = |span: &Span| (span.start as u16, span.stop as u16);
            Self::Narrow(spans.iter().map(narrow).collect())
        } else {
            Self::Wide(spans.into())
        }
    }

    fn are_narrow(text_size: usize) -> bool {
        text_size <= u16::MAX.into()
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> Span {
        match self {
            Self::Narrow(spans) => Span {
                start: spans[index].0.into(),
                stop: spans[index].1.into(),
            },
            Self::Wide(spans) => spans[index],
        }
    }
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

pub(super) struct Chunk {
    pub(super) tags: Box<[Tag]>,
    pub(super) links: Box<[Links]>,
    pub(super) spans: Spans,
    pub(super) text: Box<str>,
    /// Where elements of earlier chunks end, innermost first.
    pub(super) closes: Box<[Mark]>,
    /// The children here of each parent in an earlier chunk.
    pub(super) runs: Box<[Run]>,
    /// The nodes that end in later chunks, outermost first.
    pub(super) opens: Box<[u16]>,
}

impl Chunk {
    pub(super) fn len(&self) -> usize {
        self.tags.len()
    }

    /// About how many bytes a chunk with so many records and so much text takes.
    pub(super) fn memory_size(records: usize, text_size: usize) -> usize {
        /// The allocator's share, and the short lists of links to other chunks.
        const OVERHEAD: usize = 128;
        let span = match Spans::are_narrow(text_size) {
            true => size_of::<(u16, u16)>(),
            false => size_of::<Span>(),
        };
        size_of::<Self>() + OVERHEAD + text_size + records * (size_of::<(Tag, Links)>() + span)
    }
}

/// A [`Chunk`] while it is written.
#[derive(Default)]
pub(super) struct DraftChunk {
    pub(super) tags: Vec<Tag>,
    pub(super) links: Vec<Links>,
    pub(super) spans: Vec<Span>,
    pub(super) text: String,
    pub(super) closes: Vec<Mark>,
    pub(super) runs: Vec<Run>,
    pub(super) opens: Vec<u16>,
}

impl DraftChunk {
    pub(super) fn len(&self) -> usize {
        self.tags.len()
    }

    pub(super) fn reserve(&mut self, records: usize, text_size: usize) {
        self.tags.reserve(records);
        self.links.reserve(records);
        self.spans.reserve(records);
        self.text.reserve(text_size);
    }

    /// The chunk, with no spare capacity. `self` is left empty, with its buffers ready for the next.
    pub(super) fn finish(&mut self) -> Chunk {
        let chunk = Chunk {
            tags: self.tags[..].into(),
            links: self.links[..].into(),
            spans: Spans::new(&self.spans, self.text.len()),
            text: self.text[..].into(),
            closes: self.closes[..].into(),
            runs: self.runs[..].into(),
            opens: self.opens[..].into(),
        };
        self.tags.clear();
        self.links.clear();
        self.spans.clear();
        self.text.clear();
        self.closes.clear();
        self.runs.clear();
        self.opens.clear();
        chunk
    }
}
