//! The nodes that an edit adds.

use std::sync::Arc;

use crate::read::{ReadError, read_fragment};
use crate::store::{Builder, Document, NodeId, Relabel, Role};

/// A run of nodes, whose names are settled when it is read. Cloning it is cheap.
#[derive(Clone, Debug)]
pub struct Content {
    document: Arc<Document>,
    wrapper: NodeId,
    /// Whether it leaves out the declarations that its place has already.
    inherits: bool,
}

impl Content {
    /// Reads any number of nodes. They may use the prefixes of `namespaces`, given with their URIs,
    /// undeclared.
    pub fn parse(xml: &str, namespaces: &[(&str, &str)]) -> Result<Self, ReadError> {
        let mut prefixed = namespaces.to_vec();
        prefixed.retain(|(prefix, _)| !prefix.is_empty());
        Self::read(xml, &prefixed, false)
    }

    /// Reads nodes as if they stood where `scope` holds. The empty prefix there is the default
    /// namespace.
    pub fn parse_in_scope(xml: &str, scope: &[(&str, &str)]) -> Result<Self, ReadError> {
        Self::read(xml, scope, true)
    }

    fn read(xml: &str, namespaces: &[(&str, &str)], inherits: bool) -> Result<Self, ReadError> {
        let document = read_fragment(xml, namespaces)?;
        Ok(Self {
            wrapper: document.next(NodeId::ROOT),
            document: document.into(),
            inherits,
        })
    }

    /// The document that holds the nodes.
    pub fn document(&self) -> &Document {
        &self.document
    }

    /// The outermost nodes.
    pub fn tops(&self) -> impl Iterator<Item = NodeId> {
        self.document.children(self.wrapper)
    }

    /// The XML of an outermost node, which means the same wherever it is put. It declares only the
    /// prefixes that it uses.
    pub fn standalone_xml(&self, top: NodeId) -> String {
        let source = self.document();
        let mut out = Builder::new(crate::store::Flag(false));
        let needed: Vec<_> = source
            .declarations(self.wrapper)
            .chain([("", "")])
            .filter(|&binding| source.inherits(top, binding))
            .collect();
        out.copy_subtree_declaring(source, top, &mut Relabel::default(), &needed);
        out.finish().xml(NodeId::ROOT)
    }

    /// Whether it has an element in no namespace that does not say so itself, by `xmlns=""`.
    pub fn leaves_default_namespace(&self) -> bool {
        let has_default = self.document.bound_uri(self.wrapper, "").is_some();
        !has_default && self.tops().any(|top| self.document.inherits(top, ("", "")))
    }

    /// How deep its elements nest.
    pub fn depth(&self) -> usize {
        let document = self.document();
        let mut ends = Vec::new();
        let mut deepest = 0;
        for element in document
            .range(document.next(self.wrapper), document.end(self.wrapper))
            .filter(|&node| document.role(node) == Role::Element)
        {
            while ends.pop_if(|end| *end <= element).is_some() {}
            ends.push(document.end(element));
            deepest = deepest.max(ends.len());
        }
        deepest
    }

    pub(super) fn count(&self, role: Role) -> usize {
        self.tops()
            .filter(|&top| self.document.role(top) == role)
            .count()
    }

    pub(super) fn width(&self) -> u32 {
        (self.tops().count() - self.count(Role::Text)) as u32
    }

    pub(super) fn has_text(&self) -> bool {
        self.count(Role::Text) > 0
    }

    /// Writes the nodes as children of `parent`, a node of `host`.
    pub(super) fn write(
        &self,
        host: &Document,
        parent: NodeId,
        out: &mut Builder,
        labels: &mut Relabel,
    ) {
        let source = self.document();
        let no_default = host.bound_uri(parent, "").is_some().then_some(("", ""));
        let is_there = |(prefix, uri): (&str, &str)| {
            self.inherits && host.bound_uri(parent, prefix) == Some(uri)
        };
        // Text outside the root element is no node. Only white space gets this far.
        for top in self
            .tops()
            .filter(|&top| parent != NodeId::ROOT || source.role(top) != Role::Text)
        {
            let outer = source.declarations(self.wrapper).chain(no_default);
            let needed: Vec<_> = outer
                .filter(|&binding| !is_there(binding) && source.inherits(top, binding))
                .collect();
            out.copy_subtree_declaring(source, top, labels, &needed);
        }
    }
}
