//! The distinct paths of names in some chunks, each with its nodes.

use ahash::AHashMap;

use super::Hop;
use super::values::Values;
use crate::names::Label;
use crate::store::chunk::{FAR, Role};
use crate::store::{Document, Kind, NodeId};

pub(super) type PathId = u32;

const ROOT: PathId = 0;

/// A record of one of the summary's chunks.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) chunk: u32,
    pub(super) index: u16,
}

pub(crate) struct Summary {
    pub(super) paths: Vec<Path>,
    pub(super) chunks: usize,
}

pub(super) struct Path {
    pub(super) parent: PathId,
    kind: Kind,
    label: Label,
    members: Vec<PathId>,
    entries: Vec<Entry>,
    /// Whether two of the nodes have one parent.
    pub(super) repeats: bool,
    pub(super) values: Values,
}

/// Up to this many members are searched in order.
const FEW_MEMBERS: usize = 16;

struct Writer {
    paths: Vec<Path>,
    /// The members past the first few.
    overflow: AHashMap<(PathId, Kind, Label), PathId>,
    /// For each path, the parent of its latest node.
    latest: Vec<Option<NodeId>>,
}

impl Summary {
    pub(super) fn of(document: &Document, chunks: &[usize]) -> Self {
        let mut writer = Writer { paths: Vec::new(), overflow: AHashMap::new(), latest: Vec::new() };
        writer.add(ROOT, Kind::Root, 0);
        let (mut outer, mut local) = (AHashMap::from([(NodeId::ROOT, ROOT)]), Vec::new());
        for (ordinal, &at) in chunks.iter().enumerate() {
            let chunk = &document.pieces[at].chunk;
            local.clear();
            local.resize(chunk.len(), ROOT);
            for (index, (tag, links)) in chunk.tags.iter().zip(&chunk.links).enumerate() {
                let kind = match tag.role() {
                    Role::Element => Kind::Element,
                    Role::Attribute => Kind::Attribute,
                    _ => continue,
                };
                let parent = document.parent(NodeId::new(at, index)).unwrap_or(NodeId::ROOT);
                let above = match links.parent & FAR {
                    0 => local[usize::from(links.parent)],
                    _ => writer.path_of(document, parent, &mut outer),
                };
                local[index] = writer.member(above, kind, tag.label());
                let path = &mut writer.paths[local[index] as usize];
                path.entries.push(Entry { chunk: ordinal as u32, index: index as u16 });
                path.repeats |= writer.latest[local[index] as usize].replace(parent) == Some(parent);
            }
        }
        writer.paths.iter_mut().for_each(|path| path.entries.shrink_to_fit());
        Self { paths: writer.paths, chunks: chunks.len() }
    }

    pub(super) fn entries(&self, path: PathId) -> &[Entry] {
        &self.paths[path as usize].entries
    }

    /// The paths that `hops` lead to, or `None` if they are too many hops.
    pub(super) fn matching(&self, hops: &[Hop<'_>]) -> Option<Vec<PathId>> {
        // Bit `n` is set where `n` hops can lead.
        let done = 1u64.checked_shl(hops.len() as u32)?;
        let (mut found, mut open) = (Vec::new(), vec![(ROOT, 1u64)]);
        while let Some((at, states)) = open.pop() {
            for &member in &self.paths[at as usize].members {
                let path = &self.paths[member as usize];
                let mut next = 0;
                for (n, hop) in hops.iter().enumerate().filter(|(n, _)| states & 1 << n != 0) {
                    let fits = hop.kind == path.kind && hop.name.is_none_or(|name| name.passes(path.label));
                    next |= u64::from(hop.is_deep) << n | u64::from(fits) << (n + 1);
                }
                found.extend((next & done != 0).then_some(member));
                open.extend((next & !done != 0).then_some((member, next)));
            }
        }
        Some(found)
    }
}

impl Writer {
    #[inline]
    fn member(&mut self, parent: PathId, kind: Kind, label: Label) -> PathId {
        let members = &self.paths[parent as usize].members;
        let is_it = |&id: &PathId| (self.paths[id as usize].kind, self.paths[id as usize].label) == (kind, label);
        let known = members.iter().copied().take(FEW_MEMBERS).find(is_it);
        known.or_else(|| self.overflow.get(&(parent, kind, label)).copied()).unwrap_or_else(|| {
            let id = self.add(parent, kind, label);
            let members = &mut self.paths[parent as usize].members;
            members.push(id);
            self.overflow.extend((members.len() > FEW_MEMBERS).then_some(((parent, kind, label), id)));
            id
        })
    }

    /// The path of an element in an earlier chunk.
    fn path_of(&mut self, document: &Document, element: NodeId, known: &mut AHashMap<NodeId, PathId>) -> PathId {
        if let Some(&path) = known.get(&element) {
            return path;
        }
        let mut way: Vec<NodeId> = vec![element];
        way.extend(document.ancestors(element).take_while(|up| !known.contains_key(up)));
        let top = way.last().and_then(|&top| known.get(&document.parent(top)?).copied()).unwrap_or(ROOT);
        way.into_iter().rfold(top, |above, step| {
            *known.entry(step).or_insert(self.member(above, Kind::Element, document.label(step)))
        })
    }

    fn add(&mut self, parent: PathId, kind: Kind, label: Label) -> PathId {
        let (members, entries) = (Vec::new(), Vec::new());
        self.paths.push(Path { parent, kind, label, members, entries, repeats: false, values: Values::default() });
        self.latest.push(None);
        self.paths.len() as PathId - 1
    }
}
