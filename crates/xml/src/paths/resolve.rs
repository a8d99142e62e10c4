//! From the nodes of a document to their paths, and back.

use super::{Entry, PathSet, PathWriter, Position};
use crate::store::{Document, NodeId, Role};

impl Document {
    /// The paths of `nodes`, which are in document order.
    pub fn paths(&self, nodes: &[NodeId]) -> PathSet {
        let mut out = PathWriter::default();
        out.push(Entry { depth: 0, position: Position::ROOT, selected: nodes.first() == Some(&NodeId::ROOT) });
        let mut open = vec![Members::of(self, NodeId::ROOT)];
        let mut way = Vec::new();
        for &node in nodes {
            while open.pop_if(|members| members.end <= node).is_some() {}
            let known = open.last().map(|members| members.parent);
            way.extend([node].into_iter().chain(self.ancestors(node)).take_while(|&step| Some(step) != known));
            while let (Some(step), Some(members)) = (way.pop(), open.last_mut()) {
                let position = match step.namespace_index() {
                    Some(index) => Some(Position::namespace(index as u32)),
                    None => members.find(|&(_, member)| member == step).map(|(position, _)| position),
                };
                let position = position.unwrap_or(Position::ROOT);
                out.push(Entry { depth: open.len() as u32, position, selected: step == node });
                open.push(Members::of(self, step));
            }
        }
        out.finish()
    }

    /// The nodes that `paths` name, or `None` if this document lacks one.
    pub fn resolve(&self, paths: &PathSet) -> Option<Vec<NodeId>> {
        self.locate(paths).filter(|(entry, _)| entry.selected).map(|(_, node)| node).collect()
    }

    /// Those of the nodes that `paths` name which this document has.
    pub fn resolve_held(&self, paths: &PathSet) -> Vec<NodeId> {
        self.locate(paths).filter(|(entry, _)| entry.selected).filter_map(|(_, node)| node).collect()
    }

    /// Each entry of `paths` with its node.
    pub(crate) fn locate(&self, paths: &PathSet) -> impl Iterator<Item = (Entry, Option<NodeId>)> {
        let mut open: Vec<Option<Members<'_>>> = Vec::new();
        paths.entries.iter().map(move |&entry| {
            open.truncate(entry.depth as usize);
            let node = match open.last_mut() {
                None => Some(NodeId::ROOT),
                Some(members) => members.as_mut().and_then(|members| members.seek(entry.position)),
            };
            open.push(node.map(|node| Members::of(self, node)));
            (entry, node)
        })
    }
}

/// The attributes and children of one node, with their positions.
#[derive(Clone)]
pub(crate) struct Members<'a> {
    document: &'a Document,
    parent: NodeId,
    next: NodeId,
    end: NodeId,
    attributes: u32,
    children: u32,
}

impl<'a> Members<'a> {
    pub(crate) fn of(document: &'a Document, parent: NodeId) -> Self {
        Self { document, parent, next: document.next(parent), end: document.end(parent), attributes: 0, children: 0 }
    }

    /// Moves on to `wanted`, and no further.
    fn seek(&mut self, wanted: Position) -> Option<NodeId> {
        if wanted.is_namespace() {
            return self.document.namespace_nodes(self.parent).nth(wanted.rank() as usize);
        }
        loop {
            let before = self.clone();
            let (position, node) = self.next()?;
            if position > wanted {
                *self = before;
            }
            if position >= wanted {
                return (position == wanted).then_some(node);
            }
        }
    }
}

impl Iterator for Members<'_> {
    type Item = (Position, NodeId);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        while self.next < self.end {
            let node = self.next;
            self.next = self.document.end(node);
            match self.document.role(node) {
                Role::Root | Role::Declaration => {}
                Role::AttributeGap => self.attributes += self.document.label(node),
                Role::Gap => self.children += self.document.label(node),
                Role::Text => return Some((Position::text(self.children), node)),
                Role::Attribute => {
                    self.attributes += 1;
                    return Some((Position::attribute(self.attributes - 1), node));
                }
                Role::Element | Role::Comment | Role::Instruction => {
                    self.children += 1;
                    return Some((Position::child(self.children - 1), node));
                }
            }
        }
        None
    }
}
