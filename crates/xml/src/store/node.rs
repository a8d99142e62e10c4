//! What names a node, and its kinds.

/// The seven kinds of node in XPath's data model.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Kind {
    Root,
    Element,
    Attribute,
    Namespace,
    Text,
    Comment,
    Instruction,
}

/// A node of one [`Document`](crate::Document) value. Identifiers compare in document order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub(super) u64);

impl NodeId {
    /// The root node of any document.
    pub const ROOT: Self = Self(0);

    pub(super) fn new(chunk: usize, index: usize) -> Self {
        Self((chunk as u64) << 40 | (index as u64) << 24)
    }

    pub(super) fn chunk(self) -> usize {
        (self.0 >> 40) as usize
    }

    pub(super) fn index(self) -> usize {
        usize::from((self.0 >> 24) as u16)
    }

    /// Namespace nodes are not stored: each is its element and an index among the namespaces in
    /// scope there.
    pub(crate) fn namespace_index(self) -> Option<usize> {
        (self.0 as usize & 0xFF_FFFF).checked_sub(1)
    }

    pub(crate) fn with_namespace(self, index: usize) -> Self {
        Self(self.0 | (index as u64 + 1))
    }

    pub(super) fn without_namespace(self) -> Self {
        Self(self.0 & !0xFF_FFFF)
    }
}
