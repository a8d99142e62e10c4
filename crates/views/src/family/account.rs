//! What has been paid towards one wide view, and what it costs.

use std::time::SystemTime;

use super::{Quote, Terms};
use crate::Query;
use crate::shape::digest;

/// How many members are remembered, to drop their views once this one is held.
const MAX_MEMBERS: usize = 1 << 14;
/// The same, from before it has an account.
const MAX_EARLY: usize = 16;
/// How many other views are remembered that the same misses have paid towards.
const MAX_SHARED: usize = 16;
/// However much of a view is held, its paths cost about one part in this many.
const LEAST_PART: u64 = 8;

/// What a cache lacks of a wide view, in the documents that have just missed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Need {
    /// How many documents have nothing of it.
    pub absent: usize,
    /// How many have it at an earlier version, so that only the difference would cross.
    pub outdated: usize,
}

/// How one wide view stands, for people.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Standing {
    /// The view.
    pub view: Query,
    /// The bytes that misses have cost since it was last bought, less what writes would have cost it.
    pub paid: u64,
    /// The sum at which it is bought, once the origin has been asked.
    pub price: Option<u64>,
    /// Whether it is never bought, as it would not fit the cache.
    pub is_too_large: bool,
    /// When it was last bought.
    pub widened: Option<SystemTime>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Activity {
    #[default]
    Idle,
    Quoting,
    Buying(Need),
}

/// A few misses that no account has yet.
#[derive(Debug, Default)]
pub(super) struct Misses {
    pub(super) cost: u64,
    /// The hashes of their queries.
    members: Vec<u64>,
}

impl Misses {
    pub(super) fn add(&mut self, member: &Query, cost: u64) {
        self.cost += cost;
        self.members
            .extend((self.members.len() < MAX_EARLY).then(|| digest(member)));
    }

    pub(super) fn append(&mut self, other: Self) {
        self.cost += other.cost;
        self.members.extend(other.members);
    }
}

#[derive(Debug, Default)]
pub(super) struct Account {
    pub(super) activity: Activity,
    /// The ledger's clock at its last payment.
    pub(super) used: u64,
    pub(super) paid: u64,
    /// All that was ever paid in, and what that was at the last quote.
    spent: u64,
    quoted_at: u64,
    pub(super) quote: Option<Quote>,
    /// The bytes for one document, less what is held of it.
    price: u64,
    /// About what it costs to bring it up to date.
    renewal: u64,
    /// The last that a cache lacked of it.
    need: Need,
    /// The XML that the misses in `paid` have brought.
    brought: u64,
    /// The hashes of their queries.
    members: Vec<u64>,
    /// How much of `paid` has also gone to each other view.
    shared: Vec<(Query, u64)>,
    widened: Option<SystemTime>,
}

impl Account {
    /// Takes in a miss of `member` that cost `cost`, brought `text`, and also pays towards `others`.
    pub(super) fn pay<'a>(
        &mut self,
        member: &Query,
        cost: u64,
        text: u64,
        others: impl Iterator<Item = &'a Query>,
    ) {
        self.paid += cost;
        self.spent += cost;
        self.brought += text;
        if self.members.len() < MAX_MEMBERS {
            self.members.push(digest(member));
        }
        for other in others {
            match self.shared.iter().position(|(known, _)| known == other) {
                Some(index) => self.shared[index].1 += cost,
                None if self.shared.len() < MAX_SHARED => self.shared.push((other.clone(), cost)),
                None => {}
            }
        }
    }

    /// Counts misses from before its view was worked out. They may be in the sum already.
    pub(super) fn take_over(&mut self, misses: &Misses) {
        self.paid = self.paid.max(misses.cost);
        self.spent = self.spent.max(misses.cost);
        self.members.extend(
            misses
                .members
                .iter()
                .take(MAX_MEMBERS.saturating_sub(self.members.len())),
        );
    }

    pub(super) fn note_need(&mut self, need: Need) {
        self.need = need;
    }

    /// The sum at which it is bought.
    pub(super) fn due(&self, terms: &Terms) -> u64 {
        let Need { absent, outdated } = self.need;
        let renewal = if outdated > 0 { self.renewal } else { 0 };
        let whole = self.price.saturating_mul(absent as u64);
        whole
            .saturating_add(renewal)
            .saturating_add(terms.fetch_cost)
    }

    pub(super) fn is_earned(&self, terms: &Terms) -> bool {
        let has_price = self.need.absent == 0 || self.quote.is_some() && !self.wants_quote();
        has_price && !self.is_too_large(terms) && self.paid >= self.due(terms)
    }

    /// Quotes are asked at ever longer intervals, so that they cost little beside the misses.
    pub(super) fn wants_quote(&self) -> bool {
        let factor = if self.quote.is_some_and(|quote| !quote.is_rough) {
            4
        } else {
            2
        };
        self.need.absent > 0 && self.spent >= self.quoted_at.saturating_mul(factor)
    }

    /// `held` is how much of the view's XML the cache has.
    ///
    /// What its own misses brought is not taken off the price. Their bytes are in the sum, and to
    /// count them twice would buy the second half of a view as soon as the first had been asked for.
    pub(super) fn set_quote(&mut self, quote: Option<Quote>, held: u64) {
        self.activity = Activity::Idle;
        self.quoted_at = self.spent;
        if let Some(quote) = quote {
            let share = held.saturating_sub(self.brought) as f64 / quote.text.max(1) as f64;
            self.quote = Some(quote);
            self.price = quote.bytes;
            self.discount((quote.bytes as f64 * share) as u64);
        }
    }

    /// Takes `bytes` off the price, for nodes that are held by now.
    pub(super) fn discount(&mut self, bytes: u64) {
        let least = self.quote.map_or(0, |quote| quote.bytes / LEAST_PART);
        self.price = self.price.saturating_sub(bytes).max(least);
    }

    /// A write has changed `size` bytes of what the view reads, or an unknown part of it. Had the
    /// view been held, it would have cost a renewal.
    pub(super) fn suffer(&mut self, size: Option<u64>) {
        if let Some((size, quote)) = size.zip(self.quote) {
            let share = (size as f64 / quote.text.max(1) as f64).min(1.0);
            self.renewal = (quote.bytes as f64 * share) as u64;
        }
        self.paid = self.paid.saturating_sub(self.renewal);
    }

    /// The document has been replaced. Until a renewal has shown otherwise, half of the view is
    /// taken to differ.
    pub(super) fn lose(&mut self) {
        self.clear();
        if self.renewal == 0 {
            self.renewal = self.price / 2;
        }
    }

    /// Starts the sum anew.
    pub(super) fn clear(&mut self) {
        self.paid = 0;
        self.brought = 0;
        self.members = Vec::new();
        self.shared = Vec::new();
    }

    /// Ends a purchase that cost `cost`. It gives the hashes of the members that paid for it, and
    /// what they also paid towards other views.
    pub(super) fn close(
        &mut self,
        cost: u64,
        terms: &Terms,
        now: SystemTime,
    ) -> (Vec<u64>, Vec<(Query, u64)>) {
        let bytes = cost.saturating_sub(terms.fetch_cost);
        match std::mem::take(&mut self.activity) {
            Activity::Buying(Need { absent: 0, .. }) => self.renewal = bytes,
            Activity::Buying(Need { absent, .. }) => {
                // If it is lost, it must be earned in full.
                let quoted = self.quote.map_or(0, |quote| quote.bytes);
                self.price = quoted.max(bytes / absent as u64);
                self.widened = Some(now);
            }
            Activity::Idle | Activity::Quoting => {}
        }
        let paid_for = (
            std::mem::take(&mut self.members),
            std::mem::take(&mut self.shared),
        );
        self.clear();
        paid_for
    }

    pub(super) fn standing(&self, view: &Query, terms: &Terms) -> Standing {
        Standing {
            view: view.clone(),
            paid: self.paid,
            price: self.quote.map(|_| self.due(terms)),
            is_too_large: self.is_too_large(terms),
            widened: self.widened,
        }
    }

    /// The bytes that it takes, without its view.
    pub(super) fn memory_size(&self) -> usize {
        size_of::<Self>()
            + self.members.capacity() * size_of::<u64>()
            + self.shared.capacity() * size_of::<(Query, u64)>()
    }

    fn is_too_large(&self, terms: &Terms) -> bool {
        self.quote.is_some_and(|quote| quote.memory > terms.room)
    }
}
