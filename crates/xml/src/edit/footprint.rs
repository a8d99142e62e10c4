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
    /// A first or last child goes in at a text position, and a new attribute at the position that it will have.
    pub(crate) sites: PathSet,
    pub(super) shells: Document,
    pub(super) inside: Option<Vec<String>>,
}

/// The places of a footprint that have the same names.
#[derive(Debug)]
pub struct Site<'a> {
    /// The elements from the root element down to the one whose members change.
    pub ancestors: Vec<&'a Name>,
    /// What stands there.
    pub target: Target<'a>,
    /// The nodes whose members change.
    pub parents: PathSet,
    /// Whether text among those members may appear, go or change.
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
    /// The local names of the elements inside the nodes that go or are renamed, unless they are many or unknown.
    pub fn names_inside(&self) -> Option<&[String]> {
        self.inside.as_deref()
    }

    /// The places by their names, or `None` if they have more than `most` different ones.
    pub fn sites(&self, edit: &Edit, most: usize) -> Option<Vec<Site<'_>>> {
        let shells = &self.shells;
        // Each distinct run of names gets a number.
        let (mut runs, mut open) = (AHashMap::new(), Vec::<(usize, NodeId)>::new());
        let (mut indexes, mut groups) = (AHashMap::new(), Vec::new());
        for (entry, node) in shells.locate(&self.sites) {
            open.truncate(entry.depth as usize);
            let (run, parent) = open.last().copied().unwrap_or((0, NodeId::ROOT));
            let target = match node.filter(|&node| shells.role(node) == Role::Element) {
                Some(element) => Target::Element(shells.name(element)),
                None if entry.position.is_attribute() => Target::Attribute,
                None if entry.position.is_text() => Target::Text,
                None => Target::Other,
            };
            let next = runs.len() + 1;
            open.push((*runs.entry((run, target)).or_insert(next), node.unwrap_or(parent)));
            if entry.selected {
                let index = *indexes.entry((run, target)).or_insert(groups.len());
                if index == groups.len() {
                    groups.push((target, entry.position, Vec::new()));
                }
                groups[index].2.push(parent);
            }
            if groups.len() > most {
                return None;
            }
        }
        let site = |(target, position, mut parents): (_, _, Vec<NodeId>)| {
            parents.dedup();
            let way = [parents[0]].into_iter().chain(shells.ancestors(parents[0])).filter(|&up| up != NodeId::ROOT);
            let mut ancestors: Vec<&Name> = way.map(|element| shells.name(element)).collect();
            ancestors.reverse();
            let changes_text = edit.splice(position).is_some_and(|splice| splice.joins_text);
            Site { ancestors, target, parents: shells.paths(&parents), changes_text }
        };
        Some(groups.into_iter().map(site).collect())
    }

    /// For each site, whether an element stands there.
    pub(crate) fn are_elements(&self) -> impl Iterator<Item = bool> {
        let sites = self.shells.locate(&self.sites).filter(|(entry, _)| entry.selected);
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
        self.shells.encode_excerpt(&nothing, &self.sites.owners(), &nothing, out);
        out.number(self.inside.as_ref().map_or(0, |names| names.len() as u64 + 1));
        self.inside.iter().flatten().for_each(|name| out.string(name));
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(input: &mut Decoder<'_>) -> Result<Self, Garbled> {
        let (sites, nothing) = (PathSet::decode(input)?, PathSet::default());
        if sites.entries().any(|entry| entry.selected && (entry.depth == 0 || entry.position.is_namespace())) {
            return Err(Garbled("an edit cannot act on the root or a namespace node"));
        }
        let shells = Document::empty_excerpt().decode_excerpt(&nothing, &sites.owners(), &nothing, input)?;
        let names =
            input.number()?.checked_sub(1).map(|count| (0..count).map(|_| Ok(input.string()?.into())).collect());
        Ok(Self { sites, shells, inside: names.transpose()? })
    }
}
