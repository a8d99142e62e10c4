//! Making the summary of some chunks.

use ahash::AHashMap;

use super::summary::{Path, PathId, ROOT, Record, Summary, Values};
use crate::names::Label;
use crate::store::chunk::{FAR, Role};
use crate::store::{Document, Kind, NodeId};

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
        let mut writer = Writer {
            paths: Vec::new(),
            overflow: AHashMap::new(),
            latest: Vec::new(),
        };
        writer.add(ROOT, Kind::Root, 0);
        let mut outer = AHashMap::from([(NodeId::ROOT, ROOT)]);
        let mut local = Vec::new();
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
                let parent = document
                    .parent(NodeId::new(at, index))
                    .unwrap_or(NodeId::ROOT);
                let above = match links.parent & FAR {
                    0 => local[usize::from(links.parent)],
                    _ => writer.path_of(document, parent, &mut outer),
                };
                local[index] = writer.member(above, kind, tag.label());
                let path = &mut writer.paths[local[index] as usize];
                path.entries.push(Record {
                    chunk: ordinal as u32,
                    index: index as u16,
                });
                path.repeats |=
                    writer.latest[local[index] as usize].replace(parent) == Some(parent);
            }
        }
        writer
            .paths
            .iter_mut()
            .for_each(|path| path.entries.shrink_to_fit());
        let size = |path: &Path| size_of::<Path>() + size_of_val(&path.entries[..]);
        Self {
            bytes: writer.paths.iter().map(size).sum::<usize>().into(),
            paths: writer.paths,
        }
    }
}

impl Writer {
    #[inline]
    fn member(&mut self, parent: PathId, kind: Kind, label: Label) -> PathId {
        let members = &self.paths[parent as usize].members;
        let is_it = |&id: &PathId| {
            (self.paths[id as usize].kind, self.paths[id as usize].label) == (kind, label)
        };
        let known = members.iter().copied().take(FEW_MEMBERS).find(is_it);
        known
            .or_else(|| self.overflow.get(&(parent, kind, label)).copied())
            .unwrap_or_else(|| {
                let id = self.add(parent, kind, label);
                let members = &mut self.paths[parent as usize].members;
                members.push(id);
                self.overflow
                    .extend((members.len() > FEW_MEMBERS).then_some(((parent, kind, label), id)));
                id
            })
    }

    /// The path of an element in an earlier chunk.
    fn path_of(
        &mut self,
        document: &Document,
        element: NodeId,
        known: &mut AHashMap<NodeId, PathId>,
    ) -> PathId {
        if let Some(&path) = known.get(&element) {
            return path;
        }
        let mut way: Vec<NodeId> = vec![element];
        way.extend(
            document
                .ancestors(element)
                .take_while(|up| !known.contains_key(up)),
        );
        let top = way
            .last()
            .and_then(|&top| known.get(&document.parent(top)?).copied())
            .unwrap_or(ROOT);
        way.into_iter().rfold(top, |above, step| {
            *known
                .entry(step)
                .or_insert(self.member(above, Kind::Element, document.label(step)))
        })
    }

    fn add(&mut self, parent: PathId, kind: Kind, label: Label) -> PathId {
        let members = Vec::new();
        let entries = Vec::new();
        self.paths.push(Path {
            parent,
            kind,
            label,
            members,
            entries,
            repeats: false,
            values: Values::default(),
        });
        self.latest.push(None);
        self.paths.len() as PathId - 1
    }
}
