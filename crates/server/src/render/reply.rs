//! A reply that is written a window at a time.

use std::collections::VecDeque;
use std::fmt;
use std::io::Write;
use std::ops::Range;

use minview_xpath::Nodes;

use super::escape::{write_escaped, write_string};
use super::node_lists::Sharing;
use crate::values;

/// The body of a reply, with its nodes still in their documents.
///
/// It is put together first, with `write!` and [`Self::nodes`], and then taken from the front with
/// [`Self::take`]. Between two windows it needs no thread and holds no copy of any node.
#[derive(Default)]
pub(crate) struct Reply {
    pieces: VecDeque<Piece>,
    /// The text after the last piece.
    tail: Vec<u8>,
    /// It comes last, so that it is dropped after the lists that it shares.
    sharing: Sharing,
}

/// How nodes are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// The XML of each as a JSON string.
    Json,
    /// The string value of each as a JSON string.
    Values,
    /// Each in an element `node`.
    Xml,
}

/// Appends about so many more bytes, and says whether that was all.
type Writer = Box<dyn FnMut(&mut Vec<u8>, usize) -> bool + Send>;

enum Piece {
    Text(Vec<u8>),
    Nodes(NodeCursor),
    Lazy(Writer),
}

struct NodeCursor {
    nodes: Nodes,
    form: Form,
    next: usize,
    /// The bytes of the next node's XML that have been written.
    done: usize,
}

/// Picks one window out of a text that can only be gone through from its start, in parts.
pub(crate) struct Clip {
    window: Range<usize>,
    /// The bytes that have gone by.
    offset: usize,
}

impl Clip {
    /// The bytes after the first `done`. In a very long text the window grows, which keeps the
    /// passes over it few.
    pub(crate) fn new(done: usize, room: usize) -> Self {
        Self {
            window: done..done.saturating_add(room.max(done / 256)),
            offset: 0,
        }
    }

    /// What the window has of the next part.
    #[inline]
    pub(crate) fn of<'p>(&mut self, part: &'p [u8]) -> &'p [u8] {
        let within = |at: usize| at.saturating_sub(self.offset).min(part.len());
        let inside = &part[within(self.window.start)..within(self.window.end)];
        self.offset += part.len();
        inside
    }

    /// Where the next window starts, unless the text has ended.
    pub(crate) fn rest(&self) -> Option<usize> {
        (self.offset > self.window.end).then_some(self.window.end)
    }
}

impl Reply {
    /// All that `build` puts together, for a text of about `size` bytes.
    pub(crate) fn whole(size: usize, build: impl FnOnce(&mut Self)) -> Vec<u8> {
        let mut reply = Self::default();
        build(&mut reply);
        let mut text = Vec::with_capacity(size + size / 8 + 128);
        reply.take_all(&mut text);
        text
    }

    /// Its end, to add text to.
    pub(crate) fn text(&mut self) -> &mut Vec<u8> {
        &mut self.tail
    }

    pub(crate) fn push(&mut self, text: &str) {
        self.tail.extend_from_slice(text.as_bytes());
    }

    /// For `write!`.
    pub(crate) fn write_fmt(&mut self, text: fmt::Arguments<'_>) {
        // Writing to a vector cannot fail.
        let _ = self.tail.write_fmt(text);
    }

    /// In JSON they have commas between them, and no brackets.
    pub(crate) fn nodes(&mut self, nodes: &Nodes, form: Form) {
        if !nodes.is_empty() {
            self.add(Piece::Nodes(NodeCursor {
                nodes: nodes.clone(),
                form,
                next: 0,
                done: 0,
            }));
        }
    }

    /// Text that `write` makes when its turn comes. Each call appends about as many bytes as it is
    /// told to, and says whether that was all.
    pub(crate) fn lazy(&mut self, write: impl FnMut(&mut Vec<u8>, usize) -> bool + Send + 'static) {
        self.add(Piece::Lazy(Box::new(write)));
    }

    fn add(&mut self, piece: Piece) {
        let text = Piece::Text(std::mem::take(&mut self.tail));
        self.pieces.extend([text, piece]);
    }

    /// Gives up its lists of nodes for equal ones that other replies in flight have.
    pub(super) fn share_lists(&mut self) {
        for piece in &mut self.pieces {
            if let Piece::Nodes(cursor) = piece
                && let Nodes::Stored(_, list) = &mut cursor.nodes
            {
                self.sharing.share(list);
            }
        }
    }

    /// Moves its front to `out`, until that has about `size` bytes. Says whether that was all.
    pub(crate) fn take(&mut self, out: &mut Vec<u8>, size: usize) -> bool {
        while let Some(piece) = self.pieces.front_mut() {
            if out.len() >= size {
                return false;
            }
            let room = size - out.len();
            let is_done = match piece {
                Piece::Text(text) => {
                    out.append(text);
                    true
                }
                Piece::Nodes(cursor) => cursor.write(out, size),
                Piece::Lazy(write) => write(out, room),
            };
            if is_done {
                self.pieces.pop_front();
            }
        }
        out.append(&mut self.tail);
        true
    }

    /// Moves all of it to `out`.
    pub(crate) fn take_all(mut self, out: &mut Vec<u8>) {
        self.take(out, usize::MAX);
    }
}

impl NodeCursor {
    /// Writes until `out` has about `size` bytes, and says whether no node is left.
    fn write(&mut self, out: &mut Vec<u8>, size: usize) -> bool {
        while self.next < self.nodes.len() && out.len() < size {
            if self.done == 0 && self.next > 0 && self.form != Form::Xml {
                out.push(b',');
            }
            match self.form {
                Form::Json => self.write_node(["\"", "\""], write_escaped, out, size),
                Form::Xml => {
                    let copy = |part: &[u8], out: &mut Vec<u8>| out.extend_from_slice(part);
                    self.write_node(["<node>", "</node>"], copy, out, size)
                }
                Form::Values => {
                    write_string(&values::of(&self.nodes, self.next), out);
                    self.next += 1;
                }
            }
        }
        self.next == self.nodes.len()
    }

    /// Writes as much of the next node as fits.
    #[inline]
    fn write_node(
        &mut self,
        [before, after]: [&str; 2],
        write: impl Fn(&[u8], &mut Vec<u8>),
        out: &mut Vec<u8>,
        size: usize,
    ) {
        let mut clip = Clip::new(self.done, size.saturating_sub(out.len()).max(1));
        if self.done == 0 {
            out.extend_from_slice(before.as_bytes());
        }
        self.nodes
            .write_xml(self.next, |part| write(clip.of(part.as_bytes()), out));
        self.done = clip.rest().unwrap_or(0);
        if self.done == 0 {
            out.extend_from_slice(after.as_bytes());
            self.next += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use minview_xml::Document;
    use minview_xpath::{Answer, evaluate};

    use super::*;

    #[test]
    fn windows_of_any_size_add_up_to_the_whole() {
        let xml = "<r xmlns:p='u'><a k='\"é'>one\n<p:b/></a><a/>𝄞</r>";
        let document = Arc::new(Document::parse(xml).unwrap());
        let value = evaluate(&"//node() | //@*".parse().unwrap(), &document);
        let answers = [Answer::new(value, &document), Answer::Number(1.0)];
        for form in [Form::Json, Form::Values, Form::Xml] {
            let reply = || {
                let mut reply = Reply::default();
                crate::render::results(Default::default(), &answers, form, &mut reply);
                reply
            };
            let mut whole = Vec::new();
            reply().take_all(&mut whole);
            for size in 1..40 {
                let mut reply = reply();
                let mut joined = Vec::new();
                let mut window = Vec::new();
                while !reply.take(&mut window, size) {
                    joined.append(&mut window);
                }
                joined.append(&mut window);
                assert_eq!(joined, whole, "{form:?} by {size}");
            }
        }
    }
}
