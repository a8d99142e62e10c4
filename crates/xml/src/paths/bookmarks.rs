//! Paths that follow their nodes through edits.
//!
//! Many sets share one tree of places. An edit moves the places beside it once, however many sets
//! name them.

use super::{PathNode, PathSet, PathWriter, Position};
use crate::edit::{Edit, Footprint, Side, Splice};

/// A tree of places in one document.
#[derive(Clone, Debug)]
pub struct Bookmarks(Vec<Bookmark>);

/// A set of nodes in one [`Bookmarks`]. A node that an edit removes leaves the set, as does text
/// that may have merged.
#[derive(Clone, Debug, Default)]
pub struct Marks(Box<[u32]>);

#[derive(Clone, Debug)]
struct Bookmark {
    /// [`GONE`] once the node is.
    parent: u32,
    depth: u32,
    position: Position,
    /// In document order.
    members: Box<[u32]>,
}

const GONE: u32 = u32::MAX;

/// The places that an edit has filled.
pub(crate) struct Shifted {
    /// What is new, or has a new name or value.
    pub(crate) changed: Marks,
    /// The text positions among those where old text may have merged.
    pub(crate) joined: Marks,
}

impl Marks {
    /// About how many bytes of memory the set takes.
    pub fn memory_size(&self) -> usize {
        size_of_val(&*self.0)
    }

    /// How many nodes it had at first.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether it never had a node.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl PathSet {
    /// The nodes of this set that are in `later` after `edits`, each by its index in both.
    pub fn survivors<'a>(
        &self,
        edits: impl IntoIterator<Item = (&'a Footprint, &'a Edit)>,
        later: &Self,
    ) -> Vec<(usize, usize)> {
        let mut bookmarks = Bookmarks::default();
        let before = bookmarks.mark(self);
        for (footprint, edit) in edits {
            bookmarks.shift(footprint, edit);
        }
        let after = bookmarks.mark(later);
        let mut index_before = vec![None; bookmarks.0.len()];
        for (index, &place) in before.0.iter().enumerate() {
            index_before[place as usize] = Some(index);
        }
        after
            .0
            .iter()
            .zip(0..)
            .filter_map(|(&place, index)| Some((index_before[place as usize]?, index)))
            .collect()
    }
}

impl Default for Bookmarks {
    fn default() -> Self {
        Self(vec![Bookmark {
            parent: 0,
            depth: 0,
            position: Position::ROOT,
            members: Box::default(),
        }])
    }
}

impl Bookmarks {
    /// Starts following the nodes at `paths`.
    pub fn mark(&mut self, paths: &PathSet) -> Marks {
        let places = self.places(paths);
        Marks(
            paths
                .entries()
                .zip(places)
                .filter_map(|(entry, place)| entry.selected.then_some(place))
                .collect(),
        )
    }

    /// Where the marked nodes are now.
    pub fn paths(&self, marks: &Marks) -> PathSet {
        let mut out = PathWriter::default();
        let mut open = Vec::new();
        let mut way = Vec::new();
        for &mark in &marks.0 {
            let mut at = mark;
            while at != GONE && open.get(self.place(at).depth as usize) != Some(&at) {
                way.push(at);
                if at == 0 {
                    break;
                }
                at = self.place(at).parent;
            }
            for step in way.drain(..).rev().filter(|_| at != GONE) {
                let Bookmark {
                    depth, position, ..
                } = *self.place(step);
                open.truncate(depth as usize);
                open.push(step);
                out.push(PathNode {
                    depth,
                    position,
                    selected: step == mark,
                });
            }
        }
        out.finish()
    }

    /// Moves every mark as the edit moves its node. It returns the places that have new nodes,
    /// names or values. Some may be text positions with no text.
    pub fn follow(&mut self, footprint: &Footprint, edit: &Edit) -> PathSet {
        let changed = self.shift(footprint, edit).changed;
        self.paths(&changed)
    }

    /// About how many bytes of memory the tree takes.
    pub fn memory_size(&self) -> usize {
        self.0.len() * (size_of::<Bookmark>() + size_of::<u32>())
    }

    pub(crate) fn shift(&mut self, footprint: &Footprint, edit: &Edit) -> Shifted {
        let marked = self.mark(&footprint.sites);
        let mut changed = Vec::new();
        let mut joined = Vec::new();
        let mut spliced = Vec::new();
        for (site, is_element) in marked.0.into_iter().zip(footprint.are_elements()) {
            let Bookmark {
                parent, position, ..
            } = *self.place(site);
            match edit.splice(position) {
                Some(splice) => spliced.push((parent, site, splice)),
                None if is_element && matches!(edit, Edit::Set(_)) => {
                    changed.push(self.clear(site))
                }
                None => changed.push(site),
            }
        }
        // Under a parent that is gone, the members are no longer in any list.
        spliced.retain(|&(_, site, _)| self.place(site).parent != GONE);
        spliced.sort_by_key(|(parent, ..)| *parent);
        for siblings in spliced.chunk_by(|a, b| a.0 == b.0) {
            for place in self.splice(siblings[0].0, siblings) {
                changed.push(place);
                joined.extend(self.place(place).position.is_text().then_some(place));
            }
        }
        Shifted {
            changed: self.sorted(changed),
            joined: self.sorted(joined),
        }
    }

    /// Drops an element's children, and returns the place of the text that it has instead.
    fn clear(&mut self, element: u32) -> u32 {
        let mut members = std::mem::take(&mut self.0[element as usize].members).into_vec();
        let attributes =
            members.partition_point(|&member| self.place(member).position < Position::text(0));
        members
            .drain(attributes..)
            .for_each(|child| self.0[child as usize].parent = GONE);
        let text = self.add(element, Position::text(0));
        members.push(text);
        self.0[element as usize].members = members.into();
        text
    }

    /// Applies the splices among one node's members, and returns the new places.
    fn splice(&mut self, parent: u32, sites: &[(u32, u32, Splice)]) -> Vec<u32> {
        let mut members = std::mem::take(&mut self.0[parent as usize].members).into_vec();
        // Nothing happens to those before the first site, but for text that it touches.
        let first = self.place(sites[0].1).position;
        let before = members.partition_point(|&member| self.place(member).position < first);
        let later = members.split_off(before.saturating_sub(1));
        let mut kept = Vec::with_capacity(later.len());
        let mut fresh = Vec::new();
        let mut sites = sites.iter().peekable();
        // How far the ranks of attributes, and of children, have moved.
        let mut moved = [0i64; 2];
        for member in later {
            let old = self.place(member).position;
            let moved = &mut moved[usize::from(!old.is_attribute())];
            let mut position = if old.is_namespace() {
                old
            } else {
                old.moved(*moved)
            };
            if let Some(&(_, _, splice)) = sites.next_if(|(_, site, _)| *site == member) {
                let first =
                    position.rank() + u32::from(splice.side == Side::After && old.is_child());
                fresh.extend((first..first + splice.width).map(Position::child));
                fresh.extend(
                    (first..=first + splice.width)
                        .filter(|_| splice.joins_text)
                        .map(Position::text),
                );
                *moved += i64::from(splice.width) - i64::from(splice.removes && !old.is_text());
                if splice.removes {
                    self.0[member as usize].parent = GONE;
                    continue;
                } else if splice.side == Side::Before {
                    position = position.moved(splice.width.into());
                }
            }
            self.0[member as usize].position = position;
            kept.push(member);
        }
        fresh.sort_unstable();
        fresh.dedup();
        for merged in kept
            .extract_if(.., |old| {
                fresh.binary_search(&self.place(*old).position).is_ok()
            })
            .collect::<Vec<_>>()
        {
            self.0[merged as usize].parent = GONE;
        }
        let fresh: Vec<u32> = fresh
            .into_iter()
            .map(|position| self.add(parent, position))
            .collect();
        members.extend(kept);
        self.set_members(parent, members, &fresh);
        fresh
    }

    /// The place of each entry, made where there is none.
    fn places(&mut self, paths: &PathSet) -> Vec<u32> {
        // Each open place, with the members that it gains.
        let mut open: Vec<(u32, Vec<u32>)> = Vec::new();
        let mut places = Vec::new();
        for entry in paths.entries().map(Some).chain([None]) {
            for (place, gained) in open.split_off(entry.map_or(0, |entry| entry.depth as usize)) {
                if !gained.is_empty() {
                    let old = std::mem::take(&mut self.0[place as usize].members);
                    self.set_members(place, old.into(), &gained);
                }
            }
            let Some(PathNode { position, .. }) = entry else {
                break;
            };
            let place = open.last_mut().map_or(0, |(parent, gained)| {
                let members = &self.place(*parent).members;
                match members.binary_search_by_key(&position, |&member| self.place(member).position)
                {
                    Ok(at) => members[at],
                    Err(_) => *gained.push_mut(self.add(*parent, position)),
                }
            });
            open.push((place, Vec::new()));
            places.push(place);
        }
        places
    }

    /// Both lists are in document order.
    fn set_members(&mut self, parent: u32, old: Vec<u32>, gained: &[u32]) {
        let mut all = Vec::with_capacity(old.len() + gained.len());
        let mut old = &old[..];
        for &new in gained {
            let before;
            (before, old) = old.split_at(
                old.partition_point(|&m| self.place(m).position < self.place(new).position),
            );
            all.extend_from_slice(before);
            all.push(new);
        }
        all.extend_from_slice(old);
        self.0[parent as usize].members = all.into();
    }

    /// Any places as a set.
    fn sorted(&self, mut places: Vec<u32>) -> Marks {
        let mut wanted = ahash::AHashMap::new();
        for &place in &places {
            let mut at = place;
            while at != GONE && wanted.insert(at, false).is_none() {
                at = self.place(at).parent;
            }
        }
        wanted.extend(places.drain(..).map(|place| (place, true)));
        let mut order: Vec<u32> = wanted.keys().copied().filter(|&place| place != 0).collect();
        order.sort_unstable_by_key(|&place| {
            (
                self.place(place).parent,
                std::cmp::Reverse(self.place(place).position),
            )
        });
        let mut stack = vec![0];
        while let Some(at) = stack.pop() {
            places.extend((wanted.get(&at) == Some(&true)).then_some(at));
            let members = &order[order.partition_point(|&place| self.place(place).parent < at)..];
            stack.extend(
                members
                    .iter()
                    .take_while(|&&member| self.place(member).parent == at),
            );
        }
        Marks(places.into())
    }

    fn add(&mut self, parent: u32, position: Position) -> u32 {
        self.0.push(Bookmark {
            parent,
            depth: self.place(parent).depth + 1,
            position,
            members: Box::default(),
        });
        self.0.len() as u32 - 1
    }

    fn place(&self, index: u32) -> &Bookmark {
        &self.0[index as usize]
    }
}
