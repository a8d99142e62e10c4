//! A node's place under its parent.

use crate::store::{MAX_ATTRIBUTES, MAX_LABEL};

/// A node's place under its parent. Positions compare in document order.
///
/// Children other than text have the odd numbers, and the text between them, present or not, the
/// even ones. So a position shifts by an amount that an edit alone decides, whether or not text
/// nodes merge around it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Position(u32);

const FIRST_ATTRIBUTE: u32 = 1 << 24;
const FIRST_CHILD: u32 = 2 << 24;

impl Position {
    pub(crate) const ROOT: Self = Self(0);

    pub(crate) fn namespace(index: u32) -> Self {
        Self(index)
    }

    pub(crate) fn attribute(rank: u32) -> Self {
        Self(FIRST_ATTRIBUTE + rank)
    }

    /// The text after `rank` other children.
    pub(crate) fn text(rank: u32) -> Self {
        Self(FIRST_CHILD + 2 * rank)
    }

    /// The child that is not text and comes after `rank` such children.
    pub(crate) fn child(rank: u32) -> Self {
        Self(FIRST_CHILD + 2 * rank + 1)
    }

    pub(crate) fn is_namespace(self) -> bool {
        self.0 < FIRST_ATTRIBUTE
    }

    pub(crate) fn is_attribute(self) -> bool {
        (FIRST_ATTRIBUTE..FIRST_CHILD).contains(&self.0)
    }

    pub(crate) fn is_text(self) -> bool {
        self.0 >= FIRST_CHILD && self.0.is_multiple_of(2)
    }

    /// Whether an element, a comment or a processing instruction stands here.
    pub(crate) fn is_child(self) -> bool {
        self.0 >= FIRST_CHILD && !self.is_text()
    }

    /// How many of its sort come before it. Text counts the other children.
    pub(crate) fn rank(self) -> u32 {
        if self.0 >= FIRST_CHILD {
            (self.0 - FIRST_CHILD) / 2
        } else {
            self.0 % FIRST_ATTRIBUTE
        }
    }

    /// The position of the same sort `ranks` further on.
    pub(crate) fn moved(self, ranks: i64) -> Self {
        Self((i64::from(self.0) + ranks * if self.0 >= FIRST_CHILD { 2 } else { 1 }) as u32)
    }

    /// A small number for the step from the sibling before. An element a few places on takes the
    /// smallest.
    pub(super) fn code(self, previous: Option<Self>) -> u64 {
        let skipped = u64::from(self.rank() - Self::first_free_rank(previous, self));
        match self {
            _ if self.is_child() => skipped << 1,
            _ if self.is_text() => skipped << 2 | 0b01,
            _ if self.is_attribute() => skipped << 3 | 0b011,
            _ => skipped << 3 | 0b111,
        }
    }

    pub(super) fn from_code(code: u64, previous: Option<Self>) -> Option<Self> {
        let (make, skipped, limit): (fn(u32) -> Self, _, _) = match code.trailing_ones() {
            0 => (Self::child, code >> 1, MAX_LABEL),
            1 => (Self::text, code >> 2, MAX_LABEL),
            2 => (Self::attribute, code >> 3, MAX_ATTRIBUTES as u32),
            _ => (Self::namespace, code >> 3, FIRST_ATTRIBUTE - 1),
        };
        let rank = u32::try_from(skipped)
            .ok()?
            .checked_add(Self::first_free_rank(previous, make(0)))?;
        (rank < limit)
            .then(|| make(rank))
            .filter(|&position| previous < Some(position))
    }

    fn first_free_rank(previous: Option<Self>, like: Self) -> u32 {
        let sort = |position: Self| (position.0 / FIRST_ATTRIBUTE).min(2);
        previous
            .filter(|&previous| sort(previous) == sort(like))
            .map_or(0, |p| p.rank() + u32::from(!p.is_text()))
    }
}
