//! Paths spelled out, for a server that has its own way to name nodes.

use super::{PathNode, PathSet, PathWriter, Position};
use crate::Garbled;
use crate::store::{MAX_ATTRIBUTES, MAX_LABEL};

/// A node's place under its parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathStep {
    /// The attribute with so many before it.
    Attribute(u32),
    /// For `2n`, the text after `n` other children. For `2n + 1`, the other child that has `n` such
    /// before it.
    Child(u32),
}

impl PathSet {
    /// The tree below the root in document order: each node's depth from 1, its place, and whether
    /// it is in the set. Namespace nodes are left out.
    pub fn steps(&self) -> impl Iterator<Item = (usize, PathStep, bool)> {
        self.entries()
            .filter(|entry| !entry.position.is_namespace())
            .map(
                |PathNode {
                     depth,
                     position,
                     selected,
                 }| {
                    let rank = position.rank();
                    let place = if position.is_attribute() {
                        PathStep::Attribute(rank)
                    } else {
                        PathStep::Child(2 * rank + u32::from(position.is_child()))
                    };
                    (depth as usize, place, selected)
                },
            )
    }

    /// The set that has these [steps](Self::steps), and perhaps the root.
    pub fn from_steps(
        has_root: bool,
        steps: impl IntoIterator<Item = (usize, PathStep, bool)>,
    ) -> Result<Self, Garbled> {
        const BAD: Garbled = Garbled("paths are not in document order");
        let mut out = PathWriter::default();
        let mut open = Vec::<Position>::new();
        out.push(PathNode {
            depth: 0,
            position: Position::ROOT,
            selected: has_root,
        });
        for (depth, place, selected) in steps {
            let position = match place {
                PathStep::Attribute(rank) if (rank as usize) < MAX_ATTRIBUTES && depth > 1 => {
                    Position::attribute(rank)
                }
                PathStep::Child(number) if number / 2 < MAX_LABEL => {
                    [Position::text, Position::child][number as usize % 2](number / 2)
                }
                _ => return Err(BAD),
            };
            let above = open.get(..depth.checked_sub(1).ok_or(BAD)?).ok_or(BAD)?;
            if above.last().is_some_and(|parent| !parent.is_child())
                || open.get(depth - 1) >= Some(&position)
            {
                return Err(BAD);
            }
            open.truncate(depth - 1);
            open.push(position);
            out.push(PathNode {
                depth: depth as u32,
                position,
                selected,
            });
        }
        Ok(out.finish())
    }
}
