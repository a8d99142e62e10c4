//! Nodes in document order, in chunks that versions of a document share.

mod builder;
mod chunk;
mod editor;
mod index;
mod memory;
mod navigate;
mod node;
mod serialise;
mod tables;

use std::sync::Arc;

pub(crate) use builder::{Builder, MAX_ATTRIBUTES, Relabel, Spelled};
use chunk::Tag;
pub(crate) use chunk::{Flag, MAX_LABEL, Role};
pub(crate) use editor::Editor;
use index::Index;
pub use index::{Hop, Reach, ValueProbe};
pub use node::{Kind, NodeId};
use tables::{End, OuterRun, Piece};

use crate::names::{Label, Name, NameFilter, Names};
use crate::prolog::Prolog;

/// An immutable XML document, or an excerpt of one.
#[derive(Clone)]
pub struct Document {
    pieces: Vec<Piece>,
    /// For each piece, the runs of children whose parents lie in earlier chunks.
    runs: Vec<OuterRun>,
    /// For each piece, where the nodes that it leaves open end.
    open_ends: Vec<End>,
    names: Names,
    pub(crate) prolog: Option<Arc<Prolog>>,
    /// More attributes that are identifiers, in the form that [`Prolog`] has them.
    attached_ids: Option<Arc<[(String, String)]>>,
    declares_namespaces: bool,
    index: Option<Index>,
}

impl Document {
    /// What kind of node this is.
    #[inline]
    pub fn kind(&self, node: NodeId) -> Kind {
        if node.namespace_index().is_some() {
            return Kind::Namespace;
        }
        match self.role(node) {
            Role::Root => Kind::Root,
            Role::Element => Kind::Element,
            Role::Attribute | Role::AttributeGap => Kind::Attribute,
            Role::Declaration => Kind::Namespace,
            Role::Text | Role::Gap => Kind::Text,
            Role::Comment => Kind::Comment,
            Role::Instruction => Kind::Instruction,
        }
    }

    /// The name of an element, attribute or processing instruction. It is empty for other nodes.
    pub fn name(&self, node: NodeId) -> &Name {
        self.names.get(if node.namespace_index().is_some() {
            crate::names::UNNAMED
        } else {
            self.label(node)
        })
    }

    /// Prepares a test for names in the namespace `uri`, with the given local part or any.
    pub fn name_filter(&self, uri: &str, local: Option<&str>) -> NameFilter {
        self.names.filter(uri, local)
    }

    /// Whether `node` is of this kind and passes the filter. Namespace nodes never do.
    #[inline]
    pub fn is_named(&self, node: NodeId, kind: Kind, filter: &NameFilter) -> bool {
        filter.passes(self.label(node)) && kind != Kind::Namespace && self.kind(node) == kind
    }

    /// Whether all of this node is here. Only an excerpt has nodes that are not whole.
    pub fn is_whole(&self, node: NodeId) -> bool {
        let tag = self.tag(node);
        node.namespace_index().is_some()
            || !(matches!(tag.role(), Role::Root | Role::Element) && tag.is_flagged())
    }

    /// Whether this attribute is an identifier: `xml:id`, or one that a DTD declares as such.
    pub fn is_id(&self, attribute: NodeId) -> bool {
        let name = self.name(attribute).qualified();
        let declares = |ids: &[(String, String)]| {
            let element = self
                .parent(attribute)
                .map_or("", |element| self.name(element).qualified());
            ids.binary_search_by(|(e, a)| (e.as_str(), a.as_str()).cmp(&(element, name)))
                .is_ok()
        };
        name == "xml:id"
            || self
                .prolog
                .as_deref()
                .is_some_and(|prolog| declares(&prolog.id_attributes))
            || self.attached_ids.as_deref().is_some_and(declares)
    }

    /// The same nodes, where these attributes, by the qualified names of element and attribute, are
    /// identifiers too. They take the place of any given this way before.
    pub fn with_id_attributes(&self, mut ids: Vec<(String, String)>) -> Self {
        ids.sort();
        Self {
            attached_ids: (!ids.is_empty()).then(|| ids.into()),
            ..self.clone()
        }
    }

    /// Whether the two differ in nothing but their nodes.
    pub fn has_prolog_of(&self, other: &Self) -> bool {
        self.prolog == other.prolog
    }

    /// Whether it has, or once had, a namespace declaration.
    pub fn may_have_namespaces(&self) -> bool {
        self.declares_namespaces
    }

    /// The length of the stored XML text, in bytes.
    pub fn text_size(&self) -> usize {
        self.pieces.iter().map(|piece| piece.text_size()).sum()
    }

    #[inline]
    fn tag(&self, node: NodeId) -> Tag {
        self.pieces[node.chunk()].chunk.tags[node.index()]
    }

    #[inline]
    pub(crate) fn role(&self, node: NodeId) -> Role {
        self.tag(node).role()
    }

    /// The node's name, or a gap's width.
    #[inline]
    pub(crate) fn label(&self, node: NodeId) -> Label {
        self.tag(node).label()
    }
}

impl std::fmt::Debug for Document {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.xml(NodeId::ROOT))
    }
}
