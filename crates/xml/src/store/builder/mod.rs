//! Turns a stream of nodes into a document, and writes the serialised text as it goes.

mod spelled;

use std::ops::Range;
use std::sync::Arc;

pub(crate) use spelled::Spelled;

use super::chunk::{DraftChunk, FAR, Flag, Links, Mark, Role, Run, Span, Tag};
use super::index::SharedChunks;
use super::tables::Unended;
use super::{Document, NodeId};
use crate::escape::{escape_attribute, escape_text};
use crate::names::{Label, Name, Names, UNNAMED};
use crate::prolog::Prolog;

/// A start tag never straddles chunks, and a chunk's indexes have 15 bits.
pub(crate) const MAX_ATTRIBUTES: usize = 10_000;

/// Records in a fresh chunk. An edit copies a chunk or two and relinks all of them, so this
/// balances the two costs.
const CHUNK_RECORDS: usize = if cfg!(test) { 8 } else { 1024 };
/// Text counts as one record for this many bytes, so chunks of long text stay cheap to copy too.
const BYTES_PER_RECORD: usize = 128;

pub(crate) struct Builder {
    document: Document,
    chunk: DraftChunk,
    limit: usize,
    open: Vec<Open>,
    /// How many of `open` started in earlier chunks.
    open_outside: usize,
    /// The same nodes, as they stood before the current chunk.
    unended: Vec<Unended>,
    in_start_tag: bool,
    shared: Vec<SharedChunks>,
}

#[derive(Clone, Copy)]
struct Open {
    node: NodeId,
    label: Label,
}

impl Builder {
    /// Starts a document whose root is a shell or not.
    pub(crate) fn new(shell: Flag) -> Self {
        Self::start(Names::new(), None, shell, CHUNK_RECORDS)
    }

    /// Starts a document that has the labels of `source`, and so can share its chunks.
    pub(super) fn derived_from(source: &Document) -> Self {
        let shell = Flag(!source.is_whole(NodeId::ROOT));
        // Room to grow, or each insert would split a full chunk.
        let mut builder = Self::start(
            source.names.clone(),
            source.prolog.clone(),
            shell,
            2 * CHUNK_RECORDS,
        );
        builder.document.declares_namespaces = source.declares_namespaces;
        builder.document.index = source.index.clone();
        builder.document.attached_ids = source.attached_ids.clone();
        builder
    }

    fn start(names: Names, prolog: Option<Arc<Prolog>>, shell: Flag, limit: usize) -> Self {
        let document = Document {
            pieces: Vec::new(),
            runs: Vec::new(),
            open_ends: Vec::new(),
            names,
            prolog,
            attached_ids: None,
            declares_namespaces: false,
            index: None,
        };
        let mut chunk = DraftChunk::default();
        chunk.tags.push(Tag::new(Role::Root, shell, UNNAMED));
        chunk.links.push(Links { parent: 0, end: 0 });
        chunk.spans.push(Span { start: 0, stop: 0 });
        let open = vec![Open {
            node: NodeId::ROOT,
            label: UNNAMED,
        }];
        Self {
            document,
            chunk,
            limit,
            open,
            open_outside: 0,
            unended: Vec::new(),
            in_start_tag: false,
            shared: Vec::new(),
        }
    }

    /// Makes room for the first chunk of a text of this size.
    pub(crate) fn reserve(&mut self, text_size: usize) {
        let records = (text_size / 8).min(2 * CHUNK_RECORDS);
        self.chunk.reserve(records, text_size.min(64 << 10));
    }

    pub(crate) fn intern(&mut self, name: &Name) -> Label {
        self.intern_parts(name.qualified(), name.uri())
    }

    pub(crate) fn intern_parts(&mut self, qualified: &str, uri: &str) -> Label {
        self.document.names.intern(qualified, uri)
    }

    #[inline]
    pub(crate) fn name(&self, label: Label) -> &Name {
        self.document.names.get(label)
    }

    /// The innermost open element's name.
    #[inline]
    pub(crate) fn open_name(&self) -> &Name {
        self.name(self.open.last().map_or(UNNAMED, |open| open.label))
    }

    /// How many elements are open.
    pub(crate) fn depth(&self) -> usize {
        self.open.len() - 1
    }

    /// Whether one node is so long that the 32-bit offsets in its chunk are at risk.
    pub(crate) fn is_overfull(&self) -> bool {
        self.chunk.text.len() > 1 << 30
    }

    pub(crate) fn open(&mut self, label: Label, shell: Flag) {
        self.before_child();
        self.open.push(Open {
            node: NodeId::new(self.document.pieces.len(), self.chunk.len()),
            label,
        });
        let start = self.chunk.text.len();
        self.chunk.text.push('<');
        self.chunk
            .text
            .push_str(self.document.names.get(label).qualified());
        self.record(Tag::new(Role::Element, shell, label), start, 1);
        self.in_start_tag = true;
    }

    pub(crate) fn close(&mut self) {
        let Some(open) = self.open.pop() else { return };
        if std::mem::take(&mut self.in_start_tag) {
            self.chunk.text.push_str("/>");
        } else if !self.open.is_empty() {
            self.chunk.text.push_str("</");
            self.chunk
                .text
                .push_str(self.document.names.get(open.label).qualified());
            self.chunk.text.push('>');
        }
        self.end(open, self.chunk.text.len());
    }

    /// Notes that the element which was just taken off `open` ends at `offset` in the text.
    #[inline]
    fn end(&mut self, open: Open, offset: usize) {
        let mark = Mark {
            next: self.chunk.len() as u16,
            offset: offset as u32,
        };
        if self.open.len() < self.open_outside {
            self.open_outside -= 1;
            self.chunk.closes.push(mark);
        } else {
            self.chunk.links[open.node.index()].end = mark.next;
            self.chunk.spans[open.node.index()].stop = mark.offset;
        }
    }

    pub(crate) fn declare(&mut self, prefix: &str, uri: &str) {
        let label = self.intern_parts(prefix, uri);
        self.declaration(label);
    }

    fn declaration(&mut self, label: Label) {
        let start = self.chunk.text.len() + 1;
        let name = self.document.names.get(label);
        self.chunk.text.push(' ');
        crate::write_declaration(name.qualified(), name.uri(), &mut self.chunk.text);
        self.record(Tag::new(Role::Declaration, Flag(false), label), start, 0);
        self.document.declares_namespaces = true;
    }

    pub(crate) fn attribute(&mut self, label: Label, value: &str) {
        self.chunk.text.push(' ');
        let start = self.chunk.text.len();
        self.chunk
            .text
            .push_str(self.document.names.get(label).qualified());
        self.chunk.text.push_str("=\"");
        let unescaped_end = self.chunk.text.len() + value.len();
        escape_attribute(value, &mut self.chunk.text);
        let escaped = Flag(self.chunk.text.len() != unescaped_end);
        self.chunk.text.push('"');
        self.record(Tag::new(Role::Attribute, escaped, label), start, 0);
    }

    pub(crate) fn text(&mut self, text: &str) {
        let mut escaped = String::new();
        escape_text(text, &mut escaped);
        self.stored_text(&escaped, Flag(escaped.len() != text.len()));
    }

    /// Adds text that is in its stored form already. It joins any text just before it.
    pub(crate) fn stored_text(&mut self, text: &str, escaped: Flag) {
        if text.is_empty() {
            return;
        }
        if let Some(last) = self.previous_sibling(Role::Text) {
            self.chunk.text.push_str(text);
            self.chunk.spans[last].stop = self.chunk.text.len() as u32;
            self.chunk.tags[last] = Tag::new(
                Role::Text,
                Flag(escaped.0 || self.chunk.tags[last].is_flagged()),
                UNNAMED,
            );
        } else {
            self.leaf(Tag::new(Role::Text, escaped, UNNAMED), &[text]);
        }
    }

    pub(crate) fn comment(&mut self, text: &str) {
        self.leaf(
            Tag::new(Role::Comment, Flag(false), UNNAMED),
            &["<!--", text, "-->"],
        );
    }

    pub(crate) fn instruction(&mut self, target: &str, data: &str) {
        let label = self.intern_parts(target, "");
        let space = if data.is_empty() { "" } else { " " };
        self.leaf(
            Tag::new(Role::Instruction, Flag(false), label),
            &["<?", target, space, data, "?>"],
        );
    }

    /// Stands in for `width` siblings. It joins any gap just before it.
    pub(crate) fn gap(&mut self, role: Role, width: u32) {
        if width == 0 {
            return;
        }
        if let Some(last) = self.previous_sibling(role) {
            self.chunk.tags[last] =
                Tag::new(role, Flag(false), self.chunk.tags[last].label() + width);
            self.chunk
                .runs
                .iter_mut()
                .rev()
                .take(1)
                .filter(|run| usize::from(run.last) == last)
                .for_each(|run| run.width += width);
        } else if role == Role::Gap {
            self.leaf(Tag::new(role, Flag(false), width), &[]);
        } else {
            self.record(Tag::new(role, Flag(false), width), self.chunk.text.len(), 0);
        }
    }

    /// Copies one record of `source`, and leaves it open if it is an element. `label` is its label
    /// here.
    pub(super) fn copy_record(&mut self, source: &Document, node: NodeId, label: Label) {
        let tag = source.tag(node);
        let flag = Flag(tag.is_flagged());
        match tag.role() {
            Role::Root => {}
            Role::Element => self.open(label, flag),
            Role::Text => self.stored_text(source.leaf_xml(node), flag),
            role @ (Role::Comment | Role::Instruction) => {
                self.leaf(Tag::new(role, flag, label), &[source.leaf_xml(node)]);
            }
            Role::Attribute => {
                let start = self.chunk.text.len() + 1;
                self.chunk.text.extend([" ", source.leaf_xml(node)]);
                self.record(Tag::new(Role::Attribute, flag, label), start, 0);
            }
            Role::Declaration => self.declaration(label),
            role @ (Role::Gap | Role::AttributeGap) => self.gap(role, tag.label()),
        }
    }

    /// Copies a subtree of any document.
    pub(crate) fn copy_subtree(&mut self, source: &Document, top: NodeId, labels: &mut Relabel) {
        self.copy_subtree_declaring(source, top, labels, &[]);
    }

    /// The same, with more namespace declarations, as prefix and URI, if `top` is an element.
    pub(crate) fn copy_subtree_declaring(
        &mut self,
        source: &Document,
        top: NodeId,
        labels: &mut Relabel,
        declarations: &[(&str, &str)],
    ) {
        let mut ends = Vec::new();
        for node in source.records(top, source.end(top)) {
            while ends.pop_if(|end| *end <= node).is_some() {
                self.close();
            }
            let label = labels.of(source, node, self);
            self.copy_record(source, node, label);
            if source.role(node) == Role::Element {
                ends.push(source.end(node));
                declarations
                    .iter()
                    .filter(|_| node == top)
                    .for_each(|(prefix, uri)| self.declare(prefix, uri));
            }
        }
        ends.iter().for_each(|_| self.close());
    }

    /// Whether the current chunk may end here without being wastefully small.
    pub(super) fn may_cut(&self) -> bool {
        self.chunk.len() == 0 || self.load() >= CHUNK_RECORDS / 4
    }

    /// Ends the current chunk, just before a child.
    pub(super) fn cut(&mut self) {
        self.end_start_tag();
        if self.chunk.len() == 0 {
            return;
        }
        for (n, open) in self.open[self.open_outside..].iter().enumerate() {
            self.chunk.links[open.node.index()].end = FAR | n as u16;
            self.chunk.opens.push(open.node.index() as u16);
        }
        self.open_outside = self.open.len();
        self.document
            .push_chunk(self.chunk.finish(), &mut self.unended);
    }

    /// Goes on with chunks of the document that this one is derived from.
    pub(super) fn share(&mut self, source: &Document, chunks: Range<usize>) {
        self.cut();
        let document = &mut self.document;
        self.shared.push(SharedChunks {
            old: chunks.clone(),
            new_start: document.pieces.len(),
        });
        document.push_chunks_of(source, chunks, &mut self.unended);
        let open = self.unended.iter().map(|&Unended { node, .. }| Open {
            node,
            label: document.label(node),
        });
        self.open = open.collect();
        self.open_outside = self.open.len();
    }

    pub(crate) fn finish(mut self) -> Document {
        while !self.open.is_empty() {
            self.close();
        }
        self.cut();
        self.document.index = self.document.index.map(|old| old.inherited(&self.shared));
        self.document.pieces.shrink_to_fit();
        self.document.runs.shrink_to_fit();
        self.document.open_ends.shrink_to_fit();
        self.document
    }

    fn load(&self) -> usize {
        self.chunk
            .len()
            .max(self.chunk.text.len() / BYTES_PER_RECORD)
    }

    fn end_start_tag(&mut self) {
        if std::mem::take(&mut self.in_start_tag) {
            self.chunk.text.push('>');
        }
    }

    fn before_child(&mut self) {
        self.end_start_tag();
        if self.load() >= self.limit {
            self.cut();
        }
    }

    /// The index of the last record, if it has this role and nothing has closed since.
    fn previous_sibling(&self, role: Role) -> Option<usize> {
        let last = self.chunk.len().checked_sub(1)?;
        let is_last = self.chunk.spans[last].stop as usize == self.chunk.text.len();
        (self.chunk.tags[last].role() == role && is_last).then_some(last)
    }

    fn leaf(&mut self, tag: Tag, parts: &[&str]) {
        // An element with only text stays in one chunk, where a value index can vouch for it.
        if self.in_start_tag && tag.role() == Role::Text {
            self.end_start_tag()
        } else {
            self.before_child()
        }
        let start = self.chunk.text.len();
        self.chunk.text.extend(parts.iter().copied());
        self.record(tag, start, 0);
    }

    /// Adds the record whose text runs from `start` to the end. `opened` is 1 where the record itself
    /// is on top of `open`.
    fn record(&mut self, tag: Tag, start: usize, opened: usize) {
        self.record_at(tag, start..self.chunk.text.len(), opened);
    }

    #[inline(always)]
    fn record_at(&mut self, tag: Tag, text: Range<usize>, opened: usize) {
        let chunk = &mut self.chunk;
        let parent_depth = self.open.len() - 1 - opened;
        let parent = if parent_depth >= self.open_outside {
            self.open[parent_depth].node.index() as u16
        } else {
            let level = chunk.closes.len() as u32;
            let last = chunk.len() as u16;
            let run = chunk.runs.pop_if(|run| run.level == level).unwrap_or(Run {
                level,
                first: last,
                last,
                width: 0,
            });
            chunk.runs.push(Run {
                last,
                width: run.width + tag.width(),
                ..run
            });
            FAR | (chunk.runs.len() - 1) as u16
        };
        chunk.tags.push(tag);
        chunk.links.push(Links {
            parent,
            end: chunk.tags.len() as u16,
        });
        chunk.spans.push(Span {
            start: text.start as u32,
            stop: text.end as u32,
        });
    }
}

/// Translates the labels of one other document into a builder's.
#[derive(Default)]
pub(crate) struct Relabel(Vec<Option<Label>>);

impl Relabel {
    pub(crate) fn of(&mut self, source: &Document, node: NodeId, into: &mut Builder) -> Label {
        let label = source.label(node);
        if source.role(node).is_gap() || source.names.agrees_on(&into.document.names, label) {
            return label;
        }
        if self.0.len() <= label as usize {
            self.0.resize(label as usize + 1, None);
        }
        *self.0[label as usize].get_or_insert_with(|| into.intern(source.names.get(label)))
    }
}
