//! Values that keep their documents alive, so that they can be cached and sent.

use std::sync::Arc;

use minview_xml::{Document, NodeId, Slices};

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

/// The nodes of an answer, in order.
#[derive(Clone, Debug)]
pub enum Nodes {
    /// In a document that holds each of them whole.
    Stored(Arc<Document>, Arc<[NodeId]>),
    /// Known only as XML text.
    Written(Arc<[Box<str>]>),
    /// Parts of the text of copies that have not been parsed.
    Sliced(Arc<Slices>),
}

impl Answer {
    /// `value` was evaluated on `document`.
    pub fn new(value: Value, document: &Arc<Document>) -> Self {
        match value {
            Value::Nodes(nodes) => Self::of_nodes(nodes, document),
            Value::Number(number) => Self::Number(number),
            Value::String(text) => Self::String(text.into()),
            Value::Boolean(value) => Self::Boolean(value),
        }
    }

    /// The nodes of `document` as an answer.
    pub fn of_nodes(nodes: Vec<NodeId>, document: &Arc<Document>) -> Self {
        Self::Nodes(Nodes::Stored(document.clone(), nodes.into()))
    }

    /// The XML of each node, or a scalar as its one string.
    pub fn to_strings(&self) -> Vec<String> {
        match self {
            Self::Nodes(nodes) => (0..nodes.len()).map(|index| nodes.xml(index)).collect(),
            Self::Number(number) => vec![crate::format_number(*number)],
            Self::String(text) => vec![text.to_string()],
            Self::Boolean(value) => vec![value.to_string()],
        }
    }

    /// About how many bytes its text has.
    pub fn text_size(&self) -> usize {
        match self {
            Self::Nodes(Nodes::Stored(document, nodes)) => {
                nodes.iter().map(|&node| document.stored_size(node)).sum()
            }
            Self::Nodes(Nodes::Written(texts)) => texts.iter().map(|text| text.len()).sum(),
            Self::Nodes(Nodes::Sliced(slices)) => slices.text_size(),
            Self::String(text) => text.len(),
            Self::Number(_) | Self::Boolean(_) => size_of::<f64>(),
        }
    }
}

impl Nodes {
    /// How many there are.
    pub fn len(&self) -> usize {
        match self {
            Self::Stored(_, nodes) => nodes.len(),
            Self::Written(texts) => texts.len(),
            Self::Sliced(slices) => slices.len(),
        }
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The XML of one.
    pub fn xml(&self, index: usize) -> String {
        let mut xml = String::new();
        self.write_xml(index, |part| xml.push_str(part));
        xml
    }

    /// Gives [`Self::xml`] to `write` in parts, without copying it.
    pub fn write_xml(&self, index: usize, mut write: impl FnMut(&str)) {
        match self {
            Self::Stored(document, nodes) => document.write_xml(nodes[index], write),
            Self::Written(texts) => write(&texts[index]),
            Self::Sliced(slices) => slices.write_xml(index, write),
        }
    }
}
