//! Excerpts: documents that hold some subtrees whole, and their ancestors as *shells*.
//!
//! A shell has its name and namespace declarations. Gaps stand for the siblings left out, so every
//! node has the path that it has in the whole document.

mod coding;
mod skim;
#[cfg(test)]
pub(crate) mod tests;
mod unparsed;

pub use unparsed::{Slices, Unparsed};

use crate::paths::{Members, PathNode, PathSet, PathWriter, Position};
use crate::store::{Builder, Document, Editor, Flag, NodeId, Relabel, Role};

impl Document {
    /// The excerpt that holds nothing.
    pub fn empty_excerpt() -> Self {
        Builder::new(Flag(true)).finish()
    }

    /// The largest subtrees that are held whole.
    pub fn held(&self) -> PathSet {
        let mut out = PathWriter::default();
        self.skeleton().for_each(|(entry, _)| out.push(entry));
        out.finish()
    }

    /// The largest subtrees that are held whole, and are at `regions` or inside them.
    pub fn held_within(&self, regions: &PathSet) -> PathSet {
        self.held_within_if_few(regions, usize::MAX)
            .unwrap_or_default()
    }

    /// The same, unless there are more than `most` nodes on their paths.
    pub fn held_within_if_few(&self, regions: &PathSet, most: usize) -> Option<PathSet> {
        let mut out = PathWriter::default();
        let mut left = most;
        for (entry, node) in self.locate(&regions.topmost()) {
            let Some(top) = node.filter(|_| entry.selected) else {
                out.push(PathNode {
                    selected: false,
                    ..entry
                });
                continue;
            };
            for (inside, _) in self.skeleton_from(entry, top) {
                left = left.checked_sub(1)?;
                out.push(inside);
            }
        }
        Some(out.finish())
    }

    /// An excerpt with the subtrees at `whole`, and at least the shells of the elements at
    /// `shells`. What this document lacks is left out.
    pub fn excerpt(&self, whole: &PathSet, shells: &PathSet) -> Self {
        let whole = self.held_within(whole);
        let layout = Layout::new(&whole, shells);
        let nodes = layout.entries().zip(self.locate(&layout.all));
        Self::empty_excerpt().with_nodes(
            self,
            nodes.filter_map(|(entry, (_, node))| Some((entry, node?))),
        )
    }

    /// An excerpt with all that either holds. Both must be of the same version of one document.
    pub fn merge(&self, other: &Self) -> Self {
        self.with_nodes(other, other.skeleton())
    }

    /// Adds nodes of `source`, the selected ones whole and the others as shells.
    fn with_nodes(&self, source: &Self, nodes: impl Iterator<Item = (PathNode, NodeId)>) -> Self {
        if self.is_whole(NodeId::ROOT) {
            return self.clone();
        }
        let mut editor = Editor::new(self);
        let mut labels = Relabel::default();
        // Entries deeper than this lie in a subtree that is whole already.
        let mut deepest = u32::MAX;
        for (
            PathNode {
                depth,
                position,
                selected,
            },
            node,
        ) in nodes
        {
            if depth == 0 && selected {
                return source.clone();
            }
            let is_shell = !selected && source.role(node) == Role::Element;
            if depth == 0 || depth > deepest || position.is_namespace() || !(selected || is_shell) {
                continue;
            }
            while editor.depth() >= depth as usize {
                editor.leave();
            }
            deepest = u32::MAX;
            match editor.seek(position) {
                Some(ours) if self.is_whole(ours) => deepest = depth,
                Some(ours) if is_shell => editor.enter(ours),
                None if is_shell => {
                    let label = labels.of(source, node, editor.write());
                    editor.enter_new(position, label);
                    for declaration in source
                        .members(node)
                        .take_while(|&m| source.role(m) == Role::Declaration)
                    {
                        editor
                            .write()
                            .copy_subtree(source, declaration, &mut labels);
                    }
                }
                found => {
                    editor.remove(position, found);
                    editor.write().copy_subtree(source, node, &mut labels);
                }
            }
        }
        editor.finish()
    }

    /// The shells, and as selected entries the whole nodes just below them.
    fn skeleton(&self) -> impl Iterator<Item = (PathNode, NodeId)> {
        self.skeleton_from(
            PathNode {
                depth: 0,
                position: Position::ROOT,
                selected: false,
            },
            NodeId::ROOT,
        )
    }

    fn skeleton_from(
        &self,
        start: PathNode,
        top: NodeId,
    ) -> impl Iterator<Item = (PathNode, NodeId)> {
        let mut open: Vec<Members<'_>> = Vec::new();
        let mut next = Some((start.position, top));
        std::iter::from_fn(move || {
            while next.is_none() {
                next = open.last_mut()?.next();
                open.pop_if(|_| next.is_none());
            }
            let (position, node) = next.take()?;
            let entry = PathNode {
                depth: start.depth + open.len() as u32,
                position,
                selected: self.is_whole(node),
            };
            if !entry.selected {
                open.push(Members::of(self, node));
            }
            Some((entry, node))
        })
    }
}

/// The tree of an excerpt that is to be made.
struct Layout {
    tops: PathSet,
    all: PathSet,
}

impl Layout {
    fn new(whole: &PathSet, shells: &PathSet) -> Self {
        let tops = whole.topmost();
        Self {
            all: tops.union(&shells.outside(&tops)),
            tops,
        }
    }

    /// The entries of `all`, selected where the node is to be whole.
    fn entries(&self) -> impl Iterator<Item = PathNode> {
        self.all.zip(&self.tops).map(|(entry, [_, top])| PathNode {
            selected: top == Some(true),
            ..entry
        })
    }
}
