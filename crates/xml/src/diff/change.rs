//! One change of a diff.

use crate::edit::Placement;
use crate::store::{Document, NodeId};

/// What is done to some nodes of the old document.
#[derive(Debug)]
pub struct Change {
    /// One node, or for [`Action::Delete`] a run of siblings.
    pub nodes: Vec<NodeId>,
    /// An XPath for them that needs no prefixes.
    pub target: String,
    /// The way to the first of them, with names as the document spells them.
    pub label: String,
    /// What is done.
    pub action: Action,
}

/// The nodes here are of the new document. They take their namespaces from the place where they are
/// put.
#[derive(Debug)]
pub enum Action {
    /// Adds a run of nodes, first in the node or after it.
    Insert(Placement, Vec<NodeId>),
    /// Removes the nodes.
    Delete,
    /// Puts another node in its place.
    Replace(NodeId),
    /// The same for an element that keeps its name and declarations.
    Rewrite(NodeId),
    /// Gives text or an attribute the value of this one.
    Set(NodeId),
    /// Adds this attribute after all others.
    AddAttribute(NodeId),
}

impl Change {
    /// The nodes that it brings.
    pub fn new_nodes(&self) -> &[NodeId] {
        match &self.action {
            Action::Insert(_, nodes) => nodes,
            Action::Delete => &[],
            Action::Replace(node)
            | Action::Rewrite(node)
            | Action::Set(node)
            | Action::AddAttribute(node) => std::slice::from_ref(node),
        }
    }

    /// The nodes that it takes away.
    pub fn old_nodes(&self) -> &[NodeId] {
        match self.action {
            Action::Insert(..) | Action::AddAttribute(_) => &[],
            _ => &self.nodes,
        }
    }

    pub(super) fn content_size(&self, new: &Document) -> usize {
        self.new_nodes()
            .iter()
            .map(|&node| new.stored_size(node))
            .sum()
    }

    /// The lowest node that has the whole change inside it, and keeps its name and place.
    pub(super) fn container(&self, old: &Document) -> NodeId {
        match self.action {
            Action::Insert(Placement::First, _) | Action::Rewrite(_) | Action::AddAttribute(_) => {
                self.nodes[0]
            }
            _ => old.parent(self.nodes[0]).unwrap_or(NodeId::ROOT),
        }
    }
}
