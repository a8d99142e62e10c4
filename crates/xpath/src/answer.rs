//! Values that keep their documents alive, so that they can be cached and sent.

use std::sync::Arc;

use minview_xml::{Document, NodeId};

use crate::Value;

/// The answer to a query. Cloning it is cheap.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Answer {
    Nodes(Nodes),
    Number(f64),
    String(Arc<str>),
    Boolean(bool),
}

/// The nodes of an answer, in order. They may lie in several documents, each of which holds some of the real one.
#[derive(Clone, Debug, Default)]
pub struct Nodes(Arc<[(Arc<Document>, Vec<NodeId>)]>);

impl Answer {
    /// `value` was evaluated on `document`.
    pub fn new(value: Value, document: &Arc<Document>) -> Self {
        match value {
            Value::Nodes(nodes) => Self::Nodes([(document.clone(), nodes)].into_iter().collect()),
            Value::Number(number) => Self::Number(number),
            Value::String(text) => Self::String(text.into()),
            Value::Boolean(value) => Self::Boolean(value),
        }
    }

    /// The nodes of `document` as an answer.
    pub fn of_nodes(nodes: Vec<NodeId>, document: &Arc<Document>) -> Self {
        Self::new(Value::Nodes(nodes), document)
    }

    /// The XML of each node, or a scalar as its one string.
    pub fn to_strings(&self) -> Vec<String> {
        match self {
            Self::Nodes(nodes) => nodes.iter().map(|(document, node)| document.xml(node)).collect(),
            Self::Number(number) => vec![crate::format_number(*number)],
            Self::String(text) => vec![text.to_string()],
            Self::Boolean(value) => vec![value.to_string()],
        }
    }
}

impl Nodes {
    /// Each node with its document.
    pub fn iter(&self) -> impl Iterator<Item = (&Document, NodeId)> {
        self.0.iter().flat_map(|(document, nodes)| nodes.iter().map(|&node| (&**document, node)))
    }

    /// The runs of nodes that lie in one document.
    pub fn parts(&self) -> &[(Arc<Document>, Vec<NodeId>)] {
        &self.0
    }
}

impl FromIterator<(Arc<Document>, Vec<NodeId>)> for Nodes {
    fn from_iter<I: IntoIterator<Item = (Arc<Document>, Vec<NodeId>)>>(parts: I) -> Self {
        Self(parts.into_iter().collect())
    }
}
