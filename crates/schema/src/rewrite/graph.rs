//! The graph of element types, and XPath's axes on it. Nothing here lists paths, so recursion costs
//! nothing.

use std::sync::Arc;

use fixedbitset::FixedBitSet;
use minview_xml::XML_NAMESPACE;
use minview_xpath::{Axis, NameTest, Test};

use crate::dtd::{Attribute, Content, Dtd, TypeId};

/// Element types, and after them the four [`Sort`]s.
pub(super) type Types = FixedBitSet;

/// The nodes that are no elements.
#[derive(Clone, Copy)]
pub(super) enum Sort {
    Root,
    Text,
    /// Comments and processing instructions.
    Other,
    /// Attributes and namespace nodes.
    Attribute,
}

#[derive(Debug)]
pub(super) struct Graph {
    pub(super) dtd: Arc<Dtd>,
    children: Vec<Types>,
    /// The declared types.
    pub(super) elements: Types,
    /// Whether a name without a prefix may be in a namespace.
    has_default_namespace: bool,
}

impl Graph {
    pub(super) fn new(dtd: Arc<Dtd>, root: Option<&str>) -> Self {
        let has_default_namespace = dtd
            .types
            .iter()
            .any(|element| element.attributes.contains_key("xmlns"));
        let mut graph = Self {
            dtd,
            children: Vec::new(),
            elements: Types::new(),
            has_default_namespace,
        };
        graph.elements = graph
            .set((0..graph.dtd.types.len()).filter(|&id| graph.dtd.types[id].content.is_some()));
        let children_of = |id: TypeId| {
            let mut children = graph.set([]);
            match &graph.dtd.types[id].content {
                None | Some(Content::Empty) => return children,
                Some(Content::Any) => children.union_with(&graph.elements),
                Some(Content::Mixed(types)) => children.extend(types.iter().copied()),
                Some(Content::Elements(particle, _)) => particle.mentions(&mut children),
            }
            &(&children & &graph.elements) | &graph.sorts([Sort::Text, Sort::Other])
        };
        let roots = root
            .and_then(|root| graph.dtd.ids.get(root))
            .map_or_else(|| graph.elements.clone(), |&id| graph.set([id]));
        let others = [
            &roots | &graph.sorts([Sort::Other]),
            graph.set([]),
            graph.set([]),
            graph.set([]),
        ];
        graph.children = (0..graph.dtd.types.len())
            .map(children_of)
            .chain(others)
            .collect();
        graph
    }

    pub(super) fn set(&self, ids: impl IntoIterator<Item = TypeId>) -> Types {
        let mut types = Types::with_capacity(self.dtd.types.len() + 4);
        types.extend(ids);
        types
    }

    pub(super) fn sorts(&self, sorts: impl IntoIterator<Item = Sort>) -> Types {
        self.set(
            sorts
                .into_iter()
                .map(|sort| self.dtd.types.len() + sort as usize),
        )
    }

    pub(super) fn all(&self) -> Types {
        self.not(&self.set([]))
    }

    pub(super) fn not(&self, types: &Types) -> Types {
        self.set(types.zeroes())
    }

    /// The types that may lie on `axis` from one of `from`.
    pub(super) fn along(&self, from: &Types, axis: Axis) -> Types {
        let has_attributes = !from.is_disjoint(&self.sorts([Sort::Attribute]));
        let parents = || {
            if has_attributes {
                &self.parents(from) | &self.elements
            } else {
                self.parents(from)
            }
        };
        match axis {
            _ if from.is_clear() => from.clone(),
            Axis::Itself => from.clone(),
            Axis::Child => self.children(from),
            Axis::Descendant => self.closure(self.children(from), Self::children),
            Axis::DescendantOrSelf => self.closure(from.clone(), Self::children),
            Axis::Parent => parents(),
            Axis::Ancestor => self.closure(parents(), Self::parents),
            Axis::AncestorOrSelf => from | &self.closure(parents(), Self::parents),
            Axis::Attribute | Axis::Namespace => {
                self.sorts((!from.is_disjoint(&self.elements)).then_some(Sort::Attribute))
            }
            Axis::FollowingSibling | Axis::PrecedingSibling => {
                self.siblings(from, axis == Axis::FollowingSibling)
            }
            Axis::Following | Axis::Preceding => {
                self.not(&self.sorts([Sort::Root, Sort::Attribute]))
            }
        }
    }

    /// The types from which one of `to` may lie on `axis`.
    pub(super) fn back_along(&self, to: &Types, axis: Axis) -> Types {
        let with_attributes = |types: Types| &types | &self.sorts([Sort::Attribute]);
        match axis {
            _ if to.is_clear() => to.clone(),
            Axis::Itself => to.clone(),
            Axis::Child => self.parents(to),
            Axis::Descendant => self.closure(self.parents(to), Self::parents),
            Axis::DescendantOrSelf => self.closure(to.clone(), Self::parents),
            Axis::Parent => with_attributes(self.children(to)),
            Axis::Ancestor => with_attributes(self.along(to, Axis::Descendant)),
            Axis::AncestorOrSelf => with_attributes(self.along(to, Axis::DescendantOrSelf)),
            Axis::FollowingSibling | Axis::PrecedingSibling => {
                self.siblings(to, axis == Axis::PrecedingSibling)
            }
            Axis::Attribute | Axis::Namespace => self.elements.clone(),
            Axis::Following | Axis::Preceding => self.all(),
        }
    }

    /// The types of which some nodes may pass `test` on `axis`, or if `surely`, all do.
    pub(super) fn passing(&self, test: &Test, axis: Axis, surely: bool) -> Types {
        match test {
            Test::Node => self.all(),
            _ if matches!(axis, Axis::Attribute | Axis::Namespace) => {
                self.sorts((!surely).then_some(Sort::Attribute))
            }
            Test::Text => self.sorts([Sort::Text]),
            Test::Comment | Test::Instruction(_) => self.sorts((!surely).then_some(Sort::Other)),
            Test::Any => self.elements.clone(),
            Test::Name(name) => self.set(self.elements.ones().filter(|&id| {
                passes(
                    name,
                    &self.dtd.types[id].name,
                    self.has_default_namespace,
                    surely,
                )
            })),
        }
    }

    /// The types that declare an attribute which may pass `test`, or `surely` does, and which is
    /// `wanted`.
    pub(super) fn declaring(
        &self,
        test: &Test,
        surely: bool,
        wanted: impl Fn(&Attribute) -> bool,
    ) -> Types {
        let is_named = |name: &str| match test {
            _ if name.split(':').next() == Some("xmlns") => false,
            Test::Name(test) => passes(test, name, false, surely),
            other => matches!(other, Test::Any | Test::Node),
        };
        self.set(self.elements.ones().filter(|&id| {
            self.dtd.types[id]
                .attributes
                .iter()
                .any(|(name, a)| is_named(name) && wanted(a))
        }))
    }

    /// Whether an element of type `id` may have a child from each of `needs`, and none from
    /// `avoided`.
    pub(super) fn allows(&self, id: TypeId, needs: &[Types], avoided: &Types) -> bool {
        let possible = &self.children[id] & &self.not(avoided);
        if needs.iter().any(|need| need.is_disjoint(&possible)) {
            return false;
        }
        let Some(Content::Elements(particle, _)) = self
            .dtd
            .types
            .get(id)
            .and_then(|element| element.content.as_ref())
        else {
            return true;
        };
        let needs: Vec<Types> = needs
            .iter()
            .filter(|need| (*need & &possible).is_subset(&self.elements))
            .cloned()
            .collect();
        particle.allows(
            &needs[..needs.len().min(crate::model::MAX_NEEDS)],
            &self.not(&possible),
        )
    }

    /// The name test for just this type, if its namespace is sure.
    pub(super) fn name_test(&self, id: TypeId) -> Option<NameTest> {
        let name = &self.dtd.types.get(id)?.name;
        (!self.has_default_namespace && !name.contains(':')).then(|| NameTest {
            uri: "".into(),
            local: Some((**name).into()),
        })
    }

    fn children(&self, types: &Types) -> Types {
        let mut children = self.set([]);
        types
            .ones()
            .for_each(|id| children.union_with(&self.children[id]));
        children
    }

    fn parents(&self, types: &Types) -> Types {
        self.set((0..self.children.len()).filter(|&id| !self.children[id].is_disjoint(types)))
    }

    fn closure(&self, mut all: Types, step: fn(&Self, &Types) -> Types) -> Types {
        let mut fresh = all.clone();
        while !fresh.is_clear() {
            fresh = step(self, &fresh);
            fresh.difference_with(&all);
            all.union_with(&fresh);
        }
        all
    }

    /// The order comes from the content models.
    fn siblings(&self, from: &Types, is_after: bool) -> Types {
        let mut found = self.sorts([Sort::Text, Sort::Other]);
        for parent in self.parents(from).ones() {
            match self
                .dtd
                .types
                .get(parent)
                .and_then(|element| element.content.as_ref())
            {
                Some(Content::Elements(particle, _)) if from.is_subset(&self.elements) => {
                    particle.beyond(from, is_after, &mut found);
                }
                _ => found.union_with(&self.children[parent]),
            }
        }
        found
    }
}

/// A DTD knows only qualified names, so the namespace of one with a prefix is never sure.
fn passes(test: &NameTest, qualified: &str, has_default_namespace: bool, surely: bool) -> bool {
    let (is_in_namespace, local) = match qualified.split_once(':') {
        Some(("xml", local)) => (*test.uri == *XML_NAMESPACE, local),
        Some((_, local)) => (!surely && !test.uri.is_empty(), local),
        None if has_default_namespace => (!surely, qualified),
        None => (test.uri.is_empty(), qualified),
    };
    is_in_namespace && test.local.as_deref().is_none_or(|wanted| wanted == local)
}
