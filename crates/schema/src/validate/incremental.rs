//! Revalidating what a list of edits touched. Only the end result must be valid, so the places are
//! followed through the list and checked after it.

use ahash::AHashMap;
use minview_xml::{Bookmarks, Document, Edit, Footprint, Kind, Marks, NodeId, PathSet};

use super::{Identifiers, Invalid, Validator};
use crate::Dtd;

/// The check of one update to a document that was valid.
#[derive(Debug)]
pub struct Revalidation<'a> {
    dtd: &'a Dtd,
    bookmarks: Bookmarks,
    /// What is to be checked of some nodes.
    duties: Vec<(Duty, Marks)>,
    change: Identifiers,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Duty {
    Subtree,
    Attributes,
    /// All its children, which may have gained declarations.
    Renamed,
    /// The siblings around it.
    NextChild,
}

impl<'a> Revalidation<'a> {
    /// Starts with nothing touched.
    pub fn new(dtd: &'a Dtd) -> Self {
        Self {
            dtd,
            bookmarks: Bookmarks::default(),
            duties: Vec::new(),
            change: Identifiers::default(),
        }
    }

    /// Notes an edit of `targets`, which made `after` of `before`.
    pub fn record(
        &mut self,
        before: &Document,
        targets: &[NodeId],
        footprint: &Footprint,
        edit: &Edit,
        after: &Document,
    ) {
        let is_element = |node: &NodeId| before.kind(*node) == Kind::Element;
        let elements = targets.iter().copied().filter(is_element);
        let mut removed: Vec<NodeId> = match edit {
            Edit::Delete | Edit::Replace(_) => elements.clone().collect(),
            Edit::Set(_) => elements
                .clone()
                .flat_map(|element| before.children(element))
                .collect(),
            _ => Vec::new(),
        };
        removed.sort();
        let keeps_elements = matches!(edit, Edit::Rename(_) | Edit::SetAttribute(..));
        let attributes = targets
            .iter()
            .filter(|&&node| before.kind(node) == Kind::Attribute);
        let mut owners: Vec<NodeId> = attributes
            .filter_map(|&node| before.parent(node))
            .chain(elements.filter(|_| keeps_elements))
            .collect();
        owners.sort();
        owners.dedup();
        let removed = before.paths(&removed).topmost();
        let owners = before.paths(&owners).outside(&removed);
        self.count(before, &owners, &removed, -1);

        let owners = self.bookmarks.mark(&owners);
        let changed = self.bookmarks.follow(footprint, edit);
        let added = if edit.content().is_some() {
            changed.clone()
        } else {
            PathSet::default()
        };
        self.count(after, &self.bookmarks.paths(&owners), &added, 1);
        self.duties.push((
            if matches!(edit, Edit::Rename(_)) {
                Duty::Renamed
            } else {
                Duty::Attributes
            },
            owners,
        ));
        self.duties.extend([
            (Duty::Subtree, self.bookmarks.mark(&added)),
            (Duty::NextChild, self.bookmarks.mark(&changed)),
        ]);
    }

    /// Checks the end result. It returns what to [add](Identifiers::add) to `identifiers` once the
    /// update is made.
    pub fn finish(
        self,
        document: &Document,
        identifiers: &Identifiers,
    ) -> Result<Identifiers, Invalid> {
        let validator = Validator {
            dtd: self.dtd,
            document,
        };
        let paths = |wanted| {
            let sets = self
                .duties
                .iter()
                .filter(|(duty, _)| *duty == wanted)
                .map(|(_, marks)| self.bookmarks.paths(marks));
            PathSet::union_of(&sets.collect::<Vec<_>>())
        };
        for top in document.resolve_held(&paths(Duty::Subtree).topmost()) {
            validator
                .elements_in(top)
                .try_for_each(|element| validator.element(element))?;
        }
        document
            .resolve_held(&paths(Duty::Attributes))
            .into_iter()
            .try_for_each(|element| validator.attributes(element))?;
        for element in document.resolve_held(&paths(Duty::Renamed)) {
            validator.element(element)?;
            let mut children = document
                .children(element)
                .filter(|&child| document.kind(child) == Kind::Element);
            children.try_for_each(|child| validator.attributes(child))?;
        }
        let mut checked = AHashMap::new();
        for (parent, place) in document.places(&paths(Duty::NextChild)) {
            if document.kind(parent) == Kind::Element {
                let checked = checked.entry(parent).or_insert(NodeId::ROOT);
                *checked = validator.children(parent, Some(place), *checked)?;
            }
        }
        validator
            .identifiers(identifiers, &self.change)
            .map(|()| self.change)
    }

    /// Counts the identifiers on `owners`, and in the subtrees at `tops`.
    fn count(&mut self, document: &Document, owners: &PathSet, tops: &PathSet, by: i32) {
        let validator = Validator {
            dtd: self.dtd,
            document,
        };
        let inside = document
            .resolve_held(tops)
            .into_iter()
            .flat_map(|top| validator.elements_in(top));
        for element in document.resolve_held(owners).into_iter().chain(inside) {
            validator.count_identifiers(element, by, &mut self.change);
        }
    }
}
