//! The views of one document.
//!
//! They are exact at the head of its feed, as the two change under one lock. That lock is held
//! while planning and patching, so only blocking threads take it.

mod saving;
mod shelving;
mod wide;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use ahash::{AHashMap, AHashSet};
use minview_adapters::Planning;
use minview_link::feed::{Attachment, ChangeRecord, Event, EventKind};
use minview_protocol::wire::UpkeepOutcome;
use minview_protocol::{DocumentName, Stamp};
use minview_server::{Answers, Feed, QuerySet, follows};
use minview_views::family::Setback;
use minview_views::{Cache, CachePlan, Learned, Operation, Order, Query, Timing, Upkeep};
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
pub(crate) use saving::Update;

use super::earlier::Earlier;
use super::pins::Pins;
use super::timing::Times;
use super::unsaved::Unsaved;
use crate::budget::{Holder, HolderId};
use crate::context::Context;
use crate::disk::Change;
use crate::rewriter::Rewriter;

/// The largest event that is fetched only to learn how it moves the paths of views.
const MAX_FOR_PATHS: usize = 16 << 10;
/// An answer that other views give gets a view of its own once it has been asked this often of late.
const OFTEN: u8 = 3;
/// A packed view takes at most one part in this many of the cache.
const PACKED_SHARE: usize = 8;

pub(crate) struct Views {
    pub(crate) name: DocumentName,
    pub(crate) feed: Arc<Feed>,
    pub(crate) pins: Pins,
    pub(crate) context: Arc<Context>,
    id: HolderId,
    held: RwLock<Contents>,
    /// Copies of what `held` would say, for threads that must not wait.
    bytes: AtomicUsize,
    count: AtomicUsize,
    /// It changes only while `held` is locked.
    unsaved: Mutex<Unsaved>,
}

#[derive(Default)]
struct Contents {
    cache: Cache,
    earlier: Earlier,
    /// Kept only where notices can come.
    times: Times,
    /// What `rewriter` was made from, unless the DTD is only assumed.
    attachment: Option<Attachment>,
    rewriter: Option<Arc<Rewriter>>,
    /// Whether it may hold nodes that no view needs.
    has_garbage: bool,
    /// How many times it has learned views from the origin.
    fetches: u64,
    /// The views of `cache` that families have bought.
    wide: AHashMap<Query, wide::Wide>,
}

/// What a query set asks of its answers, beside being exact.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Demands {
    pub(crate) order: Order,
    /// Whether their XML will do, so that copies need not be parsed.
    pub(crate) takes_text: bool,
}

impl Demands {
    pub(super) fn of(set: &QuerySet) -> Self {
        Self {
            order: set.order,
            takes_text: set.takes_text,
        }
    }

    /// The least that meets both.
    pub(super) fn and(self, other: Self) -> Self {
        Self {
            order: self.order.max(other.order),
            takes_text: self.takes_text && other.takes_text,
        }
    }
}

/// A plan, and the state that it is for.
pub(crate) struct Planned {
    pub(crate) plan: CachePlan,
    pub(crate) stamp: Stamp,
    pub(crate) rewriter: Option<Arc<Rewriter>>,
    pub(super) fetches: u64,
}

/// Plans for caches that hold nothing of use, by the address of their rewriter and the hash of their
/// views. There is none where those views do answer a query.
pub(super) type ColdPlans =
    AHashMap<(Option<usize>, u64), (Option<Arc<Rewriter>>, Option<Arc<CachePlan>>)>;

impl Contents {
    fn rewrite(&self, query: &Query) -> Query {
        self.rewriter
            .as_ref()
            .map_or_else(|| query.clone(), |rewriter| rewriter.rewrite(query))
    }
}

impl Views {
    pub(super) fn new(name: DocumentName, context: Arc<Context>) -> Arc<Self> {
        let has_file = context
            .folder
            .as_ref()
            .is_some_and(|folder| folder.has(&name));
        let unsaved = if has_file {
            Unsaved::NotLoaded
        } else {
            Unsaved::All
        };
        let feed = Feed::new(Stamp::default(), None, context.budget.server.clone());
        Arc::new_cyclic(|views: &Weak<Self>| Self {
            name,
            feed: feed.into(),
            pins: Pins::default(),
            id: context.budget.register(views.clone()),
            context,
            held: RwLock::default(),
            bytes: AtomicUsize::new(0),
            count: AtomicUsize::new(0),
            unsaved: Mutex::new(unsaved),
        })
    }

    pub(crate) fn count(&self) -> usize {
        self.count.load(Ordering::Relaxed)
    }

    pub(crate) fn plan(&self, queries: &[Query], demands: Demands) -> Planned {
        let (held, queries) = self.parsed_for(queries, demands);
        let plan = self.plan_on(&held.cache, &queries, demands);
        for view in plan.used() {
            self.context.budget.touch(self.id, view);
        }
        Planned {
            plan,
            stamp: self.feed.head(),
            rewriter: held.rewriter.clone(),
            fetches: held.fetches,
        }
    }

    /// The contents, with every copy parsed that `queries` may need the nodes of, and the queries as
    /// the DTD rewrites them.
    fn parsed_for(
        &self,
        queries: &[Query],
        demands: Demands,
    ) -> (RwLockReadGuard<'_, Contents>, Vec<Query>) {
        let rewrite = |held: &Contents| {
            queries
                .iter()
                .map(|query| held.rewrite(query))
                .collect::<Vec<_>>()
        };
        let held = self.held.read();
        let rewritten = rewrite(&held);
        // A query that the origin cannot evaluate may rest on any view.
        let needs_all = self.context.lacks_for(queries).is_some() && held.cache.has_unparsed();
        if !needs_all && !held.cache.has_unparsed_for(&rewritten, demands.takes_text) {
            return (held, rewritten);
        }
        drop(held);
        let mut held = self.held.write();
        let rewritten = rewrite(&held);
        if needs_all {
            held.cache.parse_all();
        }
        held.cache.parse_for(&rewritten, demands.takes_text);
        self.publish_size(&held);
        (RwLockWriteGuard::downgrade(held), rewritten)
    }

    /// Whether it needs nothing from the origin for `queries`.
    pub(crate) fn can_answer(&self, queries: &[Query]) -> bool {
        self.plan(queries, Demands::default())
            .plan
            .wanted()
            .next()
            .is_none()
    }

    /// Plans for one document among many. Those that hold nothing of use share a plan in `cold`.
    pub(super) fn plan_among_many(
        &self,
        queries: &[Query],
        demands: Demands,
        cold: &mut ColdPlans,
    ) -> (Arc<CachePlan>, Stamp) {
        if let Some(shared) = self.cold_plan(queries, demands, cold) {
            return shared;
        }
        let Planned {
            mut plan, stamp, ..
        } = self.plan(queries, demands);
        if plan.wanted().next().is_some() {
            self.add_base(&mut plan);
        }
        (plan.into(), stamp)
    }

    fn cold_plan(
        &self,
        queries: &[Query],
        demands: Demands,
        cold: &mut ColdPlans,
    ) -> Option<(Arc<CachePlan>, Stamp)> {
        let held = self.held.read();
        let queries: Vec<Query> = queries.iter().map(|query| held.rewrite(query)).collect();
        let views = held
            .cache
            .digest_if_apart_from(&queries)
            .filter(|_| held.earlier.iter().next().is_none())?;
        let rewriter = held
            .rewriter
            .as_ref()
            .map(|rewriter| Arc::as_ptr(rewriter).addr());
        let (_, plan) = cold.entry((rewriter, views)).or_insert_with(|| {
            let mut cache = held.cache.clone();
            cache.parse_all();
            let is_of_use = self
                .plan_on(&cache, &queries, demands)
                .used()
                .any(|view| cache.contains(view));
            let plan =
                (!is_of_use).then(|| self.plan_on(&Cache::default(), &queries, demands).into());
            (held.rewriter.clone(), plan)
        });
        Some((plan.clone()?, self.feed.head()))
    }

    pub(super) fn plan_on(&self, cache: &Cache, queries: &[Query], demands: Demands) -> CachePlan {
        if let Some(lacks) = self.context.lacks_for(queries) {
            return cache.plan_lacking(queries, demands.order, lacks);
        }
        match self.context.origin.views.planning() {
            // Views are saved from their nodes.
            Planning::Paths if demands.takes_text && self.context.folder.is_none() => {
                cache.plan_for_text(queries)
            }
            Planning::Paths => cache.plan_with_paths(queries),
            Planning::Copies => cache.plan(queries, demands.order),
            Planning::SimplePaths => cache.plan_with_simple_paths(queries),
        }
    }

    /// Gives `plan` a base, from the latest earlier version that has any of its views.
    pub(super) fn add_base(&self, plan: &mut CachePlan) {
        let earlier = self.held.read().earlier.clone();
        for (stamp, cache) in earlier.iter() {
            if plan.base().is_none() {
                plan.use_earlier(stamp.to_string(), cache);
            }
        }
    }

    /// Gives a plan for another version these views as its base.
    pub(crate) fn offer_as_base(&self, plan: &mut CachePlan) {
        let wanted: Vec<Query> = plan.wanted().cloned().collect();
        let (held, _) = self.parsed_for(&wanted, Demands::default());
        plan.use_earlier(self.feed.head().to_string(), &held.cache);
    }

    /// The answers that `queries` had at `stamp`, for a proxy behind this one.
    pub(crate) fn earlier(&self, stamp: Stamp, queries: &[Query]) -> Option<Answers> {
        let earlier = self.held.read().earlier.clone();
        let (_, cache) = earlier.iter().find(|(own, _)| *own == stamp)?;
        let (answers, excerpt) = cache.answers_with_paths(queries)?;
        Some(Answers {
            stamp,
            answers,
            document: Some(excerpt),
            report: None,
        })
    }

    /// Whether views have come from the origin since a plan was made.
    pub(super) fn has_learned_since(&self, planned: &Planned) -> bool {
        self.held
            .try_read()
            .is_none_or(|held| held.fetches != planned.fetches)
    }

    /// Keeps views that are exact at `stamp`, if they can be brought forward from there.
    ///
    /// They come from answering `asked`. If a wide view did that, it returns when that was bought.
    pub(super) fn learn(
        &self,
        mut learned: Learned,
        stamp: Stamp,
        were_fetched: bool,
        asked: &[Query],
    ) -> Option<SystemTime> {
        let pinned = self.pins.among(asked);
        let held = self.held.read();
        let pinned: AHashSet<Query> = pinned.iter().map(|query| held.rewrite(query)).collect();
        let widened = learned
            .sources()
            .iter()
            .find_map(|view| Some(held.wide.get(view)?.bought));
        drop(held);
        learned.retain_derived(|query| {
            pinned.contains(query) || self.context.budget.touch(self.id, query) >= OFTEN
        });
        self.keep(learned, stamp, were_fetched);
        widened
    }

    fn keep(&self, learned: Learned, stamp: Stamp, were_fetched: bool) {
        // This takes time for large views, so it is done before the lock is taken.
        let record = (were_fetched && self.context.folder.is_some())
            .then(|| Change::learned(&learned, stamp, false));
        let mut held = self.held.write();
        let Some(events) = self
            .feed
            .since(stamp)
            .filter(|events| !events.iter().any(|event| event.is_opaque()))
        else {
            return;
        };
        if were_fetched {
            let on_time = record.filter(|_| events.is_empty());
            self.note(|| on_time.or_else(|| Some(Change::learned(&learned, stamp, true))));
        }
        let before = held.cache.memory_size();
        let queries: Vec<Query> = learned.queries().cloned().collect();
        let new: Vec<Query> = learned
            .queries()
            .filter(|query| !held.cache.contains(query))
            .cloned()
            .collect();
        held.cache
            .learn(learned, events.iter().flat_map(|event| &event.operations));
        if self.context.origin.has_journal {
            let Contents { times, cache, .. } = &mut *held;
            times.note_learned(&queries, cache);
        }
        held.fetches += u64::from(were_fetched);
        for (query, bytes) in held
            .cache
            .shares(new.iter(), held.cache.memory_size().saturating_sub(before))
        {
            self.context.budget.add(self.id, query, bytes);
        }
        held.has_garbage |= were_fetched;
        self.publish_size(&held);
        drop(held);
        self.context.budget.make_room();
    }

    /// Whether the views are better kept by fetching the whole of a change than by its outline.
    pub(super) fn wants_whole(&self, outline: &[Operation], size: usize) -> bool {
        let held = self.held.read();
        // A wide view is left to be dropped. Its family pays for the difference if it still has use.
        let matters = |view: &Query| !held.wide.contains_key(view);
        match outline
            .iter()
            .map(|operation| held.cache.foresee_for(operation, matters))
            .max()
        {
            Some(Upkeep::Refreshed) => true,
            // Its content is of no use here, so it must cost less than the requests that it spares.
            Some(Upkeep::Patched) => size <= MAX_FOR_PATHS,
            _ => false,
        }
    }

    /// Moves the views and the feed on to the next version. Unless it `is_news`, the event only
    /// tells of a document that was there before, and stays out of the change log.
    pub(crate) fn apply(&self, event: Event, is_news: bool) {
        let mut held = self.held.write();
        if let Some(setback) = setback_of(&event, self.feed.head()) {
            self.context.widening.set_back(&self.name, setback);
        }
        match &event.kind {
            EventKind::Change { record, .. } if follows(self.feed.head(), &event) => {
                let sharpened = held
                    .rewriter
                    .as_ref()
                    .and_then(|rewriter| rewriter.sharpen(record));
                self.keep_up(
                    &mut held,
                    sharpened.as_deref().unwrap_or(&event.operations),
                    Some(record),
                );
            }
            EventKind::Revised { .. } if follows(self.feed.head(), &event) => {
                held.cache.parse_all();
                let before = held.cache.clone();
                self.keep_up(&mut held, &event.operations, None);
                if held.cache.views().len() < before.views().len() {
                    held.earlier.keep(self.feed.head(), before);
                }
            }
            EventKind::Dtd { .. } if follows(self.feed.head(), &event) => {
                let reads_ids = |query: &&Query| query.expr().calls_id();
                let views: Vec<Query> = held
                    .cache
                    .views()
                    .map(|(query, _)| query)
                    .filter(reads_ids)
                    .cloned()
                    .collect();
                views.iter().for_each(|query| self.forget(&mut held, query));
            }
            _ => {
                self.context
                    .metrics
                    .resyncs
                    .inc_by((self.feed.head() != Stamp::default()).into());
                let mut before = self.forget_all(&mut held);
                if self.context.origin.views.sends_patches() && before.views().len() > 0 {
                    before.parse_all();
                    held.earlier.keep(self.feed.head(), before);
                }
            }
        }
        if self.feed.head() != Stamp::default() {
            held.times.note_write();
        }
        let event = Arc::new(event);
        let is_step = follows(self.feed.head(), &event) && !event.is_opaque() && !is_notice(&event);
        self.note(|| is_step.then(|| Change::Event(event.clone())));
        self.feed.push(
            event,
            is_news.then_some((&self.context.changes, &self.name)),
        );
        self.adopt_dtd(&mut held, self.feed.dtd());
        self.publish_size(&held);
        drop(held);
        self.context.budget.make_room();
    }

    /// Each view, with what `operations` would mean for it and the first thing that it reads and
    /// they touch.
    pub(crate) fn rehearse(
        &self,
        version: u64,
        operations: &[Operation],
    ) -> Option<Vec<(Query, Upkeep, Option<String>)>> {
        let mut cache = Some(self.held.read())
            .filter(|_| self.feed.head().version == version)?
            .cache
            .clone();
        let views: Vec<Query> = cache.views().map(|(query, _)| query.clone()).collect();
        let touched = cache.update_all(&Vec::from_iter(operations), &|_| Timing::Before);
        let verdict = |query: Query| {
            let read = operations
                .iter()
                .find_map(|operation| operation.touched_read(&query));
            (
                query.clone(),
                touched.get(&query).copied().unwrap_or(Upkeep::Irrelevant),
                read,
            )
        };
        Some(views.into_iter().map(verdict).collect())
    }

    pub(crate) fn clear(&self) {
        self.forget_all(&mut self.held.write());
    }

    fn keep_up(
        &self,
        held: &mut Contents,
        operations: &[Operation],
        record: Option<&ChangeRecord>,
    ) {
        for view in record
            .map(|record| held.times.doubted(record))
            .unwrap_or_default()
        {
            self.forget(held, &view);
        }
        let count = held.cache.views().len();
        let metrics = &self.context.metrics;
        let Contents { cache, times, .. } = held;
        let ttl = self.context.config.ttl;
        let touched = cache.update_all(&Vec::from_iter(operations), &|view| {
            record.map_or(Timing::Unknown, |record| times.of(view, record, ttl))
        });
        if self.context.origin.has_journal {
            times.note_views(touched.keys(), cache);
        }
        if let Some(tables) = held.cache.take_outdated_tables()
            && self.context.origin.views.sends_patches()
        {
            held.earlier.keep(self.feed.head(), tables);
        }
        let refreshed = touched
            .values()
            .filter(|upkeep| **upkeep == Upkeep::Refreshed)
            .count();
        metrics.count_upkeep(UpkeepOutcome::Irrelevant, count - touched.len());
        metrics.count_upkeep(UpkeepOutcome::Patched, touched.len() - refreshed);
        metrics.count_upkeep(UpkeepOutcome::Refreshed, refreshed);
        touched
            .keys()
            .filter(|query| !held.cache.contains(query))
            .for_each(|query| self.context.budget.remove(self.id, query));
        self.review_wide(held, touched.keys());
        held.has_garbage = true;
    }

    fn adopt_dtd(&self, held: &mut Contents, attachment: Option<Attachment>) {
        let assumed = self.context.assumed.get(&self.name);
        if attachment != held.attachment
            || attachment.is_none() && held.rewriter.is_some() != assumed.is_some()
        {
            let enforced = attachment
                .as_ref()
                .and_then(|own| self.context.rewriters.of(own));
            held.rewriter = enforced.or(assumed.cloned());
            held.attachment = attachment;
        }
    }

    /// Keeps only the compressed text of a view, or nothing of one that is so already. With a
    /// folder it has gone to the disk instead, and a wide view is of use only for its nodes.
    fn pack_or_forget(&self, held: &mut Contents, query: &Query) {
        let budget = &self.context.budget;
        let may_pack = self.context.folder.is_none() && !held.wide.contains_key(query);
        match may_pack
            .then(|| held.cache.pack(query, budget.size / PACKED_SHARE))
            .flatten()
        {
            Some(bytes) => {
                budget.note_packed(self.id, query, bytes);
                held.has_garbage = true;
            }
            None => self.forget(held, query),
        }
    }

    fn forget(&self, held: &mut Contents, query: &Query) {
        held.cache.forget(query);
        held.wide.remove(query);
        held.has_garbage = true;
        self.context.budget.remove(self.id, query);
    }

    /// It gives back what the cache was.
    fn forget_all(&self, held: &mut Contents) -> Cache {
        let cache = std::mem::take(&mut held.cache);
        held.wide.clear();
        for (query, _) in cache.views() {
            self.context.budget.remove(self.id, query);
        }
        cache
    }

    fn publish_size(&self, held: &Contents) {
        let bytes = held.cache.memory_size() + held.earlier.memory_size();
        self.context
            .budget
            .resize(self.bytes.swap(bytes, Ordering::Relaxed), bytes);
        self.count
            .store(held.cache.views().len(), Ordering::Relaxed);
    }
}

impl Holder for Views {
    fn evict(&self, mut views: Vec<(Query, usize)>) {
        let pins: Vec<Query> = if views.is_empty() {
            Vec::new()
        } else {
            self.pins.queries()
        };
        let mut held = self.held.write();
        let pinned: AHashSet<Query> = pins.iter().map(|query| held.rewrite(query)).collect();
        views.retain(|(query, _)| !pinned.contains(query));
        let evicted = self.set_aside(&held.cache, &views);
        for (query, _) in views {
            self.context
                .metrics
                .evictions
                .inc_by(held.cache.contains(&query).into());
            self.pack_or_forget(&mut held, &query);
        }
        held.earlier = Earlier::default();
        if std::mem::take(&mut held.has_garbage) {
            held.cache.compact();
        }
        self.publish_size(&held);
        drop(held);
        evicted.into_iter().for_each(|evicted| self.shelve(evicted));
    }
}

impl Drop for Views {
    fn drop(&mut self) {
        self.clear();
        self.context.budget.unregister(self.id);
        self.context.budget.resize(*self.bytes.get_mut(), 0);
    }
}

/// What the event after `head` would cost a wide view, unless that could be patched.
fn setback_of(event: &Event, head: Stamp) -> Option<Setback<'_>> {
    let revision = |size: Option<usize>| {
        Setback::Revision(&event.operations, size.map_or(u64::MAX, |size| size as u64))
    };
    match &event.kind {
        EventKind::Reset { .. } => Some(Setback::Total),
        _ if !follows(head, event) => Some(Setback::Total),
        EventKind::Revised { size, .. } => Some(revision(*size)),
        EventKind::Change { record, .. } if is_notice(event) && record.began.is_none() => {
            Some(revision(None))
        }
        _ => None,
    }
}

/// What such an event does to the views depends on when they were fetched, so it cannot be
/// replayed.
fn is_notice(event: &Event) -> bool {
    matches!(&event.kind, EventKind::Change { record, .. } if record.footprints.is_empty())
}
