//! The part of [`Views`] that puts evicted views on [shelves](crate::disk::Shelves), and gets them back.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use minview_adapters::DocumentNews;
use minview_link::feed::Event;
use minview_link::survey::blank_supply;
use minview_protocol::{Result, Stamp, blocking};
use minview_server::follows;
use minview_views::{Cache, CachePlan, Learned, Order, Query};
use minview_xml::{Decoder, Encoder};

use super::Views;
use crate::cache::pins::Pin;
use crate::disk::ShelfKey;

/// A view of this size has a shelf of its own, and so can answer other queries than its own.
const LARGE_VIEW: usize = 16 << 10;
/// Small views share shelves of about this size. Asking for one brings back all.
const SHARED_SHELF: usize = 256 << 10;
/// About what one event costs on the link.
const BYTES_OF_AN_EVENT: usize = 400;
const WAIT_FOR_EVENTS: Duration = Duration::from_secs(10);

/// Evicted views on their way to the disk, as one cache for each shelf.
pub(super) struct Evicted(Stamp, Vec<Cache>);

impl Views {
    /// Takes copies of the views that are about to be evicted, which come with their sizes. Call it while `cache` is locked.
    pub(super) fn set_aside(&self, cache: &Cache, views: &[(Query, usize)]) -> Option<Evicted> {
        self.context.folder.as_ref()?;
        let mut shelves = Vec::new();
        let mut small = Vec::new();
        let mut bytes = 0;
        for (view, size) in views.iter().filter(|(view, _)| cache.contains(view)) {
            if *size >= LARGE_VIEW {
                shelves.push(cache.part(std::slice::from_ref(view)));
                continue;
            }
            small.push(view.clone());
            bytes += size;
            if bytes >= SHARED_SHELF {
                shelves.push(cache.part(&std::mem::take(&mut small)));
                bytes = 0;
            }
        }
        shelves.extend((!small.is_empty()).then(|| cache.part(&small)));
        (!shelves.is_empty()).then(|| Evicted(self.feed.head(), shelves))
    }

    /// Writes them to the disk, which should be done with no lock held.
    pub(super) fn shelve(&self, Evicted(stamp, shelves): Evicted) {
        let Some(folder) = &self.context.folder else {
            return;
        };
        for cache in shelves {
            self.context.shelves.put(folder, &self.name, stamp, &cache);
        }
        // The next saving then brings the folder back within its size.
        self.context.unsaved.lock().insert(self.name.clone());
    }

    pub(crate) fn has_shelves(&self) -> bool {
        self.context.shelves.has_any(&self.name)
    }

    /// Whether a shelf has something that `plan` wants. It may use the disk.
    pub(crate) fn may_recall(&self, plan: &CachePlan) -> bool {
        self.has_shelves()
            && !self
                .shelves_for(&Vec::from_iter(plan.wanted().cloned()))
                .is_empty()
    }

    /// The shelves whose views would spare the origin some of `wanted`. It may use the disk.
    fn shelves_for(&self, wanted: &[Query]) -> Vec<ShelfKey> {
        let Some(folder) = &self.context.folder else {
            return Vec::new();
        };
        let found = self.context.shelves.find(folder, &self.name, wanted);
        let views = Vec::from_iter(found.overlapping.iter().map(|(_, view)| view.clone()));
        let used = providers(&views, wanted);
        let overlapping = found.overlapping.into_iter();
        let useful = overlapping.filter(|(_, view)| used.contains(view));
        found
            .exact
            .into_iter()
            .chain(useful.map(|(key, _)| key))
            .collect()
    }

    /// Brings back the views that are of use to `wanted`. They stay in memory while the pins live.
    pub(crate) async fn recall(self: &Arc<Self>, wanted: Vec<Query>) -> Result<Vec<Pin>> {
        let views = self.clone();
        let mut pins = Vec::new();
        for key in blocking(move || Ok(views.shelves_for(&wanted))).await? {
            let views = self.clone();
            let Some((stamp, learned)) = blocking(move || Ok(views.take_shelf(key))).await? else {
                continue;
            };
            pins.extend(learned.queries().map(|view| self.pins.pin(view)));
            self.bring_back(stamp, learned).await?;
        }
        Ok(pins)
    }

    fn take_shelf(&self, key: ShelfKey) -> Option<(Stamp, Learned)> {
        self.context
            .shelves
            .take(self.context.folder.as_ref()?, &self.name, key)
    }

    /// Learns views of an earlier state, by the events since. Without those, they are kept as a base
    /// for a patch.
    async fn bring_back(self: &Arc<Self>, stamp: Stamp, learned: Learned) -> Result<()> {
        let views = self.clone();
        let is_plain = |events: Vec<Arc<Event>>| events.iter().all(|event| can_replay(event));
        if self.feed.since(stamp).is_some_and(is_plain) {
            return blocking(move || {
                views.keep(learned, stamp, true);
                Ok(())
            })
            .await;
        }
        let old = blocking(move || Ok(cache_of(learned, &[]))).await?;
        let events = self.events_since(stamp, old.memory_size());
        let events = tokio::time::timeout(WAIT_FOR_EVENTS, events)
            .await
            .ok()
            .flatten();
        blocking(move || {
            let brought_forward = events.and_then(|events| {
                let new = cache_of(as_learned(&old)?, &events);
                Some((events.last()?.stamp, as_learned(&new)?))
            });
            let is_whole = |(_, new): &(_, Learned)| new.queries().count() == old.views().len();
            if !brought_forward.as_ref().is_some_and(is_whole) {
                views.keep_as_base(stamp, old);
            }
            if let Some((stamp, learned)) = brought_forward {
                views.keep(learned, stamp, true);
            }
            Ok(())
        })
        .await
    }

    /// The events from `stamp` up to the head of the feed, from the origin. `None` if it cannot give
    /// them, or they would cost more than a part of the `size` of the views.
    async fn events_since(&self, stamp: Stamp, size: usize) -> Option<Vec<Event>> {
        let head = self.feed.head();
        let count = head.version.checked_sub(stamp.version)?;
        let is_worth_it = count > 0 && count <= (size / 4 / BYTES_OF_AN_EVENT) as u64;
        if head.epoch != stamp.epoch || !is_worth_it || self.feed.since(stamp).is_some() {
            return None;
        }
        let origin = self.context.origin.feed.clone();
        let mut changes = origin.changes(self.name.clone(), Some(stamp));
        let mut events = Vec::new();
        let mut at = stamp;
        while at.version < head.version {
            match changes.next().await?.ok()? {
                DocumentNews::Event(event) if follows(at, &event) && can_replay(&event) => {
                    at = event.stamp;
                    events.push(*event);
                }
                _ => return None,
            }
        }
        Some(events)
    }

    fn keep_as_base(&self, stamp: Stamp, cache: Cache) {
        if self.context.origin.views.sends_patches() {
            let mut contents = self.held.write();
            contents.earlier.keep(stamp, cache);
            self.publish_size(&contents);
        }
    }
}

/// Those of `views` that a plan for `queries` would use. That follows from the queries alone, so
/// views with no nodes stand in for them.
fn providers(views: &[Query], queries: &[Query]) -> Vec<Query> {
    let plan = Cache::default().plan(views, Order::Document);
    let blank = blank_supply(&plan);
    let Some(rebuilt) = plan.rebuild(blank, None).ok().filter(|_| !views.is_empty()) else {
        return Vec::new();
    };
    let plan = cache_of(rebuilt.learned, &[]).plan(queries, Order::Document);
    plan.used().cloned().collect()
}

fn can_replay(event: &Event) -> bool {
    !event.is_opaque() && !super::is_notice(event)
}

fn cache_of(learned: Learned, since: &[Event]) -> Cache {
    let mut cache = Cache::default();
    cache.learn(learned, since.iter().flat_map(|event| &event.operations));
    cache
}

fn as_learned(cache: &Cache) -> Option<Learned> {
    let mut out = Encoder::default();
    cache.save(&mut out);
    Cache::default()
        .read_learned(&mut Decoder::new(&out.into_bytes()))
        .ok()
}
