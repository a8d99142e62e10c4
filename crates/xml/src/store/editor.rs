//! Makes a changed copy of a document in one pass, sharing every chunk that the changes do not
//! touch.
//!
//! The caller walks down and along by [`Position`]. What it passes over is copied later and in
//! bulk, when something is next written or dropped.

use std::ops::Range;

use super::{Builder, Document, Flag, NodeId, Role};
use crate::names::{Label, Name};
use crate::paths::Position;

pub(crate) struct Editor<'a> {
    source: &'a Document,
    out: Builder,
    /// The first record of `source` that is neither copied nor dropped.
    copied: NodeId,
    /// The source's nodes that are open in `out`.
    open: Vec<Open>,
    /// The node being edited, under its ancestors.
    frames: Vec<Frame>,
    has_written: bool,
    renames: bool,
}

struct Open {
    node: NodeId,
    renamed: bool,
}

struct Frame {
    /// `None` for an element that the edit adds.
    node: Option<NodeId>,
    /// The first member that the walk has not passed, and the end of the members.
    next: NodeId,
    end: NodeId,
    /// How many attributes, or later children other than text, the walk has passed.
    passed: u32,
    among_attributes: bool,
    /// What is left of a gap that the walk is inside.
    gap_left: u32,
}

impl Frame {
    fn gap_role(&self) -> Role {
        if self.among_attributes {
            Role::AttributeGap
        } else {
            Role::Gap
        }
    }
}

impl<'a> Editor<'a> {
    /// Starts inside the root.
    pub(crate) fn new(source: &'a Document) -> Self {
        let mut editor = Self {
            source,
            out: Builder::derived_from(source),
            copied: source.next(NodeId::ROOT),
            open: vec![Open {
                node: NodeId::ROOT,
                renamed: false,
            }],
            frames: Vec::new(),
            has_written: false,
            renames: false,
        };
        editor.push_frame(Some(NodeId::ROOT));
        editor
    }

    /// Moves on to just before `position`, and returns the node that is there, if the source holds
    /// it.
    pub(crate) fn seek(&mut self, position: Position) -> Option<NodeId> {
        if !position.is_attribute() && self.frame().among_attributes {
            self.pass_attributes();
        }
        let source = self.source;
        let wanted = position.rank();
        loop {
            let missing = wanted.saturating_sub(self.frame().passed);
            if self.frame().gap_left > 0 {
                let part = missing.min(self.frame().gap_left);
                self.write_gap(part);
                self.frame().gap_left -= part;
                if self.frame().gap_left > 0 {
                    return None;
                }
                continue;
            }
            let Some(node) = self.peek() else {
                self.write_gap(missing);
                return None;
            };
            if let Some((width, next)) = source.pass_runs(node, |width, _| width < missing) {
                self.frame().passed += width;
                self.frame().next = next;
                continue;
            }
            match source.role(node) {
                Role::Declaration => self.pass(node, 0),
                Role::Text if missing == 0 && position.is_text() => return Some(node),
                Role::Text => self.pass(node, 0),
                role if role.is_gap() && source.label(node) <= missing => {
                    self.pass(node, source.label(node))
                }
                role if role.is_gap() => {
                    self.drop_record(node);
                    self.frame().gap_left = source.label(node);
                }
                _ if missing > 0 => self.pass(node, 1),
                _ => return (!position.is_text()).then_some(node),
            }
        }
    }

    /// Drops what stands at the position last sought, be it a node or part of a gap.
    pub(crate) fn remove(&mut self, position: Position, found: Option<NodeId>) {
        if let Some(node) = found {
            self.drop_record(node);
        }
        if !position.is_text() {
            let frame = self.frame();
            frame.passed += 1;
            frame.gap_left = frame.gap_left.saturating_sub(1);
        }
    }

    /// Moves past what stands at the position last sought.
    pub(crate) fn step_over(&mut self, position: Position, found: Option<NodeId>) {
        match found {
            Some(node) => self.pass(node, u32::from(!position.is_text())),
            None if position.is_text() => {}
            None => {
                self.write_gap(1);
                self.frame().gap_left = self.frame().gap_left.saturating_sub(1);
            }
        }
    }

    /// Drops all children of the element that the walk is in. It must have passed none.
    pub(crate) fn remove_children(&mut self) {
        self.pass_attributes();
        self.write();
        let end = self.frame().end;
        self.frame().next = end;
        self.copied = end;
    }

    /// The builder, ready to write at the walk's place.
    pub(crate) fn write(&mut self) -> &mut Builder {
        self.has_written = true;
        let Frame { node, next, .. } = *self.frame();
        if let Some(parent) = node {
            self.copy_until(next);
            self.close_up_to(parent);
        }
        &mut self.out
    }

    /// Moves into the element just found.
    pub(crate) fn enter(&mut self, element: NodeId) {
        self.pass(element, 1);
        self.push_frame(Some(element));
    }

    /// Moves into the element just found, and gives it this name and perhaps a declaration, as
    /// prefix and URI.
    pub(crate) fn enter_as(
        &mut self,
        element: NodeId,
        name: &Name,
        declaration: Option<(&str, &str)>,
    ) {
        let source = self.source;
        let out = self.write();
        let label = out.intern(name);
        out.open(label, Flag(!source.is_whole(element)));
        let kept = source
            .declarations(element)
            .filter(|(own, _)| declaration.is_none_or(|(prefix, _)| prefix != *own));
        kept.chain(declaration)
            .for_each(|(prefix, uri)| out.declare(prefix, uri));
        self.copied = source
            .declarations(element)
            .fold(source.next(element), |record, _| source.next(record));
        let renamed = name != source.name(element);
        self.renames |= renamed;
        self.open.push(Open {
            node: element,
            renamed,
        });
        self.enter(element);
    }

    /// Adds an empty shell at the position last sought, where the source holds nothing, and moves
    /// into it.
    pub(crate) fn enter_new(&mut self, position: Position, label: Label) {
        self.remove(position, None);
        self.write().open(label, Flag(true));
        self.push_frame(None);
    }

    /// Moves out to just after the element last entered.
    pub(crate) fn leave(&mut self) {
        self.finish_gap();
        if self.frames.pop().is_some_and(|frame| frame.node.is_none()) {
            self.out.close();
        }
    }

    /// How many elements the walk is inside.
    pub(crate) fn depth(&self) -> usize {
        self.frames.len() - 1
    }

    pub(crate) fn finish(mut self) -> Document {
        while !self.frames.is_empty() {
            self.leave();
        }
        if !self.has_written {
            return self.source.clone();
        }
        self.copy_until(self.source.end(NodeId::ROOT));
        self.out.finish()
    }

    fn frame(&mut self) -> &mut Frame {
        let top = self.frames.len() - 1;
        &mut self.frames[top]
    }

    fn push_frame(&mut self, node: Option<NodeId>) {
        let (next, end) = node.map_or((NodeId::ROOT, NodeId::ROOT), |n| {
            (self.source.next(n), self.source.end(n))
        });
        self.frames.push(Frame {
            node,
            next,
            end,
            passed: 0,
            among_attributes: true,
            gap_left: 0,
        });
    }

    /// The next member, if it is of the sort that the walk is among.
    fn peek(&mut self) -> Option<NodeId> {
        let Frame {
            next,
            end,
            among_attributes,
            ..
        } = *self.frame();
        (next < end && self.source.role(next).is_in_start_tag() == among_attributes).then_some(next)
    }

    fn pass(&mut self, node: NodeId, width: u32) {
        let next = self.source.end(node);
        let frame = self.frame();
        frame.next = next;
        frame.passed += width;
    }

    fn pass_attributes(&mut self) {
        self.finish_gap();
        while let Some(node) = self.peek() {
            self.pass(node, 0);
        }
        let frame = self.frame();
        frame.among_attributes = false;
        frame.passed = 0;
    }

    fn drop_record(&mut self, node: NodeId) {
        self.write();
        self.pass(node, 0);
        self.copied = self.source.end(node);
    }

    fn write_gap(&mut self, width: u32) {
        if width > 0 {
            let role = self.frame().gap_role();
            self.write().gap(role, width);
            self.frame().passed += width;
        }
    }

    fn finish_gap(&mut self) {
        let rest = std::mem::take(&mut self.frame().gap_left);
        self.write_gap(rest);
    }

    fn close_up_to(&mut self, parent: NodeId) {
        while self.open.pop_if(|open| open.node != parent).is_some() {
            self.out.close();
        }
    }

    fn copy_until(&mut self, until: NodeId) {
        let source = self.source;
        let first = self.copied;
        while self.copied < until {
            let node = self.copied;
            self.close_up_to(source.parent(node).unwrap_or(NodeId::ROOT));
            if node.index() == 0 && node > first && self.out.may_cut() {
                // A chunk's text depends on the records on both sides of it, so these must be
                // plain copies too.
                let last = until.chunk() - usize::from(until.index() == 0);
                if node.chunk() < last && self.may_share() {
                    self.share(node.chunk()..last);
                    continue;
                }
                self.out.cut();
            }
            self.out.copy_record(source, node, source.label(node));
            if source.role(node) == Role::Element {
                self.open.push(Open {
                    node,
                    renamed: false,
                });
            }
            self.copied = source.next(node);
        }
    }

    /// Under a renamed element, end tags and the paths that the summary knows would have the old
    /// name.
    fn may_share(&self) -> bool {
        !(self.renames && self.open.iter().any(|open| open.renamed))
    }

    fn share(&mut self, chunks: Range<usize>) {
        let open = self.source.open_at(chunks.end).into_iter();
        self.open = open
            .map(|node| Open {
                node,
                renamed: false,
            })
            .collect();
        self.copied = NodeId::new(chunks.end, 0);
        self.out.share(self.source, chunks);
    }
}
