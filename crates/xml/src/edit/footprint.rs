//! Where an edit acts, in a form that is small enough to send with it.

use ahash::AHashMap;

use super::Edit;
use crate::codec::{Decoder, Encoder, Garbled};
use crate::names::Name;
use crate::paths::PathSet;
use crate::store::{Document, NodeId, Role};

/// The places where an edit acts, and the names on the way there. See [`Document::aim`].
#[derive(Clone, Debug)]
pub struct Footprint {
    /// A first or last child goes in at a text position, and a new attribute at the position that
    /// it will have.
    pub(crate) sites: PathSet,
    pub(super) shells: Document,
    pub(super) inside: Option<Vec<Name>>,
}

/// The places of a footprint that have the same names.
#[derive(Debug)]
pub struct Site<'a> {
    /// The elements from the root element down to the one whose members change.
    pub ancestors: Vec<&'a Name>,
    /// What stands there.
    pub target: Target<'a>,
    /// The places themselves.
    pub paths: PathSet,
    /// Whether text beside it may appear, go or change.
    pub changes_text: bool,
}

/// What stands at a [`Site`] before the edit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target<'a> {
    /// An element of this name.
    Element(&'a Name),
    /// An attribute, or the place for one.
    Attribute,
    /// Text, or the place for it.
    Text,
    /// A comment or a processing instruction.
    Other,
}

impl Footprint {
    /// Just these elements of `document`.
    pub(crate) fn of_elements(document: &Document, elements: &[NodeId]) -> Self {
        let sites = document.paths(elements);
        Self {
            shells: document.excerpt(&PathSet::default(), &sites),
            sites,
            inside: None,
        }
    }

    /// The names of the elements inside the nodes that go or are renamed, unless they are many or
    /// unknown.
    pub fn names_inside(&self) -> Option<&[Name]> {
        self.inside.as_deref()
    }

    /// The places by their names, or `None` if they have more than `most` different ones.
    pub fn sites(&self, edit: &Edit, most: usize) -> Option<Vec<Site<'_>>> {
        let shells = &self.shells;
        // Each distinct run of names gets a number.
        let mut runs = AHashMap::new();
        let mut open = Vec::<(usize, Target<'_>)>::new();
        let mut indexes = AHashMap::new();
        let mut sites = Vec::new();
        let mut index_of_each = Vec::new();
        for (entry, node) in shells.locate(&self.sites) {
            open.truncate(entry.depth as usize);
            let run = open.last().map_or(0, |(run, _)| *run);
            let target = match node.filter(|&node| shells.role(node) == Role::Element) {
                Some(element) => Target::Element(shells.name(element)),
                None if entry.position.is_attribute() => Target::Attribute,
                None if entry.position.is_text() => Target::Text,
                None => Target::Other,
            };
            if entry.selected
                && *index_of_each.push_mut(*indexes.entry((run, target)).or_insert(sites.len()))
                    == sites.len()
            {
                let ancestors = open.iter().filter_map(|(_, up)| {
                    if let Target::Element(name) = up {
                        Some(*name)
                    } else {
                        None
                    }
                });
                let changes_text = edit
                    .splice(entry.position)
                    .is_some_and(|splice| splice.joins_text);
                sites.push(Site {
                    ancestors: ancestors.collect(),
                    target,
                    paths: PathSet::default(),
                    changes_text,
                });
            }
            if sites.len() > most {
                return None;
            }
            let next = runs.len() + 1;
            open.push((*runs.entry((run, target)).or_insert(next), target));
        }
        for (index, site) in sites.iter_mut().enumerate() {
            site.paths = self
                .sites
                .those(index_of_each.iter().map(|&own| own == index));
        }
        Some(sites)
    }

    /// For each site, whether an element stands there.
    pub(crate) fn are_elements(&self) -> impl Iterator<Item = bool> {
        let sites = self
            .shells
            .locate(&self.sites)
            .filter(|(entry, _)| entry.selected);
        sites.map(|(_, node)| node.is_some_and(|node| self.shells.role(node) == Role::Element))
    }

    /// About how many bytes of memory it takes.
    pub fn memory_size(&self) -> usize {
        self.sites.memory_size() + self.shells.memory_size()
    }

    /// Writes the footprint.
    pub fn encode(&self, out: &mut Encoder) {
        let nothing = PathSet::default();
        self.sites.encode(out);
        self.shells
            .encode_excerpt(&nothing, &self.sites.owners(), &nothing, out);
        out.number(
            self.inside
                .as_ref()
                .map_or(0, |names| names.len() as u64 + 1),
        );
        self.inside
            .iter()
            .flatten()
            .flat_map(|name| [name.qualified(), name.uri()])
            .for_each(|text| out.string(text));
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(input: &mut Decoder<'_>) -> Result<Self, Garbled> {
        let sites = PathSet::decode(input)?;
        let nothing = PathSet::default();
        if sites
            .entries()
            .any(|entry| entry.selected && (entry.depth == 0 || entry.position.is_namespace()))
        {
            return Err(Garbled(
                "an edit cannot act on the root or a namespace node",
            ));
        }
        let shells =
            Document::empty_excerpt().decode_excerpt(&nothing, &sites.owners(), &nothing, input)?;
        let names = input.number()?.checked_sub(1).map(|count| {
            (0..count)
                .map(|_| Ok(Name::new(input.string()?, input.string()?)))
                .collect()
        });
        Ok(Self {
            sites,
            shells,
            inside: names.transpose()?,
        })
    }
}
