//! Applying each document's events to its cache, in their order.
//!
//! A few blocking threads take turns over the documents that have events. One that must ask the
//! origin for more of an event steps aside meanwhile, so it delays no other.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use minview_link::feed::{Event, EventKind, Reason};
use minview_protocol::blocking;
use minview_server::follows;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use super::registry::{Followed, Registry};
use super::tracker::{Tracker, Work};
use crate::cache::{DocumentCache, Views};

const MAX_WORKERS: usize = 4;
/// How many whole events are fetched at once.
const MAX_FETCHES: usize = 32;
/// After this long the outline is applied, and the views that it touches are fetched when asked for.
const WAIT_FOR_WHOLE_EVENT: Duration = Duration::from_secs(3);
/// The events that wait may take this part of the cache's size, and at least so many bytes.
const SHARE_OF_CACHE: usize = 16;
const LEAST_ROOM: usize = 1 << 20;

pub(super) struct Queues {
    registry: Arc<Registry>,
    ready: Mutex<Ready>,
    /// The memory of all events that wait.
    bytes: watch::Sender<usize>,
    max_bytes: usize,
    fetches: Semaphore,
}

#[derive(Default)]
struct Ready {
    /// Those whose next event no worker has taken.
    documents: VecDeque<Arc<Followed>>,
    workers: usize,
}

impl Queues {
    pub(super) fn new(registry: Arc<Registry>) -> Arc<Self> {
        Arc::new(Self {
            max_bytes: (registry.context.budget.size / SHARE_OF_CACHE).max(LEAST_ROOM),
            registry,
            ready: Mutex::default(),
            bytes: watch::Sender::new(0),
            fetches: Semaphore::new(MAX_FETCHES),
        })
    }

    /// Adds an event to a document's queue.
    pub(super) fn push(self: &Arc<Self>, document: &Arc<Followed>, event: Box<Event>) {
        let registry = &self.registry;
        let is_in_pattern = registry.is_in_pattern(&document.name);
        let size = event.memory_size();
        let is_first = registry.change(document, |tracker| {
            let is_queued =
                tracker.receive(event, is_in_pattern, registry.context.connection.as_of());
            if is_queued {
                self.bytes.send_modify(|bytes| *bytes += size);
            }
            is_queued && tracker.backlog() == 1
        });
        if is_first {
            self.schedule(document.clone());
        }
    }

    /// Waits until more events may be queued. That takes only work, as no whole event is waited for
    /// while the queues are full.
    pub(super) async fn wait_for_room(&self) {
        self.wait_until(|bytes| bytes <= self.max_bytes).await;
    }

    async fn wait_until(&self, test: impl Fn(usize) -> bool) {
        // It cannot fail, as the sender is here.
        let _ = self.bytes.subscribe().wait_for(|bytes| test(*bytes)).await;
    }

    fn schedule(self: &Arc<Self>, document: Arc<Followed>) {
        let mut ready = self.ready.lock();
        ready.documents.push_back(document);
        if ready.workers < MAX_WORKERS {
            ready.workers += 1;
            let queues = self.clone();
            tokio::task::spawn_blocking(move || queues.work());
        }
    }

    fn next_document(&self) -> Option<Arc<Followed>> {
        let mut ready = self.ready.lock();
        let next = ready.documents.pop_front();
        ready.workers -= usize::from(next.is_none());
        next
    }

    fn work(self: Arc<Self>) {
        while let Some(document) = self.next_document() {
            let Some(work) = self.registry.change(&document, Tracker::start_work) else {
                continue;
            };
            let size = work.event.memory_size();
            let wants_whole = AssertUnwindSafe(|| document.cache().wants_whole(&work.event));
            if catch_unwind(wants_whole).unwrap_or(false) {
                tokio::spawn(self.clone().apply_whole(document, work, size));
            } else if self.apply(&document, work, size) {
                self.ready.lock().documents.push_back(document);
            }
        }
    }

    /// Applies the whole form of an outline if that comes in time, and else the outline.
    async fn apply_whole(self: Arc<Self>, document: Arc<Followed>, mut work: Work, size: usize) {
        let before = document.cache().views.feed.head();
        let fetch = async {
            let _turn = self.fetches.acquire().await;
            let origin = &self.registry.context.origin.feed;
            origin.whole_event(&document.name, before).await.ok()
        };
        let whole = tokio::select! {
            biased;
            () = self.wait_until(|bytes| bytes > self.max_bytes) => None,
            () = tokio::time::sleep(WAIT_FOR_WHOLE_EVENT) => None,
            whole = fetch => whole.filter(|whole| whole.stamp == work.event.stamp),
        };
        let apply = move || {
            let whole = whole.and_then(|whole| whole.with_lean_form(work.event.kind.clone()).ok());
            if let Some(whole) = whole {
                *work.event = whole;
            }
            if self.apply(&document, work, size) {
                self.schedule(document);
            }
            Ok(())
        };
        // It fails only if the process is stopping.
        let _ = blocking(apply).await;
    }

    /// Moves a cache on by one event that was queued at `size`. It says whether more are waiting.
    fn apply(&self, document: &Arc<Followed>, Work { event, is_news }: Work, size: usize) -> bool {
        let context = &self.registry.context;
        let cache = document.cache();
        let views = &cache.views;
        let is_deletion = event.kind == EventKind::Deleted;
        // Its file may have brought the cache to this very state.
        if views.feed.head() != event.stamp {
            if event.is_opaque() || !follows(views.feed.head(), &event) {
                cache.note_reset();
            }
            apply_or_reset(views, *event, is_news);
        }
        if is_deletion {
            views.feed.close();
            if let Some(folder) = &context.folder {
                folder.remove(&document.name);
                context.shelves.clear(folder, &document.name);
            }
            document.replace_cache(DocumentCache::new(&document.name, context));
            self.registry.save_later(&document.name);
        }
        self.bytes.send_modify(|bytes| *bytes -= size);
        self.registry.change(document, |tracker| {
            tracker.finish_work();
            tracker.backlog() > 0
        })
    }
}

/// A fault in the upkeep of one document must cost only its views. If its queue stopped, the queues
/// would fill up, and the stream would stop for all.
fn apply_or_reset(views: &Views, event: Event, is_news: bool) {
    let stamp = event.stamp;
    if catch_unwind(AssertUnwindSafe(|| views.apply(event, is_news))).is_ok() {
        return;
    }
    views.clear();
    let reset = EventKind::Reset {
        reason: Reason::Gone,
        dtd: views.feed.dtd(),
    };
    if let Ok(reset) = Event::new(stamp, reset) {
        views.apply(reset, true);
    }
}
