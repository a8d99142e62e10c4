//! From the nodes of a document to their paths, and back.

use super::{PathNode, PathSet, PathWriter, Position};
use crate::store::{Document, Kind, NodeId, Role};

impl Document {
    /// The paths of `nodes`, which are in document order.
    pub fn paths(&self, nodes: &[NodeId]) -> PathSet {
        let mut out = PathWriter::default();
        out.push(PathNode {
            depth: 0,
            position: Position::ROOT,
            selected: nodes.first() == Some(&NodeId::ROOT),
        });
        let mut open = vec![Members::of(self, NodeId::ROOT)];
        let mut way = Vec::new();
        for &node in nodes {
            while open.pop_if(|members| members.end <= node).is_some() {}
            let known = open.last().map(|members| members.parent);
            way.extend(
                [node]
                    .into_iter()
                    .chain(self.ancestors(node))
                    .take_while(|&step| Some(step) != known),
            );
            while let (Some(step), Some(members)) = (way.pop(), open.last_mut()) {
                let position = match step.namespace_index() {
                    Some(index) => Some(Position::namespace(index as u32)),
                    None => members.position_of(step),
                };
                let position = position.unwrap_or(Position::ROOT);
                out.push(PathNode {
                    depth: open.len() as u32,
                    position,
                    selected: step == node,
                });
                open.push(Members::of(self, step));
            }
        }
        out.finish()
    }

    /// The paths of one position under each of `parents`, whether or not a node is there.
    pub(crate) fn paths_to(
        &self,
        parents: &[NodeId],
        position: impl Fn(NodeId) -> Position,
    ) -> PathSet {
        let mut out = PathWriter::default();
        let mut positions = parents.iter().map(|&parent| position(parent));
        // Entries that wait until the walk has passed all before them.
        let mut waiting: Vec<PathNode> = Vec::new();
        for entry in self.paths(parents).entries() {
            let is_earlier = |w: &mut PathNode| {
                w.depth > entry.depth || w.depth == entry.depth && w.position < entry.position
            };
            std::iter::from_fn(|| waiting.pop_if(is_earlier)).for_each(|site| out.push(site));
            out.push(PathNode {
                selected: false,
                ..entry
            });
            let position = entry.selected.then(|| positions.next()).flatten();
            waiting.extend(position.map(|position| PathNode {
                depth: entry.depth + 1,
                position,
                selected: true,
            }));
        }
        waiting.into_iter().rev().for_each(|site| out.push(site));
        out.finish()
    }

    /// An XPath to `node`, for messages.
    pub fn describe(&self, node: NodeId) -> String {
        let step = |node: NodeId| {
            let kind = self.kind(node);
            let name = self.name(node).qualified();
            let like = self
                .preceding_siblings(node)
                .filter(|&s| self.kind(s) == kind && self.name(s).qualified() == name);
            let rank = like.count() + 1;
            match kind {
                Kind::Root => String::new(),
                Kind::Element if self.parent(node) == Some(NodeId::ROOT) => format!("/{name}"),
                Kind::Element => format!("/{name}[{rank}]"),
                Kind::Attribute => format!("/@{name}"),
                Kind::Namespace => format!(
                    "/namespace::{}",
                    self.namespace(node).map_or("", |(prefix, _)| prefix)
                ),
                Kind::Text => format!("/text()[{rank}]"),
                Kind::Comment => format!("/comment()[{rank}]"),
                Kind::Instruction => format!("/processing-instruction('{name}')[{rank}]"),
            }
        };
        let steps: Vec<String> = [node]
            .into_iter()
            .chain(self.ancestors(node))
            .map(step)
            .collect();
        if node == NodeId::ROOT {
            "/".into()
        } else {
            steps.into_iter().rev().collect()
        }
    }

    /// The nodes that `paths` name, or `None` if this document lacks one.
    pub fn resolve(&self, paths: &PathSet) -> Option<Vec<NodeId>> {
        self.locate(paths)
            .filter(|(entry, _)| entry.selected)
            .map(|(_, node)| node)
            .collect()
    }

    /// The tree of `paths` in document order: each node's depth, whether it is in the set, and the
    /// node if it is here.
    pub fn walk<'a>(
        &'a self,
        paths: &'a PathSet,
    ) -> impl Iterator<Item = (usize, bool, Option<NodeId>)> {
        self.locate(paths)
            .map(|(entry, node)| (entry.depth as usize, entry.selected, node))
    }

    /// Those of the nodes that `paths` name which this document has.
    pub fn resolve_held(&self, paths: &PathSet) -> Vec<NodeId> {
        self.locate(paths)
            .filter(|(entry, _)| entry.selected)
            .filter_map(|(_, node)| node)
            .collect()
    }

    /// For each path that leads to a parent here: that parent, and its first child at the position
    /// or after it.
    pub fn places(&self, paths: &PathSet) -> Vec<(NodeId, Option<NodeId>)> {
        let mut open = Vec::<Option<Members<'_>>>::new();
        let mut places = Vec::new();
        for entry in paths.entries() {
            open.truncate(entry.depth as usize);
            let node = open.last_mut().map_or(Some(NodeId::ROOT), |members| {
                let members = members.as_mut()?;
                let node = members.seek(entry.position);
                let next = || {
                    members
                        .clone()
                        .map(|(_, member)| member)
                        .find(|&member| self.role(member).is_child())
                };
                if entry.selected && !entry.position.is_attribute() {
                    places.push((members.parent, node.or_else(next)));
                }
                node
            });
            open.push(node.map(|node| Members::of(self, node)));
        }
        places
    }

    /// Each entry of `paths` with its node.
    pub(crate) fn locate(
        &self,
        paths: &PathSet,
    ) -> impl Iterator<Item = (PathNode, Option<NodeId>)> {
        let mut open: Vec<Option<Members<'_>>> = Vec::new();
        paths.entries.iter().map(move |&entry| {
            open.truncate(entry.depth as usize);
            let node = match open.last_mut() {
                None => Some(NodeId::ROOT),
                Some(members) => members
                    .as_mut()
                    .and_then(|members| members.seek(entry.position)),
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
        Self {
            document,
            parent,
            next: document.next(parent),
            end: document.end(parent),
            attributes: 0,
            children: 0,
        }
    }

    /// The position of the text after all other children.
    pub(crate) fn last_text(mut self) -> Position {
        self.skip_runs(|_, _| true);
        while self.next().is_some() {
            self.skip_runs(|_, _| true);
        }
        Position::text(self.children)
    }

    fn position_of(&mut self, wanted: NodeId) -> Option<Position> {
        loop {
            self.skip_runs(|_, next| next <= wanted);
            let (position, member) = self.next()?;
            if member == wanted {
                return Some(position);
            }
        }
    }

    /// Passes the children in whole chunks, while `may_reach` allows the count and the member that
    /// this leads to.
    #[inline]
    fn skip_runs(&mut self, may_reach: impl Fn(u32, NodeId) -> bool) {
        while self.next < self.end
            && let Some((width, next)) = self.document.pass_runs(self.next, |width, next| {
                may_reach(self.children + width, next)
            })
        {
            self.children += width;
            self.next = next;
        }
    }

    /// Moves on to `wanted`, and no further.
    fn seek(&mut self, wanted: Position) -> Option<NodeId> {
        if wanted.is_namespace() {
            return self
                .document
                .namespace_nodes(self.parent)
                .nth(wanted.rank() as usize);
        }
        loop {
            self.skip_runs(|children, _| !wanted.is_attribute() && children < wanted.rank());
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
