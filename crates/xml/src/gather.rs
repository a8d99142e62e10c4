//! Copies of elements, taken out of the wrappers that a plain origin sends them in.

use crate::store::{Builder, Document, Flag, NodeId, Relabel, Role};

impl Document {
    /// A forest: the child elements of each wrapper's root element, all directly under the root
    /// node. A copy takes over only those of its wrapper's namespace declarations that it uses.
    pub fn gather<'a>(wrappers: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut out = Builder::new(Flag(false));
        for source in wrappers {
            let Some(wrapper) = source.root_element() else {
                continue;
            };
            let mut labels = Relabel::default();
            for copy in source
                .children(wrapper)
                .filter(|&child| source.role(child) == Role::Element)
            {
                let needed: Vec<_> = source
                    .declarations(wrapper)
                    .filter(|&binding| source.inherits(copy, binding))
                    .collect();
                out.copy_subtree_declaring(source, copy, &mut labels, &needed);
            }
        }
        out.finish()
    }

    /// Whether a name in the subtree of `top` has this prefix and URI, though `top` does not
    /// declare the prefix.
    pub(crate) fn inherits(&self, top: NodeId, (prefix, uri): (&str, &str)) -> bool {
        let is_named = |&node: &NodeId| match self.role(node) {
            Role::Attribute => !prefix.is_empty(),
            role => role == Role::Element,
        };
        let mut names = self
            .records(top, self.end(top))
            .filter(is_named)
            .map(|node| self.name(node));
        self.declarations(top).all(|(own, _)| own != prefix)
            && names.any(|name| (name.prefix(), name.uri()) == (prefix, uri))
    }
}
