//! What an expression is evaluated at, and what it gives.

use minview_xml::NodeId;

/// The value of an expression.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum Value {
    /// In document order, each once.
    Nodes(Vec<NodeId>),
    Number(f64),
    String(String),
    Boolean(bool),
}

impl Value {
    /// The nodes, of which a scalar has none.
    pub fn into_nodes(self) -> Vec<NodeId> {
        if let Self::Nodes(nodes) = self {
            nodes
        } else {
            Vec::new()
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Context {
    pub(super) node: NodeId,
    pub(super) position: usize,
    pub(super) size: usize,
}

impl Context {
    pub(super) fn of(node: NodeId) -> Self {
        Self {
            node,
            position: 1,
            size: 1,
        }
    }
}
