//! Path sets as bytes: mostly one for each node of the tree of paths.

use super::{PathNode, PathSet, Position};
use crate::codec::{Decoder, Encoder, Garbled};

/// The low bits of an entry's number. The rest is its position's code.
const LAST_SIBLING: u64 = 1;
const HAS_CHILDREN: u64 = 2;

impl PathSet {
    /// Writes the set.
    pub fn encode(&self, out: &mut Encoder) {
        out.number(self.entries.len() as u64);
        let mut previous: Vec<Position> = Vec::new();
        let mut selected_parents = Vec::new();
        for (index, (entry, is_last)) in self.entries.iter().zip(self.last_siblings()).enumerate() {
            let depth = entry.depth as usize;
            let has_children = self
                .entries
                .get(index + 1)
                .is_some_and(|next| next.depth > entry.depth);
            let code = entry.position.code(previous.get(depth).copied());
            out.number(
                code << 2 | if has_children { HAS_CHILDREN } else { 0 } | u64::from(is_last),
            );
            previous.truncate(depth);
            previous.push(entry.position);
            if has_children && entry.selected {
                selected_parents.push(index as u64);
            }
        }
        // Leaves are selected anyway, and selected nodes seldom nest.
        out.number(selected_parents.len() as u64);
        let mut before = 0;
        for index in selected_parents {
            out.number(index - std::mem::replace(&mut before, index));
        }
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(input: &mut Decoder<'_>) -> Result<Self, Garbled> {
        const BAD: Garbled = Garbled("a set of paths is not a tree in document order");
        let count = input.number()?;
        let mut entries: Vec<PathNode> = Vec::new();
        // For each open level: the sibling before, and whether it was the last.
        let mut levels = if count > 0 {
            vec![(None, false)]
        } else {
            Vec::new()
        };
        for _ in 0..count {
            let number = input.number()?;
            let depth = levels.len().checked_sub(1).ok_or(BAD)?;
            let position = Position::from_code(number >> 2, levels[depth].0).ok_or(BAD)?;
            let is_last = number & LAST_SIBLING != 0;
            let has_children = number & HAS_CHILDREN != 0;
            let sound = if depth == 0 {
                position == Position::ROOT && is_last
            } else {
                position.is_child() || !has_children
            };
            if !sound {
                return Err(BAD);
            }
            entries.push(PathNode {
                depth: depth as u32,
                position,
                selected: !has_children,
            });
            levels[depth] = (Some(position), is_last);
            if has_children {
                levels.push((None, false));
            }
            while levels.pop_if(|(_, was_last)| *was_last).is_some() {}
        }
        let mut index = 0usize;
        for _ in 0..input.number()? {
            index = index.saturating_add(input.number()? as usize);
            entries.get_mut(index).ok_or(BAD)?.selected = true;
        }
        if levels.is_empty() {
            Ok(Self { entries })
        } else {
            Err(BAD)
        }
    }

    fn last_siblings(&self) -> Vec<bool> {
        let mut last = vec![true; self.entries.len()];
        let mut latest: Vec<usize> = Vec::new();
        for (index, entry) in self.entries.iter().enumerate() {
            if let Some(&sibling) = latest.get(entry.depth as usize) {
                last[sibling] = false;
            }
            latest.truncate(entry.depth as usize);
            latest.push(index);
        }
        last
    }
}
