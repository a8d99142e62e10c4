//! A diff in a few hundred bytes, however large it is: where it lies, and which names it has.

use ahash::AHashSet;

use super::change::Change;
use crate::edit::{Edit, Footprint, Site};
use crate::names::Name;
use crate::paths::PathSet;
use crate::store::{Document, NodeId, Role};

/// With more elements than this, their ancestors stand for them.
const MAX_ELEMENTS: usize = 24;
const MAX_NAMES: usize = 32;

/// Some elements that hold all of a change. They keep their names, declarations and places, and so
/// does all outside.
#[derive(Clone, Debug)]
pub struct Revision {
    /// The elements.
    pub elements: Footprint,
    /// The elements and attributes inside them that come, go or change, unless they are many.
    /// They have no prefixes, and that of an attribute starts with `@`.
    pub names: Option<Vec<Name>>,
}

impl Revision {
    pub(super) fn new(old: &Document, new: &Document, changes: &[Change]) -> Option<Self> {
        // For each change, the elements from the root element down to it.
        let way_down = |change: &Change| {
            let container = change.container(old);
            let mut way: Vec<NodeId> = [container]
                .into_iter()
                .chain(old.ancestors(container))
                .collect();
            way.pop();
            way.reverse();
            (!way.is_empty()).then_some(way)
        };
        let ways: Vec<Vec<NodeId>> = changes.iter().map(way_down).collect::<Option<_>>()?;
        let elements = holders(old, &ways);
        let mut names = Names::default();
        for (change, way) in changes.iter().zip(&ways) {
            let below = way
                .iter()
                .skip_while(|element| elements.binary_search(element).is_err())
                .skip(1);
            below.for_each(|&element| names.add(old, element));
            names.add_subtrees(old, change.old_nodes());
            names.add_subtrees(new, change.new_nodes());
        }
        Some(Self {
            elements: Footprint::of_elements(old, &elements),
            names: names.finish(),
        })
    }

    /// The paths of its elements.
    pub fn paths(&self) -> &PathSet {
        &self.elements.sites
    }

    /// Its elements by their names, or `None` if they have more than `most` different ones.
    pub fn sites(&self, most: usize) -> Option<Vec<Site<'_>>> {
        self.elements.sites(&Edit::Set(String::new()), most)
    }
}

/// The deepest few elements that lie apart, with one on each way.
fn holders(document: &Document, ways: &[Vec<NodeId>]) -> Vec<NodeId> {
    let mut depth = ways.iter().map(Vec::len).max().unwrap_or(1);
    loop {
        let mut elements: Vec<NodeId> = ways
            .iter()
            .map(|way| way[way.len().min(depth) - 1])
            .collect();
        elements.sort_unstable();
        elements.dedup_by(|later, earlier| document.contains(*earlier, *later));
        if elements.len() <= MAX_ELEMENTS {
            return elements;
        }
        depth -= 1;
    }
}

#[derive(Default)]
struct Names<'a>(AHashSet<(&'a Name, bool)>);

impl<'a> Names<'a> {
    fn add(&mut self, document: &'a Document, node: NodeId) {
        self.0
            .insert((document.name(node), document.role(node) == Role::Attribute));
    }

    fn add_subtrees(&mut self, document: &'a Document, tops: &[NodeId]) {
        // Labels are cheaper to look up than names.
        let mut seen = AHashSet::new();
        for node in tops
            .iter()
            .flat_map(|&top| document.records(top, document.end(top)))
        {
            if self.0.len() > MAX_NAMES {
                return;
            }
            let role = document.role(node);
            if matches!(role, Role::Element | Role::Attribute)
                && seen.insert((document.label(node), role as u8))
            {
                self.add(document, node);
            }
        }
    }

    fn finish(self) -> Option<Vec<Name>> {
        let marked = |&(name, is_attribute): &(&Name, bool)| {
            Name::new(
                &format!("{}{}", if is_attribute { "@" } else { "" }, name.local()),
                name.uri(),
            )
        };
        let mut names: Vec<Name> = self.0.iter().map(marked).collect();
        names.sort_unstable_by(|a, b| (a.uri(), a.qualified()).cmp(&(b.uri(), b.qualified())));
        (names.len() <= MAX_NAMES).then_some(names)
    }
}
