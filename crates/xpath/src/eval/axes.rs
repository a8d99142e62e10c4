//! The thirteen axes, from one node and from a whole set.

use ahash::AHashSet;
use minview_xml::{Kind, NodeId};

use super::compile::TestOp;
use super::{Evaluator, in_document_order};
use crate::Axis;

impl Evaluator<'_> {
    /// Gives `found` the nodes on `axis` that pass `test`, nearest first, until it returns true.
    pub(super) fn along(
        &self,
        node: NodeId,
        axis: Axis,
        test: &TestOp,
        mut found: impl FnMut(NodeId) -> bool,
    ) -> bool {
        let document = self.document;
        let mut tested = |node| self.passes(node, test) && found(node);
        match axis {
            Axis::Child => match test {
                TestOp::Named(Kind::Element, name) => document.any_child_named(node, name, found),
                _ => document.children(node).any(tested),
            },
            Axis::Attribute => document.attributes(node).any(tested),
            Axis::Namespace => document.namespace_nodes(node).any(tested),
            Axis::Itself => tested(node),
            Axis::Parent => document.parent(node).is_some_and(tested),
            Axis::Ancestor => document.ancestors(node).any(tested),
            Axis::AncestorOrSelf => tested(node) || document.ancestors(node).any(tested),
            Axis::FollowingSibling => document.following_siblings(node).any(tested),
            Axis::PrecedingSibling => document.preceding_siblings(node).any(tested),
            Axis::DescendantOrSelf if tested(node) => true,
            Axis::Descendant | Axis::DescendantOrSelf => {
                self.in_range(node, document.end(node), test, |inner| {
                    inner != node && found(inner)
                })
            }
            Axis::Following => {
                self.in_range(document.end(node), document.end(NodeId::ROOT), test, found)
            }
            Axis::Preceding => {
                let mut before = |earlier| !document.contains(earlier, node) && found(earlier);
                match test {
                    TestOp::Named(Kind::Element, name) => document
                        .elements_in(NodeId::ROOT, node, name)
                        .rev()
                        .any(before),
                    _ => document
                        .range(NodeId::ROOT, node)
                        .rev()
                        .any(|earlier| self.passes(earlier, test) && before(earlier)),
                }
            }
        }
    }

    /// The nodes on `axis` from any of `contexts` that pass `test`. Where the contexts' axes
    /// overlap, each stretch of the document is still read once.
    pub(super) fn along_all(&self, contexts: &[NodeId], axis: Axis, test: &TestOp) -> Vec<NodeId> {
        let document = self.document;
        // The one context whose axis holds those of all others.
        let widest = match axis {
            Axis::Following => self.first_to_end(contexts),
            Axis::Preceding => contexts.last().copied(),
            _ => contexts
                .first()
                .copied()
                .filter(|&first| axis == Axis::Descendant && first == NodeId::ROOT),
        };
        if let Some(all) = widest.and_then(|node| self.across_by_summary(node, axis, test)) {
            self.budget.allows(all.len());
            return all;
        }
        let mut all = Vec::new();
        let mut gather = |node, axis| {
            self.along(node, axis, test, |found| {
                all.push(found);
                false
            });
        };
        let mut parents = AHashSet::new();
        let mut latest = None;
        let mut is_first_of_parent = |&&node: &&NodeId| {
            let parent = document.parent(node);
            !matches!(document.kind(node), Kind::Attribute | Kind::Namespace)
                && std::mem::replace(&mut latest, parent) != parent
                && parents.insert(parent)
        };
        match axis {
            Axis::Descendant | Axis::DescendantOrSelf => {
                let mut covered = NodeId::ROOT;
                for &node in contexts {
                    if node >= covered {
                        covered = document.end(node);
                        gather(node, axis);
                    } else if axis == Axis::DescendantOrSelf
                        && matches!(document.kind(node), Kind::Attribute | Kind::Namespace)
                    {
                        gather(node, Axis::Itself);
                    }
                }
            }
            Axis::Ancestor | Axis::AncestorOrSelf => {
                let mut previous = NodeId::ROOT;
                for &node in contexts {
                    // Ancestors before the previous context are its ancestors too.
                    document
                        .ancestors(node)
                        .take_while(|&up| up >= previous)
                        .for_each(|up| gather(up, Axis::Itself));
                    if axis == Axis::AncestorOrSelf {
                        gather(node, Axis::Itself);
                    }
                    previous = node;
                }
            }
            Axis::Following | Axis::Preceding => {
                widest.into_iter().for_each(|node| gather(node, axis))
            }
            Axis::FollowingSibling => contexts
                .iter()
                .filter(&mut is_first_of_parent)
                .for_each(|&node| gather(node, axis)),
            Axis::PrecedingSibling => contexts
                .iter()
                .rev()
                .filter(&mut is_first_of_parent)
                .for_each(|&node| gather(node, axis)),
            Axis::Child | Axis::Attribute | Axis::Namespace | Axis::Itself | Axis::Parent => {
                contexts.iter().for_each(|&node| gather(node, axis));
            }
        }
        self.budget.allows(all.len());
        in_document_order(all)
    }

    /// Of `nodes` in document order, the innermost of those that the first holds.
    pub(super) fn first_to_end(&self, nodes: &[NodeId]) -> Option<NodeId> {
        let outer = nodes
            .windows(2)
            .take_while(|pair| self.document.contains(pair[0], pair[1]))
            .count();
        nodes.get(outer).copied()
    }

    /// In document order.
    pub(super) fn with_ancestors(&self, node: NodeId) -> Vec<NodeId> {
        let mut all: Vec<NodeId> = [node]
            .into_iter()
            .chain(self.document.ancestors(node))
            .collect();
        all.reverse();
        all
    }

    #[inline]
    fn passes(&self, node: NodeId, test: &TestOp) -> bool {
        match test {
            TestOp::Node => true,
            TestOp::Kind(kind) => self.document.kind(node) == *kind,
            TestOp::Named(kind, name) => self.document.is_named(node, *kind, name),
            TestOp::Prefix(name) => {
                name.uri.is_empty()
                    && self.document.namespace(node).map(|(prefix, _)| prefix)
                        == name.local.as_deref()
            }
        }
    }

    fn in_range(
        &self,
        from: NodeId,
        to: NodeId,
        test: &TestOp,
        mut found: impl FnMut(NodeId) -> bool,
    ) -> bool {
        match test {
            TestOp::Named(Kind::Element, name) => {
                self.document.elements_in(from, to, name).any(found)
            }
            _ => self
                .document
                .range(from, to)
                .any(|node| self.passes(node, test) && found(node)),
        }
    }
}
