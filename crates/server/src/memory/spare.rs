//! The order in which a server gives up what it can do without.

use std::collections::BTreeMap;
use std::sync::Weak;
use std::time::{Duration, Instant};

/// A request in flight may need what is younger than this, so that goes last.
const FRESH: Duration = Duration::from_secs(2);

/// The owner of [claims](super::Claim).
pub trait Spare: Send + Sync {
    /// Frees what a claim counts, and drops the claim, if it still has it. It is asked only once.
    fn give_up(&self, claim: ClaimId);
}

/// What a claim is for, which decides how long it outlasts others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Worth {
    /// It alone is more than the budget.
    TooLarge,
    /// An event of a feed that has no reader.
    UnreadHistory,
    /// A version that a write has just replaced, for a fetch that races the feed.
    OldVersion,
    /// A version from the history on disk, which can be read again.
    PastVersion,
    /// An event of a feed whose reader may come back. Without it, that reader starts anew.
    History,
    /// A version that a large change has replaced, so that a proxy can be sent a patch against it.
    PatchBase,
    /// A document's index and memo.
    Index,
    /// An entry of the change log. Without it, a proxy compares the versions of all its documents.
    ChangeLog,
}

impl Worth {
    const ALL: [Self; 8] = [
        Self::TooLarge,
        Self::UnreadHistory,
        Self::OldVersion,
        Self::PastVersion,
        Self::History,
        Self::PatchBase,
        Self::Index,
        Self::ChangeLog,
    ];

    /// A claim counts as this much younger than it is. So an index outlasts much history, but
    /// not once it has gone unused for hours.
    fn grace(self) -> Duration {
        Duration::from_secs(match self {
            Self::TooLarge | Self::UnreadHistory => 0,
            Self::OldVersion => 10,
            Self::PastVersion => 5 * 60,
            Self::History => 15 * 60,
            Self::PatchBase | Self::Index => 60 * 60,
            Self::ChangeLog => 2 * 60 * 60,
        })
    }
}

/// Tells one claim from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClaimId {
    worth: Worth,
    number: u64,
}

/// The claims that have not been asked for yet: by worth, and then oldest first.
#[derive(Debug, Default)]
pub(super) struct Queues {
    claims: BTreeMap<ClaimId, (Instant, Weak<dyn Spare>)>,
    count: u64,
}

impl Queues {
    pub(super) fn add(&mut self, worth: Worth, owner: Weak<dyn Spare>, now: Instant) -> ClaimId {
        self.count += 1;
        let number = self.count;
        let id = ClaimId { worth, number };
        self.claims.insert(id, (now, owner));
        id
    }

    pub(super) fn remove(&mut self, id: ClaimId) {
        self.claims.remove(&id);
    }

    /// Takes out the claim that is worth least. With `spares_fresh`, never a fresh one.
    pub(super) fn take_least(
        &mut self,
        now: Instant,
        spares_fresh: bool,
    ) -> Option<(ClaimId, Weak<dyn Spare>)> {
        let oldest_of = |worth| {
            let all = ClaimId { worth, number: 0 }..ClaimId {
                worth,
                number: u64::MAX,
            };
            let (&id, &(made, _)) = self.claims.range(all).next()?;
            let fits = worth != Worth::TooLarge;
            let is_fresh = fits && now - made < FRESH;
            Some((fits, is_fresh, made + worth.grace(), id))
        };
        let (_, is_fresh, _, id) = Worth::ALL.into_iter().filter_map(oldest_of).min()?;
        if is_fresh && spares_fresh {
            return None;
        }
        self.claims.remove(&id).map(|(_, owner)| (id, owner))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Feed;

    /// The order in which claims go that are so many seconds old.
    fn order(claims: &[(Worth, u64)], spares_fresh: bool) -> Vec<Worth> {
        let now = Instant::now() + Duration::from_secs(100_000);
        let mut queues = Queues::default();
        for &(worth, age) in claims {
            queues.add(worth, Weak::<Feed>::new(), now - Duration::from_secs(age));
        }
        std::iter::from_fn(|| queues.take_least(now, spares_fresh))
            .map(|(id, _)| id.worth)
            .collect()
    }

    #[test]
    fn what_is_worth_least_goes_first() {
        use Worth::*;
        let claims = [
            (Index, 600),
            (History, 60),
            (UnreadHistory, 5),
            (TooLarge, 0),
        ];
        assert_eq!(
            order(&claims, false),
            [TooLarge, UnreadHistory, History, Index]
        );
        let with_idle_index = [(History, 60), (Index, 10_000)];
        assert_eq!(order(&with_idle_index, false), [Index, History]);
    }

    #[test]
    fn what_a_request_in_flight_may_need_goes_last() {
        use Worth::*;
        let claims = [(UnreadHistory, 0), (Index, 5)];
        assert_eq!(order(&claims, false), [Index, UnreadHistory]);
        assert_eq!(order(&claims, true), [Index]);
    }
}
