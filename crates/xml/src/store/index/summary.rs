//! The distinct paths of names in some chunks, each with its nodes.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crate::names::{Label, NameFilter};
use crate::store::Kind;

/// One step of a way down from the root, by kind and name alone.
#[derive(Clone, Copy, Debug)]
pub struct Hop<'a> {
    /// Whether any number of elements may come before it, as after `//`.
    pub is_deep: bool,
    /// [`Kind::Element`] or [`Kind::Attribute`].
    pub kind: Kind,
    /// `None` is any name.
    pub name: Option<&'a NameFilter>,
}

pub(super) type PathId = u32;

pub(super) const ROOT: PathId = 0;

/// A record of one of the summary's chunks.
#[derive(Clone, Copy)]
pub(super) struct Record {
    pub(super) chunk: u32,
    pub(super) index: u16,
}

pub(crate) struct Summary {
    pub(super) paths: Vec<Path>,
    /// About how many bytes of memory it takes, with the value indexes made so far.
    pub(super) bytes: AtomicUsize,
}

pub(super) struct Path {
    pub(super) parent: PathId,
    pub(super) kind: Kind,
    pub(super) label: Label,
    pub(super) members: Vec<PathId>,
    pub(super) entries: Vec<Record>,
    /// Whether two of the nodes have one parent.
    pub(super) repeats: bool,
    pub(super) values: Values,
}

/// The value index of one path.
#[derive(Default)]
pub(super) struct Values {
    pub(super) was_asked: AtomicBool,
    pub(super) sorted: OnceLock<Box<Sorted>>,
}

#[derive(Default)]
pub(super) struct Sorted {
    pub(super) hashes: Vec<(u64, Record)>,
    pub(super) numbers: Vec<(f64, Record)>,
    /// Nodes whose values are not in their own chunk, or were not at hand.
    pub(super) unknown: Vec<Record>,
}

impl Summary {
    pub(super) fn memory_size(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    pub(super) fn entries(&self, path: PathId) -> &[Record] {
        &self.paths[path as usize].entries
    }

    /// The paths that `hops` lead to, or `None` if they are too many hops.
    pub(super) fn matching(&self, hops: &[Hop<'_>]) -> Option<Vec<PathId>> {
        // Bit `n` is set where `n` hops can lead.
        let done = 1u64.checked_shl(hops.len() as u32)?;
        let mut found = Vec::new();
        let mut open = vec![(ROOT, 1u64)];
        while let Some((at, states)) = open.pop() {
            for &member in &self.paths[at as usize].members {
                let path = &self.paths[member as usize];
                let mut next = 0;
                for (n, hop) in hops
                    .iter()
                    .enumerate()
                    .filter(|(n, _)| states & 1 << n != 0)
                {
                    let fits = hop.kind == path.kind
                        && hop.name.is_none_or(|name| name.passes(path.label));
                    next |= u64::from(hop.is_deep) << n | u64::from(fits) << (n + 1);
                }
                found.extend((next & done != 0).then_some(member));
                open.extend((next & !done != 0).then_some((member, next)));
            }
        }
        Some(found)
    }
}
