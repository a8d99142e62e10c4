//! An origin whose feed and fetches go on only when a test lets them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream, StreamExt};
use minview_adapters::{GivesFeed, GivesViews, Head, News, Origin, Planning, TakesNotices};
use minview_link::Recorded;
use minview_link::Update;
use minview_link::feed::{ChangeRecord, Event, EventKind, Reason};
use minview_protocol::wire::{Op, UpdateRequest, Written};
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use minview_views::extract::{Selection, tops};
use minview_views::{CachePlan, Order, Supply};
use minview_xml::{Document, PathSet};
use minview_xpath::evaluate;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

pub(super) const VALID_FOR: Duration = Duration::from_secs(15);

pub(super) struct Scripted {
    /// Every version, with what made it.
    versions: Mutex<Vec<(Stamp, Document, EventKind)>>,
    /// How many of those the feed may tell of.
    released: watch::Sender<usize>,
    /// A fetch is answered when it comes, and its reply then waits for a permit.
    pub(super) replies: Semaphore,
    pub(super) fetches: watch::Sender<usize>,
    pub(super) checks: AtomicUsize,
}

impl Scripted {
    pub(super) fn new(xml: &str) -> Arc<Self> {
        let start = EventKind::Reset {
            reason: Reason::Start,
            dtd: None,
        };
        Arc::new(Self {
            versions: Mutex::new(vec![(
                Stamp::new_epoch().next(),
                Document::parse(xml).unwrap(),
                start,
            )]),
            released: watch::Sender::new(1),
            replies: Semaphore::new(0),
            fetches: watch::Sender::new(0),
            checks: AtomicUsize::new(0),
        })
    }

    pub(super) fn origin(self: &Arc<Self>) -> Origin {
        Origin {
            kind: "scripted",
            views: self.clone(),
            feed: self.clone(),
            shared_feed: None,
            notices: self.clone(),
            list: None,
            files: None,
            writes: None,
            dtds: None,
            past: None,
            sources: None,
        }
    }

    /// Makes a version, of which the feed says nothing yet.
    pub(super) fn write(&self, op: Op) -> Stamp {
        let request = UpdateRequest::new([op]);
        let (target, edit) = &Update::accepted(request.clone())
            .unwrap()
            .operations()
            .unwrap()[0];
        let (stamp, document) = self.latest();
        let targets = evaluate(target, &document).into_nodes();
        let footprint = document.aim(&targets, edit).unwrap();
        let edited = document.edited(&footprint, edit);
        let record = ChangeRecord::new(request, vec![targets.len()], &[footprint]);
        let stamp = stamp.next();
        self.versions
            .lock()
            .push((stamp, edited, EventKind::Change { record, root: None }));
        stamp
    }

    pub(super) fn replace(&self, xml: &str) {
        let kind = EventKind::Reset {
            reason: Reason::Replaced,
            dtd: None,
        };
        let stamp = self.latest().0.next();
        self.versions
            .lock()
            .push((stamp, Document::parse(xml).unwrap(), kind));
    }

    pub(super) fn release_feed(&self) {
        self.released.send_replace(self.versions.lock().len());
    }

    pub(super) async fn until_fetches(&self, count: usize) {
        self.fetches
            .subscribe()
            .wait_for(|made| *made >= count)
            .await
            .unwrap();
    }

    fn latest(&self) -> (Stamp, Document) {
        let (stamp, document, _) = self.versions.lock().last().unwrap().clone();
        (stamp, document)
    }
}

#[async_trait]
impl GivesViews for Scripted {
    fn planning(&self) -> Planning {
        Planning::Paths
    }

    async fn ready(&self) -> Result<()> {
        Ok(())
    }

    async fn fetch(
        &self,
        _: &DocumentName,
        plan: &Arc<CachePlan>,
        _: Order,
        at: Option<Stamp>,
    ) -> Result<(Stamp, Supply)> {
        let (stamp, document) = self.latest();
        self.fetches.send_modify(|made| *made += 1);
        self.replies.acquire().await.unwrap().forget();
        if at.is_some_and(|at| at != stamp) {
            return Err(Problem::conflict("that version has passed"));
        }
        let select = |(view, within): &(minview_views::Query, PathSet)| {
            let nodes = evaluate(view.expr(), &document).into_nodes();
            Selection::Paths(document.paths(&nodes).within(within))
        };
        let selections: Vec<Selection> = plan.request().views.iter().map(select).collect();
        let copies = document.excerpt(&tops(&selections), &PathSet::default());
        Ok((stamp, Supply::extracted(selections, Some(copies))))
    }
}

#[async_trait]
impl GivesFeed for Scripted {
    fn changes(
        self: Arc<Self>,
        _: DocumentName,
        since: Option<Stamp>,
    ) -> BoxStream<'static, Result<News>> {
        let next = async |(origin, told): (Arc<Self>, usize)| {
            origin
                .released
                .subscribe()
                .wait_for(|released| *released > told)
                .await
                .unwrap();
            let (stamp, _, kind) = origin.versions.lock()[told].clone();
            let news = [
                News::Event(Event::new(stamp, kind).unwrap().into()),
                News::Current(VALID_FOR),
            ];
            Some((stream::iter(news.map(Ok)), (origin, told + 1)))
        };
        let told = since.map_or(0, |since| since.version as usize);
        stream::unfold((self, told), next).flatten().boxed()
    }

    async fn head(&self, _: &DocumentName, _: bool) -> Result<Head> {
        self.checks.fetch_add(1, Ordering::Relaxed);
        Ok(Head {
            stamp: self.latest().0,
            valid_for: VALID_FOR,
        })
    }
}

#[async_trait]
impl TakesNotices for Scripted {
    /// It stands for any write through the proxy.
    async fn notify(&self, _: &DocumentName, update: Option<Update>) -> Result<Written> {
        Ok(self.write(update.unwrap().request.ops.remove(0)).into())
    }
}
