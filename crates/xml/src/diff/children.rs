//! The children of one node, as a list of *rows*.
//!
//! A row is a child that is not text, with the text just before it. The last row has only the text
//! after all others. Rows come and go whole, so no change ever makes two texts touch and merge.

use std::ops::Range;

use ahash::AHashMap;

use crate::names::Label;
use crate::store::{Document, NodeId, Role};

pub(super) struct Rows<'a> {
    pub(super) document: &'a Document,
    pub(super) parent: NodeId,
    /// Those that are not text.
    pub(super) children: Vec<NodeId>,
}

impl<'a> Rows<'a> {
    pub(super) fn of(document: &'a Document, parent: NodeId) -> Self {
        let children = document
            .children(parent)
            .filter(|&child| document.role(child) != Role::Text);
        Self {
            document,
            parent,
            children: children.collect(),
        }
    }

    /// The index of the last row, which has no child.
    pub(super) fn last(&self) -> usize {
        self.children.len()
    }

    pub(super) fn text(&self, row: usize) -> Option<NodeId> {
        let document = self.document;
        let node = match row.checked_sub(1) {
            Some(before) => document.end(self.children[before]),
            None => document.children(self.parent).next()?,
        };
        (node < document.end(self.parent) && document.role(node) == Role::Text).then_some(node)
    }

    pub(super) fn nodes(&self, rows: Range<usize>) -> impl Iterator<Item = NodeId> {
        rows.flat_map(|row| {
            self.text(row)
                .into_iter()
                .chain(self.children.get(row).copied())
        })
    }

    pub(super) fn xml(&self, row: usize) -> impl Iterator<Item = &str> {
        self.nodes(row..row + 1)
            .flat_map(|node| self.document.stored(node))
    }
}

/// The way to a node, for a program and for a person.
#[derive(Clone, Default)]
pub(super) struct Address {
    pub(super) target: String,
    pub(super) label: String,
}

impl Address {
    pub(super) fn then(&self, target: &str, label: &str) -> Self {
        Self {
            target: format!("{}/{target}", self.target),
            label: format!("{}/{label}", self.label),
        }
    }
}

/// Counts children from the first on, to give them their positions. Asking in order takes one pass
/// in all.
#[derive(Default)]
pub(super) struct Counter {
    /// The last child counted.
    reached: Option<NodeId>,
    pub(super) nodes: usize,
    elements: usize,
    alike: AHashMap<(u8, Label), usize>,
}

impl Counter {
    /// `node` must not lie before one that was asked for earlier.
    pub(super) fn address(&mut self, rows: &Rows<'_>, parent: &Address, node: NodeId) -> Address {
        let document = rows.document;
        let sort = |node| (document.role(node) as u8, document.label(node));
        while self.reached < Some(node) {
            let first = || document.children(rows.parent).next();
            let Some(next) = self
                .reached
                .map(|reached| document.end(reached))
                .or_else(first)
            else {
                break;
            };
            self.nodes += 1;
            self.elements += usize::from(document.role(next) == Role::Element);
            *self.alike.entry(sort(next)).or_default() += 1;
            self.reached = Some(next);
        }
        let rank = self.alike.get(&sort(node)).copied().unwrap_or_default();
        let name = document.name(node);
        let step = match document.role(node) {
            Role::Element if rows.parent == NodeId::ROOT => name.qualified().into(),
            Role::Element => format!("{}[{rank}]", name.qualified()),
            Role::Text => format!("text()[{rank}]"),
            Role::Comment => format!("comment()[{rank}]"),
            _ => format!("processing-instruction('{}')[{rank}]", name.qualified()),
        };
        match name.uri() {
            "" => parent.then(&step, &step),
            _ => parent.then(&format!("*[{}]", self.elements), &step),
        }
    }
}

/// Whether two texts that come in parts are equal. Either way it says about how many bytes it has
/// read.
pub(super) fn equal_bytes<'a>(
    ours: impl Iterator<Item = &'a str>,
    theirs: impl Iterator<Item = &'a str>,
) -> Result<usize, usize> {
    let mut theirs = theirs.map(str::as_bytes).filter(|part| !part.is_empty());
    let mut other: &[u8] = &[];
    let mut read = 0;
    for mut part in ours.map(str::as_bytes) {
        while !part.is_empty() {
            if other.is_empty() {
                other = theirs.next().ok_or(read)?;
            }
            let length = part.len().min(other.len());
            // Versions share most of their chunks.
            if part.as_ptr() != other.as_ptr() {
                read += length;
                if part[..length] != other[..length] {
                    return Err(read);
                }
            }
            part = &part[length..];
            other = &other[length..];
        }
    }
    if other.is_empty() && theirs.next().is_none() {
        Ok(read)
    } else {
        Err(read)
    }
}
