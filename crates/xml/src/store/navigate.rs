//! Moving between nodes. Every iterator here goes in document order unless its name says otherwise.

use std::iter::successors;

use super::chunk::{FAR, Flag, Role, Tag};
use super::tables::End;
use super::{Document, Kind, NodeId};
use crate::names::{Labels, NameFilter, XML_NAMESPACE};

impl Document {
    /// The parent, which for an attribute or a namespace node is its element.
    #[inline]
    pub fn parent(&self, node: NodeId) -> Option<NodeId> {
        if node.namespace_index().is_some() {
            return Some(node.without_namespace());
        }
        let piece = &self.pieces[node.chunk()];
        let link = piece.chunk.links[node.index()].parent;
        if link & FAR != 0 {
            Some(self.runs[piece.first_run as usize + usize::from(link & !FAR)].parent)
        } else {
            (node != NodeId::ROOT).then(|| NodeId::new(node.chunk(), link.into()))
        }
    }

    /// The parent, its parent, and so on up to the root.
    pub fn ancestors(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        successors(self.parent(node), |&node| self.parent(node))
    }

    /// A bound that is above `node` and all inside it, and at most the node that follows them.
    #[inline]
    pub fn end(&self, node: NodeId) -> NodeId {
        if node.namespace_index().is_some() {
            return NodeId(node.0 + 1);
        }
        let link = self.pieces[node.chunk()].chunk.links[node.index()].end;
        if link & FAR == 0 {
            self.normalised(node.chunk(), link.into())
        } else {
            let end = self.far_end(node, link);
            self.normalised(end.chunk as usize, end.mark.next.into())
        }
    }

    /// Whether `node` is `top` or lies inside it.
    pub fn contains(&self, top: NodeId, node: NodeId) -> bool {
        top <= node && node < self.end(top)
    }

    /// The element that holds all others.
    pub fn root_element(&self) -> Option<NodeId> {
        self.children(NodeId::ROOT)
            .find(|&child| self.role(child) == Role::Element)
    }

    /// The children.
    #[inline]
    pub fn children(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        self.members(node)
            .filter(|&member| self.role(member).is_child())
    }

    /// Whether `found` holds for a child element that passes `filter`. It is the evaluator's
    /// innermost loop.
    #[inline]
    pub fn any_child_named(
        &self,
        node: NodeId,
        filter: &NameFilter,
        mut found: impl FnMut(NodeId) -> bool,
    ) -> bool {
        let chunk = &*self.pieces[node.chunk()].chunk;
        let end = chunk.links[node.index()].end;
        let is_wanted = |tag: Tag| filter.passes(tag.label()) && tag.role() == Role::Element;
        if end & FAR != 0 || node.namespace_index().is_some() {
            return self
                .members(node)
                .any(|child| is_wanted(self.tag(child)) && found(child));
        }
        let mut at = node.index() + 1;
        while at < usize::from(end) {
            if is_wanted(chunk.tags[at]) && found(NodeId::new(node.chunk(), at)) {
                return true;
            }
            at = chunk.links[at].end.into();
        }
        false
    }

    /// The attributes, without namespace declarations.
    #[inline]
    pub fn attributes(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        self.start_tag(node)
            .filter(|&member| self.role(member) == Role::Attribute)
    }

    /// The namespace nodes of an element.
    pub fn namespace_nodes(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let count = if self.kind(node) == Kind::Element {
            self.namespaces(node).len()
        } else {
            0
        };
        (0..count).map(move |index| node.with_namespace(index))
    }

    /// The prefix and URI that a namespace node stands for.
    pub fn namespace(&self, node: NodeId) -> Option<(&str, &str)> {
        let index = node.namespace_index()?;
        self.namespaces(node.without_namespace())
            .get(index)
            .copied()
    }

    /// Prefix and URI of each namespace in scope at an element, `xml` among them, sorted by prefix.
    pub fn namespaces(&self, element: NodeId) -> Vec<(&str, &str)> {
        let mut scope = vec![("xml", XML_NAMESPACE)];
        if self.declares_namespaces {
            scope.extend(
                [element]
                    .into_iter()
                    .chain(self.ancestors(element))
                    .flat_map(|e| self.declarations(e)),
            );
            // The sort is stable, so the innermost declaration of each prefix is the one kept.
            scope.sort_by_key(|(prefix, _)| *prefix);
            scope.dedup_by_key(|(prefix, _)| *prefix);
            scope.retain(|(_, uri)| !uri.is_empty());
        }
        scope
    }

    /// The namespace that `prefix` stands for at a node, if any.
    pub(crate) fn bound_uri(&self, node: NodeId, prefix: &str) -> Option<&str> {
        self.namespaces(node)
            .into_iter()
            .find_map(|(bound, uri)| (bound == prefix).then_some(uri))
    }

    /// Prefix and URI of each namespace declaration on this very element.
    pub fn declarations(&self, element: NodeId) -> impl Iterator<Item = (&str, &str)> {
        let declarations = self
            .start_tag(element)
            .take_while(|&member| self.role(member) == Role::Declaration);
        declarations
            .map(|declaration| self.name(declaration))
            .map(|name| (name.qualified(), name.uri()))
    }

    /// The later children of the same parent.
    pub fn following_siblings(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let parent = self.parent(node).filter(|_| self.is_child(node));
        let (from, to) = parent.map_or((node, node), |parent| (self.end(node), self.end(parent)));
        self.siblings(from, to)
            .filter(|&sibling| self.role(sibling).is_child())
    }

    /// The earlier children of the same parent, nearest first.
    pub fn preceding_siblings(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let parent = self.parent(node).filter(|_| self.is_child(node));
        let previous = move |&node: &NodeId| {
            let before = self
                .previous(node)
                .filter(|&before| parent.is_some_and(|parent| before != parent))?;
            [before]
                .into_iter()
                .chain(self.ancestors(before))
                .find(|&node| self.parent(node) == parent)
        };
        successors(previous(&node), previous).filter(|&sibling| self.role(sibling).is_child())
    }

    /// The last child.
    pub fn last_child(&self, node: NodeId) -> Option<NodeId> {
        let last = self.previous(self.end(node)).filter(|&last| last > node)?;
        [last]
            .into_iter()
            .chain(self.ancestors(last))
            .find(|&up| self.parent(up) == Some(node))
            .filter(|&child| self.is_child(child))
    }

    /// The elements, text, comments and processing instructions from `from` up to `to`.
    pub fn range(&self, from: NodeId, to: NodeId) -> impl DoubleEndedIterator<Item = NodeId> {
        self.scan(from, to, |tag| tag.role().is_child())
    }

    /// The elements from `from` up to `to` that pass `filter`.
    pub fn elements_in(
        &self,
        from: NodeId,
        to: NodeId,
        filter: &NameFilter,
    ) -> impl DoubleEndedIterator<Item = NodeId> {
        let (one, several, to) = match &filter.0 {
            Labels::None => (0, None, from),
            Labels::One(label) => (*label, None, to),
            Labels::Several(wanted) => (0, Some(wanted), to),
        };
        let one = Tag::new(Role::Element, Flag(false), one);
        self.scan(from, to, move |tag| match several {
            None => tag.unflagged() == one,
            Some(wanted) => {
                tag.role() == Role::Element && wanted.get(tag.label() as usize) == Some(&true)
            }
        })
    }

    /// Every record from `from` up to `to`.
    pub(crate) fn records(&self, from: NodeId, to: NodeId) -> impl Iterator<Item = NodeId> {
        self.scan(from, to, |_| true)
    }

    #[inline]
    pub(super) fn scan(
        &self,
        from: NodeId,
        to: NodeId,
        wanted: impl Fn(Tag) -> bool + Copy,
    ) -> impl DoubleEndedIterator<Item = NodeId> {
        // A bound may be a namespace node, which comes after its element's record.
        let index = |bound: NodeId| bound.index() + usize::from(bound.namespace_index().is_some());
        (from.chunk()..self.pieces.len().min(to.chunk() + 1)).flat_map(move |chunk| {
            let tags = &self.pieces[chunk].chunk.tags;
            let first = if chunk == from.chunk() {
                index(from)
            } else {
                0
            };
            let last = if chunk == to.chunk() {
                index(to)
            } else {
                tags.len()
            };
            let found = tags
                .get(first..last)
                .unwrap_or_default()
                .iter()
                .enumerate()
                .filter(move |(_, tag)| wanted(**tag));
            found.map(move |(offset, _)| NodeId::new(chunk, first + offset))
        })
    }

    /// The records whose parent is `node`.
    #[inline]
    pub(crate) fn members(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let end = self.end(node);
        self.siblings(
            if node.namespace_index().is_some() {
                end
            } else {
                self.next(node)
            },
            end,
        )
    }

    #[inline]
    fn start_tag(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let tags = &self.pieces[node.chunk()].chunk.tags;
        let first = if self.kind(node) == Kind::Element {
            node.index() + 1
        } else {
            tags.len()
        };
        let indexes = (first..tags.len()).take_while(|&index| tags[index].role().is_in_start_tag());
        indexes.map(move |index| NodeId::new(node.chunk(), index))
    }

    #[inline]
    fn siblings(&self, from: NodeId, to: NodeId) -> impl Iterator<Item = NodeId> {
        successors((from < to).then_some(from), move |&node| {
            Some(self.end(node)).filter(|&next| next < to)
        })
    }

    fn is_child(&self, node: NodeId) -> bool {
        node.namespace_index().is_none() && self.role(node).is_child()
    }

    #[inline]
    pub(crate) fn next(&self, node: NodeId) -> NodeId {
        self.normalised(node.chunk(), node.index() + 1)
    }

    fn previous(&self, node: NodeId) -> Option<NodeId> {
        match node.index().checked_sub(1) {
            Some(index) => Some(NodeId::new(node.chunk(), index)),
            None => node
                .chunk()
                .checked_sub(1)
                .map(|chunk| NodeId::new(chunk, self.pieces[chunk].chunk.len() - 1)),
        }
    }

    #[inline]
    fn normalised(&self, chunk: usize, index: usize) -> NodeId {
        if index < self.pieces[chunk].chunk.len() {
            NodeId::new(chunk, index)
        } else {
            NodeId::new(chunk + 1, 0)
        }
    }

    pub(super) fn far_end(&self, node: NodeId, link: u16) -> End {
        self.open_ends[self.pieces[node.chunk()].first_open_end as usize + usize::from(link & !FAR)]
    }
}
