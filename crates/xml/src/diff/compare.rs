//! Walking down two documents, and noting their differences.

use std::ops::Range;

use ahash::AHashMap;

use super::change::{Action, Change};
use super::children::{Address, Counter, Rows, equal_bytes};
use super::pairing::unpaired;
use crate::align::Hunk;
use crate::edit::Placement;
use crate::store::{Document, NodeId, Role};

/// A deeper element is rewritten whole. That bounds the recursion.
const MAX_DEPTH: usize = 100;
/// So many rows are paired at a time, which bounds the memory. A longer run of new or lost rows
/// ends the pairing.
const WINDOW: usize = if cfg!(test) { 16 } else { 1 << 15 };
/// The work is counted in bytes compared. It may be this many times the size of both documents.
const PASSES: usize = 24;
const LEAST_WORK: usize = 64 << 20;
const WORK_TO_PAIR_A_ROW: usize = 64;
/// About what a change costs besides its content, when it is weighed against rewriting its element.
const CHANGE_SIZE: usize = 48;
/// So few changes are kept even where a rewrite is shorter, as they say more.
const FEW_CHANGES: usize = 4;

/// Comparing an element would take too many changes, or too long.
struct TooMuch;

type Compared = Result<(), TooMuch>;

struct Comparison<'a> {
    old: &'a Document,
    new: &'a Document,
    changes: Vec<Change>,
    max_changes: usize,
    work_left: usize,
}

/// An old node and the new one that it is compared with.
struct Parents<'a> {
    old: Rows<'a>,
    new: Rows<'a>,
    address: Address,
    counter: Counter,
    depth: usize,
    /// How many changes there were before these.
    first_change: usize,
}

pub(super) fn documents(old: &Document, new: &Document, max_changes: usize) -> Vec<Change> {
    let work_left = LEAST_WORK + PASSES * (old.text_size() + new.text_size());
    let mut comparison = Comparison {
        old,
        new,
        changes: Vec::new(),
        max_changes,
        work_left,
    };
    let mut top = comparison.parents(NodeId::ROOT, NodeId::ROOT, Address::default(), 0);
    // A document cannot lose its root element, so the two are a pair whatever they are.
    let root_row = |rows: &Rows<'_>| {
        rows.children
            .iter()
            .position(|&child| rows.document.role(child) == Role::Element)
    };
    let Some((old_root, new_root)) = root_row(&top.old).zip(root_row(&top.new)) else {
        return Vec::new();
    };
    let after = Hunk {
        old: old_root + 1..top.old.last(),
        new: new_root + 1..top.new.last(),
    };
    comparison.beside_root(
        &mut top,
        Hunk {
            old: 0..old_root,
            new: 0..new_root,
        },
    );
    comparison.row(&mut top, old_root, new_root);
    comparison.beside_root(&mut top, after);
    comparison.changes
}

impl<'a> Comparison<'a> {
    fn parents(&self, old: NodeId, new: NodeId, address: Address, depth: usize) -> Parents<'a> {
        Parents {
            old: Rows::of(self.old, old),
            new: Rows::of(self.new, new),
            address,
            counter: Counter::default(),
            depth,
            first_change: self.changes.len(),
        }
    }

    /// Comments and instructions there are few, and are not paired.
    fn beside_root(&mut self, top: &mut Parents<'a>, hunk: Hunk) {
        let old_xml = hunk.old.clone().flat_map(|row| top.old.xml(row));
        if equal_bytes(old_xml, hunk.new.clone().flat_map(|row| top.new.xml(row))).is_err() {
            self.splice(top, hunk);
        }
    }

    fn element(&mut self, old: NodeId, new: NodeId, address: Address, depth: usize) {
        let mut parents = self.parents(old, new, address, depth);
        let is_compared = depth <= MAX_DEPTH
            && self
                .attributes(&parents)
                .and_then(|()| self.children(&mut parents))
                .is_ok();
        let own = &self.changes[parents.first_change..];
        let size = || {
            own.iter()
                .map(|change| CHANGE_SIZE + change.content_size(self.new))
                .sum::<usize>()
        };
        if !is_compared
            || own.len() > FEW_CHANGES && size() > CHANGE_SIZE + self.new.stored_size(new)
        {
            self.changes.truncate(parents.first_change);
            self.note(old, parents.address, Action::Rewrite(new));
        }
    }

    /// An attribute can only be added last. So those stay that lead the new list in their old
    /// order.
    fn attributes(&mut self, parents: &Parents<'a>) -> Compared {
        let element = parents.old.parent;
        let by_name: AHashMap<_, NodeId> = self
            .old
            .attributes(element)
            .map(|old| (self.old.name(old), old))
            .collect();
        let mut added = self.new.attributes(parents.new.parent).peekable();
        let mut kept = Vec::<(NodeId, NodeId)>::new();
        while let Some(&old) = added
            .peek()
            .and_then(|&new| by_name.get(self.new.name(new)))
            && kept.last().is_none_or(|(before, _)| *before < old)
        {
            kept.extend(added.next().map(|new| (old, new)));
        }
        // Changes are made last to first.
        for new in added.collect::<Vec<_>>().into_iter().rev() {
            self.note(element, parents.address.clone(), Action::AddAttribute(new));
        }
        let mut kept = kept.into_iter().peekable();
        for old in self.old.attributes(element) {
            let action = match kept.next_if(|(own, _)| *own == old) {
                Some((_, new)) if self.old.string_value(old) == self.new.string_value(new) => {
                    continue;
                }
                Some((_, new)) => Action::Set(new),
                None => Action::Delete,
            };
            let name = self.old.name(old);
            let label = format!("@{}", name.qualified());
            let by_name = format!("@*[name() = '{}']", name.qualified());
            self.note(
                old,
                parents.address.then(
                    if name.uri().is_empty() {
                        &label
                    } else {
                        &by_name
                    },
                    &label,
                ),
                action,
            );
        }
        self.check(parents)
    }

    fn children(&mut self, parents: &mut Parents<'a>) -> Compared {
        let mut rest = Hunk {
            old: 0..parents.old.last(),
            new: 0..parents.new.last(),
        };
        loop {
            while !rest.old.is_empty()
                && !rest.new.is_empty()
                && self.is_same(parents, rest.old.start, rest.new.start)
            {
                rest.old.start += 1;
                rest.new.start += 1;
            }
            if rest.old.is_empty() || rest.new.is_empty() || !self.window(parents, &mut rest)? {
                break;
            }
        }
        self.splice(parents, rest);
        self.text(parents, parents.old.last(), parents.new.last());
        self.check(parents)
    }

    /// Compares the first rows of `rest`, up to their last pair. It says whether there was any.
    fn window(&mut self, parents: &mut Parents<'a>, rest: &mut Hunk) -> Result<bool, TooMuch> {
        let front = |rows: &Range<usize>| rows.start..rows.end.min(rows.start + WINDOW);
        let window = Hunk {
            old: front(&rest.old),
            new: front(&rest.new),
        };
        self.work_left = self
            .work_left
            .saturating_sub(WORK_TO_PAIR_A_ROW * (window.old.len() + window.new.len()));
        self.check(parents)?;
        let mut hunks = unpaired(&parents.old, &parents.new, window.clone());
        // The partners of the last rows may lie past the window.
        let end = match hunks
            .pop_if(|last| last.old.end == window.old.end && last.new.end == window.new.end)
        {
            Some(last) => Hunk {
                old: last.old.start..last.old.start,
                new: last.new.start..last.new.start,
            },
            None => Hunk {
                old: window.old.end..window.old.end,
                new: window.new.end..window.new.end,
            },
        };
        for hunk in hunks.into_iter().chain([end]) {
            for (old, new) in (rest.old.start..hunk.old.start).zip(rest.new.start..) {
                self.row(parents, old, new);
                self.check(parents)?;
            }
            rest.old.start = hunk.old.end;
            rest.new.start = hunk.new.end;
            self.splice(parents, hunk);
        }
        Ok(rest.old.start > window.old.start)
    }

    fn row(&mut self, parents: &mut Parents<'a>, old_row: usize, new_row: usize) {
        self.text(parents, old_row, new_row);
        let old = parents.old.children[old_row];
        let new = parents.new.children[new_row];
        if self.spend(equal_bytes(self.old.stored(old), self.new.stored(new))) {
            return;
        }
        let address = parents.address_of(old);
        // Equal text means equal nodes only under the same declarations.
        let has_same_tag = (self.old.role(old), self.new.role(new))
            == (Role::Element, Role::Element)
            && self.old.name(old) == self.new.name(new)
            && self.old.declarations(old).eq(self.new.declarations(new));
        if has_same_tag {
            self.element(old, new, address, parents.depth + 1);
        } else {
            self.note(old, address, Action::Replace(new));
        }
    }

    fn text(&mut self, parents: &mut Parents<'a>, old_row: usize, new_row: usize) {
        match (parents.old.text(old_row), parents.new.text(new_row)) {
            (None, None) => {}
            (None, Some(new)) => self.insert(parents, old_row, vec![new]),
            (Some(old), None) => self.note(old, parents.address_of(old), Action::Delete),
            (Some(old), Some(new)) => {
                if equal_bytes(self.old.stored(old), self.new.stored(new)).is_err() {
                    self.note(old, parents.address_of(old), Action::Set(new));
                }
            }
        }
    }

    /// The new rows go in after the old ones, which then go.
    fn splice(&mut self, parents: &mut Parents<'a>, Hunk { old, new }: Hunk) {
        let nodes: Vec<NodeId> = parents.old.nodes(old.clone()).collect();
        if let Some(&first) = nodes.first() {
            let Address { mut target, label } = parents.address_of(first);
            if nodes.len() > 1 {
                let from = parents.counter.nodes;
                let to = from + nodes.len() - 1;
                target = format!(
                    "{}/node()[position() >= {from} and position() <= {to}]",
                    parents.address.target
                );
            }
            self.changes.push(Change {
                nodes,
                target,
                label,
                action: Action::Delete,
            });
        }
        if !new.is_empty() {
            let nodes = parents.new.nodes(new).collect();
            self.insert(parents, old.end, nodes);
        }
    }

    /// Adds nodes in front of an old row.
    fn insert(&mut self, parents: &mut Parents<'a>, row: usize, nodes: Vec<NodeId>) {
        match row
            .checked_sub(1)
            .map(|before| parents.old.children[before])
        {
            Some(before) => self.note(
                before,
                parents.address_of(before),
                Action::Insert(Placement::After, nodes),
            ),
            None => self.note(
                parents.old.parent,
                parents.address.clone(),
                Action::Insert(Placement::First, nodes),
            ),
        }
    }

    fn note(&mut self, node: NodeId, Address { target, label }: Address, action: Action) {
        let [target, label] =
            [target, label].map(|way| if way.is_empty() { "/".into() } else { way });
        self.changes.push(Change {
            nodes: vec![node],
            target,
            label,
            action,
        });
    }

    fn is_same(&mut self, parents: &Parents<'a>, old_row: usize, new_row: usize) -> bool {
        self.spend(equal_bytes(
            parents.old.xml(old_row),
            parents.new.xml(new_row),
        ))
    }

    /// Counts the work of a comparison, and says whether it found no difference.
    fn spend(&mut self, comparison: Result<usize, usize>) -> bool {
        let (Ok(read) | Err(read)) = comparison;
        self.work_left = self.work_left.saturating_sub(read);
        comparison.is_ok()
    }

    fn check(&self, parents: &Parents<'a>) -> Compared {
        let has_too_many = self.changes.len() - parents.first_change > self.max_changes;
        if has_too_many || self.work_left == 0 {
            Err(TooMuch)
        } else {
            Ok(())
        }
    }
}

impl Parents<'_> {
    fn address_of(&mut self, child: NodeId) -> Address {
        self.counter.address(&self.old, &self.address, child)
    }
}
