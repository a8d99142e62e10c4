//! A query as a member of its family.

use minview_xpath::Expr;

use crate::shape::{digest, has_constant, shape_of};

/// Finding the wide views of a longer query would take longer than its miss did.
const MAX_SIZE: usize = 2000;
/// With up to this many slots that vary, every choice of them is left out in turn.
const FEW_VARIED: u32 = 3;
/// With more, only this many of them are tried one by one.
const MAX_SINGLES: usize = 4;

/// A set of a member's slots, one bit for each.
pub(super) type Slots = u32;

/// The places where a query has constants are its *slots*: each condition with a constant in it,
/// and last of all the constants that are in no condition.
///
/// `count(/r/i[@g = '1' and v > 5][n]) > 2` has three: `@g = '1'`, `v > 5` and `2`.
pub(super) struct Member<'a> {
    /// The same for all members of the family.
    pub(super) family: u64,
    /// A hash of what is in each slot.
    pub(super) values: Box<[u64]>,
    conditions: Vec<&'a Expr>,
}

impl<'a> Member<'a> {
    /// `None` if it has no constants, or too many.
    pub(super) fn of(query: &'a Expr) -> Option<Self> {
        if !has_constant(query) || query.size() > MAX_SIZE {
            return None;
        }
        let mut conditions = Vec::new();
        let mut others = Vec::new();
        gather(query, &mut conditions, &mut others);
        let values: Box<[u64]> = conditions
            .iter()
            .map(digest)
            .chain([digest(others)])
            .collect();
        (values.len() <= Slots::BITS as usize).then(|| Self {
            family: digest((shape_of(query), values.len())),
            values,
            conditions,
        })
    }

    /// The slots in which it differs from the member with these values.
    pub(super) fn differences(&self, values: &[u64]) -> Slots {
        let pairs = self.values.iter().zip(values).enumerate();
        pairs.fold(0, |slots, (slot, (ours, theirs))| {
            slots | Slots::from(ours != theirs) << slot
        })
    }

    /// A hash that it shares with just those members that differ from it in no slot but `open`.
    pub(super) fn branch(&self, open: Slots) -> u64 {
        let fixed = self
            .values
            .iter()
            .enumerate()
            .filter(|(slot, _)| open >> slot & 1 == 0);
        digest((self.family, open, fixed.collect::<Vec<_>>()))
    }

    /// Whether `condition` is in one of the slots `open`, and has a constant that may differ there.
    pub(super) fn is_in(&self, open: Slots, condition: &Expr) -> bool {
        let mut slots = self.conditions.iter().enumerate();
        has_constant(condition)
            && slots
                .any(|(slot, own)| open >> slot & 1 == 1 && own.any(&mut |part| part == condition))
    }
}

/// The sets of slots to leave open in wide views, where `varied` are those that have differed. The
/// first is all of them.
pub(super) fn choices(varied: Slots) -> Vec<Slots> {
    if varied.count_ones() <= FEW_VARIED {
        let smaller = |open: &Slots| open.checked_sub(1).map(|less| less & varied);
        let all = std::iter::successors(Some(varied), smaller);
        return all.filter(|&open| open != 0).collect();
    }
    let singles = (0..Slots::BITS)
        .map(|slot| varied & 1 << slot)
        .filter(|&single| single != 0);
    let singles = singles
        .take(MAX_SINGLES)
        .flat_map(|single| [varied & !single, single]);
    [varied].into_iter().chain(singles).collect()
}

fn gather<'a>(expr: &'a Expr, conditions: &mut Vec<&'a Expr>, others: &mut Vec<&'a Expr>) {
    if matches!(expr, Expr::Literal(_) | Expr::Number(_) | Expr::Negate(_)) {
        others.push(expr);
    }
    expr.operands()
        .for_each(|operand| gather(operand, conditions, others));
    for predicate in expr.predicates() {
        let parts = if predicate.is_positional() {
            vec![predicate]
        } else {
            predicate.conjuncts()
        };
        conditions.extend(parts.into_iter().filter(|part| has_constant(part)));
    }
}
