//! The children of one element, or just a stretch of them.
//!
//! After a child whose name the content model has only once, the automaton's state is known. So a
//! change is checked from the last such child before it to the first after it.

use minview_xml::{Kind, NodeId, is_space};

use super::{Invalid, Validator};
use crate::dtd::{Content, TypeId};
use crate::model::Automaton;

/// A place among the children: just before this one, or at the end.
pub(super) type NextChild = Option<NodeId>;

impl Validator<'_> {
    /// Checks all children, or those around a `change`, unless it is before `checked`. It returns
    /// how far it got.
    pub(super) fn children(
        self,
        parent: NodeId,
        change: Option<NextChild>,
        checked: NodeId,
    ) -> Result<NodeId, Invalid> {
        let document = self.document;
        let (_, content) = self.declaration(parent)?;
        let expected = |node, what: &str| {
            self.invalid(
                node,
                format!(
                    "expected {what}; the content is {}",
                    self.dtd.spell(content)
                ),
            )
        };
        match (content, change) {
            (_, Some(Some(at))) if at < checked => Ok(checked),
            (Content::Empty, _) => document
                .children(parent)
                .next()
                .map_or(Ok(checked), |child| Err(expected(child, "nothing"))),
            (Content::Any, _) => Ok(checked),
            (Content::Mixed(types), _) => {
                let mut children = change
                    .map_or_else(|| document.children(parent).collect(), Vec::from_iter)
                    .into_iter();
                let is_wrong = |&child: &NodeId| {
                    document.kind(child) == Kind::Element
                        && self
                            .id_of(child)
                            .is_none_or(|id| types.binary_search(&id).is_err())
                };
                children.find(is_wrong).map_or(Ok(checked), |child| {
                    Err(expected(child, "text or a listed element"))
                })
            }
            (Content::Elements(_, automaton), _) => {
                self.run(automaton, parent, change)
                    .map_err(|(node, states)| {
                        let names = automaton
                            .expected(&states)
                            .into_iter()
                            .map(|id| format!("`{}`", self.dtd.types[id].name));
                        let options: Vec<String> = names
                            .chain(
                                automaton
                                    .may_end(&states)
                                    .then(|| "no more children".into()),
                            )
                            .collect();
                        expected(
                            node,
                            &(options.join(" or ")
                                + if node == parent {
                                    " before its end"
                                } else {
                                    ""
                                }),
                        )
                    })
            }
        }
    }

    /// On failure, the node that is wrong and the states before it.
    fn run(
        self,
        automaton: &Automaton,
        parent: NodeId,
        change: Option<NextChild>,
    ) -> Result<NodeId, (NodeId, Vec<usize>)> {
        let document = self.document;
        let sure_state = |child| automaton.sure_state(self.id_of(child)?);
        let last_before = change.and_then(|place| {
            place.map_or_else(
                || document.last_child(parent),
                |at| document.preceding_siblings(at).next(),
            )
        });
        let mut before = last_before
            .into_iter()
            .flat_map(|last| [last].into_iter().chain(document.preceding_siblings(last)));
        let (first, mut states) = match before.find_map(|child| Some((child, sure_state(child)?))) {
            Some((child, state)) => (document.following_siblings(child).next(), vec![state]),
            None => (document.children(parent).next(), vec![0]),
        };
        let mut next = Vec::new();
        for child in first.into_iter().flat_map(|first| {
            [first]
                .into_iter()
                .chain(document.following_siblings(first))
        }) {
            match document.kind(child) {
                Kind::Text if !document.string_value(child).chars().all(is_space) => {
                    return Err((child, states));
                }
                Kind::Element => next.extend(
                    self.id_of(child)
                        .into_iter()
                        .flat_map(|id| automaton.step(&states, id)),
                ),
                _ => continue,
            }
            if next.is_empty() {
                return Err((child, states));
            } else if change.flatten().is_some_and(|at| child > at) && sure_state(child).is_some() {
                return Ok(child);
            }
            std::mem::swap(&mut states, &mut next);
            next.clear();
        }
        if automaton.may_end(&states) {
            Ok(document.end(parent))
        } else {
            Err((parent, states))
        }
    }

    fn id_of(self, node: NodeId) -> Option<TypeId> {
        self.dtd
            .ids
            .get(self.document.name(node).qualified())
            .copied()
            .filter(|_| self.document.kind(node) == Kind::Element)
    }
}
