//! The sums of all families, and the decisions that follow from them.

use std::hash::Hash;
use std::time::SystemTime;

use ahash::{AHashMap, AHashSet};

use super::account::{Account, Activity, Misses};
use super::member::{Member, Slots, choices};
use super::{Form, Need, Quote, Standing, wide_views};
use crate::shape::digest;
use crate::{Operation, Query};

/// Misses that have cost less are not worth the request for a price.
const LEAST_SUM: u64 = 1024;
/// Asking for prices may cost one part in this many of what the misses have.
const QUOTING_PART: u64 = 4;
/// About what a family or a branch takes in its table.
const ENTRY_SIZE: usize = 256;

/// What the proxy's settings mean for a purchase.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// What the requests of one fetch count for, beside their bytes.
    pub fetch_cost: u64,
    /// The most memory that one wide view may take.
    pub room: u64,
    /// The most memory that the ledger itself may take.
    pub max_bytes: usize,
}

/// One query that the origin has answered.
#[derive(Clone, Debug)]
pub struct Payment {
    /// What was asked.
    pub query: Query,
    /// Its share of the bytes on the link, and of what the requests count for.
    pub cost: u64,
    /// The size of its answer.
    pub text: u64,
}

/// What the ledger wants done. Its views get no other errand until it is told the outcome.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Errand {
    /// Find out what these views cost, and call [`Ledger::quoted`]. Each comes with its sum so far
    /// and its last quote.
    Quote(Vec<(Query, u64, Option<Quote>)>),
    /// Fetch this view, for about this much, and call [`Ledger::bought`] or [`Ledger::failed`].
    Buy(Query, u64),
}

/// What a write would have cost a wide view, and so counts against buying it.
#[derive(Clone, Copy, Debug)]
pub enum Setback<'a> {
    /// All views of the document are lost.
    Total,
    /// This many bytes were rewritten, of which only the outline is known.
    Revision(&'a [Operation], u64),
    /// This view is held, and the origin must be asked about parts of it again.
    Stale(&'a Query),
}

/// The families of all documents and patterns, each of which is a *scope* `S`.
///
/// It does no I/O and reads no clock. After a fetch, the caller [pays](Self::pay) for it, looks up
/// what its cache lacks of the wide views named, and asks what to [do](Self::decide). When it takes
/// more than [`Terms::max_bytes`], it forgets what was paid longest ago.
#[derive(Debug)]
pub struct Ledger<S> {
    terms: Terms,
    books: AHashMap<S, Book>,
    /// How many payments there have been.
    clock: u64,
    bytes: usize,
}

#[derive(Debug, Default)]
struct Book {
    families: AHashMap<u64, Family>,
    branches: AHashMap<u64, Branch>,
    accounts: AHashMap<Query, Account>,
    /// What may still be spent on prices. The request that overdraws it is allowed.
    allowance: i64,
}

#[derive(Debug)]
struct Family {
    /// The slots of the first member, and those in which another has differed from it.
    first: Box<[u64]>,
    varied: Slots,
    /// The last miss from before any two differed.
    unassigned: Misses,
    used: u64,
}

/// The members of a family that differ only in some slots, and so have the same wide views.
///
/// Most branches have one miss and no more, so those views are worked out only when it has several.
#[derive(Debug, Default)]
struct Branch {
    views: Option<Box<[Query]>>,
    /// Its misses until then.
    early: Misses,
    used: u64,
}

impl<S: Clone + Eq + Hash> Ledger<S> {
    /// A ledger with no families.
    pub fn new(terms: Terms) -> Self {
        Self {
            terms,
            books: AHashMap::new(),
            clock: 0,
            bytes: 0,
        }
    }

    /// Takes in the misses of one fetch, and returns the wide views that they have paid towards.
    pub fn pay(&mut self, scope: &S, payments: &[Payment], form: Form) -> Vec<Query> {
        let mut views = Vec::new();
        let mut seen = AHashSet::new();
        for payment in payments {
            let Some(member) = Member::of(payment.query.expr()) else {
                continue;
            };
            self.clock += 1;
            if !self.books.contains_key(scope) {
                self.bytes += size_of::<(S, Book)>() + ENTRY_SIZE;
            }
            let book = self.books.entry(scope.clone()).or_default();
            let paid = book.pay(&member, payment, form, self.clock, &mut self.bytes);
            views.extend(paid.into_iter().filter(|view| seen.insert(view.clone())));
        }
        if self.bytes > self.terms.max_bytes {
            self.forget_oldest();
        }
        views
    }

    /// What to do about some wide views, of which the cache lacks so much.
    pub fn decide(&mut self, scope: &S, needs: &[(Query, Need)]) -> Option<Errand> {
        let terms = self.terms;
        let book = self.books.get_mut(scope)?;
        for (view, need) in needs.iter().filter(|(_, need)| *need != Need::default()) {
            book.accounts
                .entry(view.clone())
                .and_modify(|account| account.note_need(*need));
        }
        let accounts = &book.accounts;
        let all = || {
            needs
                .iter()
                .filter_map(|(view, need)| Some((view, *need, accounts.get(view)?)))
        };
        // A view that is on its way will answer the same members as the others here.
        if all().any(|(.., account)| matches!(account.activity, Activity::Buying(_))) {
            return None;
        }
        let open = || {
            all().filter(|(_, need, account)| {
                *need != Need::default() && account.activity == Activity::Idle
            })
        };
        let earned = open().filter(|(.., account)| account.is_earned(&terms));
        let best = earned
            .min_by_key(|(.., account)| (std::cmp::Reverse(account.paid), account.due(&terms)));
        if let Some((view, need, account)) = best {
            let errand = Errand::Buy(view.clone(), account.due(&terms));
            book.accounts.get_mut(view)?.activity = Activity::Buying(need);
            return Some(errand);
        }
        let unknown = open().filter(|(.., account)| book.allowance >= 0 && account.wants_quote());
        let unknown: Vec<_> = unknown
            .map(|(view, _, account)| (view.clone(), account.paid, account.quote))
            .collect();
        for (view, ..) in &unknown {
            book.accounts.get_mut(view)?.activity = Activity::Quoting;
        }
        (!unknown.is_empty()).then_some(Errand::Quote(unknown))
    }

    /// Takes in what a view costs, or that the origin did not say. The cache holds `held` bytes of
    /// its XML, and asking has cost `cost`.
    pub fn quoted(&mut self, scope: &S, view: &Query, quote: Option<Quote>, held: u64, cost: u64) {
        if let Some(book) = self.books.get_mut(scope) {
            book.allowance = book.allowance.saturating_sub_unsigned(cost);
            book.accounts
                .entry(view.clone())
                .and_modify(|account| account.set_quote(quote, held));
        }
    }

    /// Notes that a view has been fetched for `cost`. It returns a test for the queries whose own
    /// views are no longer needed.
    pub fn bought(
        &mut self,
        scope: &S,
        view: &Query,
        cost: u64,
        form: Form,
        now: SystemTime,
    ) -> impl Fn(&Query) -> bool + use<S> {
        let terms = self.terms;
        let book = self.books.get_mut(scope);
        let members = book.and_then(|book| book.close(view, cost, form, &terms, now));
        let members: AHashSet<u64> = members.into_iter().flatten().collect();
        move |query| members.contains(&digest(query))
    }

    /// Notes that a view could not be fetched. It must be earned again.
    pub fn failed(&mut self, scope: &S, view: &Query) {
        if let Some(account) = self
            .books
            .get_mut(scope)
            .and_then(|book| book.accounts.get_mut(view))
        {
            account.activity = Activity::Idle;
            account.clear();
        }
    }

    /// Takes off the sums what a write would have cost their views. So a view is not bought where
    /// writes come faster than the misses that would pay for them.
    pub fn set_back(&mut self, scope: &S, setback: Setback<'_>) {
        let Some(book) = self.books.get_mut(scope) else {
            return;
        };
        match setback {
            Setback::Total => {
                book.families
                    .values_mut()
                    .for_each(|family| family.unassigned = Misses::default());
                book.branches.retain(|_, branch| branch.views.is_some());
                book.accounts.values_mut().for_each(Account::lose);
            }
            Setback::Revision(outline, size) => {
                let is_touched = |view| {
                    outline
                        .iter()
                        .any(|operation| operation.touched_read(view).is_some())
                };
                let touched = book
                    .accounts
                    .iter_mut()
                    .filter(|(view, _)| is_touched(view));
                touched.for_each(|(_, account)| account.suffer(Some(size)));
            }
            Setback::Stale(view) => {
                book.accounts
                    .entry(view.clone())
                    .and_modify(|account| account.suffer(None));
            }
        }
    }

    /// How one wide view stands.
    pub fn standing(&self, scope: &S, view: &Query) -> Option<Standing> {
        let account = self.books.get(scope)?.accounts.get(view)?;
        Some(account.standing(view, &self.terms))
    }

    /// How each wide view stands that a miss of `query` would pay towards.
    pub fn standings_of(&self, scope: &S, query: &Query, form: Form) -> Vec<Standing> {
        let Some((book, member)) = self.books.get(scope).zip(Member::of(query.expr())) else {
            return Vec::new();
        };
        let Some(family) = book.families.get(&member.family) else {
            return Vec::new();
        };
        let mut standings: Vec<Standing> = Vec::new();
        for open in choices(family.varied | member.differences(&family.first)) {
            let early = book
                .branches
                .get(&member.branch(open))
                .map_or(&family.unassigned, |branch| &branch.early);
            for view in views_of(&member, query, open, form) {
                let mut unopened = Account::default();
                unopened.take_over(early);
                if standings.iter().all(|known| known.view != view) {
                    standings.push(
                        book.accounts
                            .get(&view)
                            .unwrap_or(&unopened)
                            .standing(&view, &self.terms),
                    );
                }
            }
        }
        standings
    }

    /// How every wide view stands, in no order.
    pub fn standings(&self) -> impl Iterator<Item = (&S, Standing)> {
        self.books.iter().flat_map(move |(scope, book)| {
            let accounts = book.accounts.iter();
            accounts.map(move |(view, account)| (scope, account.standing(view, &self.terms)))
        })
    }

    /// About how many bytes it takes.
    pub fn memory_size(&self) -> usize {
        self.bytes
    }

    /// Forgets ever more recent entries, until a quarter of its room is free.
    fn forget_oldest(&mut self) {
        let mut age = self.clock;
        loop {
            self.bytes = self
                .books
                .values()
                .map(|book| size_of::<(S, Book)>() + book.memory_size())
                .sum();
            if self.bytes <= self.terms.max_bytes / 4 * 3 || age == 0 {
                return;
            }
            let oldest = self.books.values().filter_map(Book::oldest).min();
            age = age.min(self.clock - oldest.unwrap_or(0)) / 2;
            self.books
                .retain(|_, book| book.forget_up_to(self.clock - age));
        }
    }
}

impl Book {
    /// Pays into each wide view that would have answered the member, and returns them. `bytes`
    /// gains what that adds in memory.
    fn pay(
        &mut self,
        member: &Member<'_>,
        payment: &Payment,
        form: Form,
        now: u64,
        bytes: &mut usize,
    ) -> Vec<Query> {
        let Payment { query, cost, text } = payment;
        self.allowance = self.allowance.saturating_add_unsigned(cost / QUOTING_PART);
        let family = self.families.entry(member.family).or_insert_with(|| {
            *bytes += ENTRY_SIZE + size_of_val(&*member.values);
            Family {
                first: member.values.clone(),
                varied: 0,
                unassigned: Misses::default(),
                used: now,
            }
        });
        family.used = now;
        family.varied |= member.differences(&family.first);
        if family.varied == 0 {
            // To ask one query again and again is no reason for a wider view.
            family.unassigned = Misses::default();
            family.unassigned.add(query, *cost);
            return Vec::new();
        }
        let mut earlier = std::mem::take(&mut family.unassigned);
        let mut views = Vec::new();
        for open in choices(family.varied) {
            let branch = self.branches.entry(member.branch(open)).or_insert_with(|| {
                *bytes += ENTRY_SIZE;
                Branch::default()
            });
            branch.used = now;
            // Only the first and widest branch is sure to have the first member in it.
            branch.early.append(std::mem::take(&mut earlier));
            if branch.views.is_none()
                && (branch.early.cost == 0 || branch.early.cost + cost < LEAST_SUM)
            {
                branch.early.add(query, *cost);
                continue;
            }
            let before = std::mem::take(&mut branch.early);
            let own = branch
                .views
                .get_or_insert_with(|| views_of(member, query, open, form).into());
            for view in own.iter().filter(|view| *view != query) {
                let account = self.accounts.entry(view.clone()).or_insert_with(|| {
                    *bytes += size_of::<Account>() + view.memory_size();
                    Account::default()
                });
                account.take_over(&before);
                if !views.contains(view) {
                    views.push(view.clone());
                }
            }
        }
        for view in &views {
            if let Some(account) = self.accounts.get_mut(view) {
                let size = account.memory_size();
                account.used = now;
                account.pay(
                    query,
                    *cost,
                    *text,
                    views.iter().filter(|other| *other != view),
                );
                *bytes += account.memory_size() - size;
            }
        }
        views
    }

    /// Ends a purchase, and gives the hashes of the members that paid for it.
    fn close(
        &mut self,
        view: &Query,
        cost: u64,
        form: Form,
        terms: &Terms,
        now: SystemTime,
    ) -> Option<Vec<u64>> {
        let (members, shared) = self.accounts.get_mut(view)?.close(cost, terms, now);
        let most = shared.iter().map(|(_, amount)| *amount).max();
        for (other, amount) in shared {
            let Some(account) = self.accounts.get_mut(&other) else {
                continue;
            };
            // Those misses have bought one view, and must not buy a second.
            account.paid = account.paid.saturating_sub(amount);
            // A view that all of them paid towards is a wider one, and these nodes need not cross again.
            if form == Form::Paths && Some(amount) == most {
                account.discount(cost.saturating_sub(terms.fetch_cost));
            }
        }
        Some(members)
    }

    fn oldest(&self) -> Option<u64> {
        let families = self.families.values().map(|family| family.used);
        let branches = self.branches.values().map(|branch| branch.used);
        families
            .chain(branches)
            .chain(self.accounts.values().map(|account| account.used))
            .min()
    }

    /// Forgets what was last paid at `time` or before, and says whether anything is left.
    fn forget_up_to(&mut self, time: u64) -> bool {
        self.families.retain(|_, family| family.used > time);
        self.branches.retain(|_, branch| branch.used > time);
        self.accounts
            .retain(|_, account| account.used > time || account.activity != Activity::Idle);
        self.families.shrink_to_fit();
        self.branches.shrink_to_fit();
        self.accounts.shrink_to_fit();
        self.oldest().is_some()
    }

    fn memory_size(&self) -> usize {
        let families = self
            .families
            .values()
            .map(|family| size_of_val(&*family.first));
        let accounts = self
            .accounts
            .iter()
            .map(|(view, account)| view.memory_size() + account.memory_size());
        (1 + self.families.len() + self.branches.len()) * ENTRY_SIZE
            + families.chain(accounts).sum::<usize>()
    }
}

fn views_of(member: &Member<'_>, query: &Query, open: Slots, form: Form) -> Vec<Query> {
    let views = wide_views(query, &|condition| member.is_in(open, condition), form);
    views.iter().map(Query::for_keeping).collect()
}
