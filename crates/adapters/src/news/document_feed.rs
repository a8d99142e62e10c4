//! The task that reads the feed of one document, for [`OneByOne`](super::OneByOne).

use std::convert::Infallible;
use std::sync::Arc;

use futures_util::StreamExt;
use minview_link::feed::EventKind;
use minview_protocol::client::Backoff;
use minview_protocol::{DocumentName, Problem, ProblemKind, Result, Stamp};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::{AsOf, CoveredBy, News};
use crate::{DocumentNews, GivesFeed};

/// News for the reader, and whom to tell once they are taken in.
pub(super) type Parcel = (Vec<News>, Option<oneshot::Sender<()>>);

/// One document's feed. Its task sends all news of the document, so those are in order.
pub(super) struct DocumentFeed {
    name: DocumentName,
    progress: watch::Sender<Progress>,
    /// Cuts short the wait before the next try to connect.
    pub(super) retry_now: Notify,
    reader: mpsc::Sender<Parcel>,
    /// It is locked while news are sent, so none are once [`Self::stop`] has returned.
    stop: Mutex<CancellationToken>,
}

/// What has been sent of the document.
#[derive(Clone, Default)]
pub(super) struct Progress {
    pub(super) stamp: Stamp,
    pub(super) as_of: Option<AsOf>,
    /// Whether the reader has been told that the document is covered.
    pub(super) is_covered: bool,
    /// Why the task has ended.
    pub(super) end: Option<Problem>,
}

impl DocumentFeed {
    pub(super) fn start(
        origin: Arc<dyn GivesFeed>,
        name: DocumentName,
        since: Stamp,
        reader: mpsc::Sender<Parcel>,
        stop: CancellationToken,
    ) -> Arc<Self> {
        let feed = Arc::new(Self {
            name,
            progress: watch::Sender::new(Progress {
                stamp: since,
                ..Progress::default()
            }),
            retry_now: Notify::new(),
            reader,
            stop: stop.clone().into(),
        });
        let own = feed.clone();
        let run = async move {
            let end = own.keep_reading(origin).await;
            if end.kind() == ProblemKind::NoDocument {
                own.send(News::Gone(own.name.clone())).await;
            }
            end
        };
        let own = feed.clone();
        let run = minview_protocol::Caller::current().scope(async move {
            let end = stop.run_until_cancelled(run).await;
            let end = end.unwrap_or_else(|| Problem::conflict("the document is no longer covered"));
            own.progress
                .send_modify(|progress| progress.end = Some(end));
        });
        tokio::spawn(run);
        feed
    }

    pub(super) fn stop(&self) {
        self.stop.lock().cancel();
    }

    pub(super) fn is_covered(&self) -> bool {
        !self.has_ended() && self.progress.borrow().is_covered
    }

    pub(super) fn has_ended(&self) -> bool {
        self.stop.lock().is_cancelled() || self.progress.borrow().end.is_some()
    }

    /// Waits until what has been sent passes `test`. It fails if the task ends first.
    pub(super) async fn wait_until(&self, test: impl Fn(&Progress) -> bool) -> Result<Progress> {
        self.retry_now.notify_waiters();
        let mut progress = self.progress.subscribe();
        let reached = progress.wait_for(|progress| progress.end.is_some() || test(progress));
        let progress = reached.await.map_err(Problem::internal)?.clone();
        progress.end.clone().map_or(Ok(progress), Err)
    }

    /// Ends when the document is gone, or if the feed fails before the reader has any state.
    async fn keep_reading(&self, origin: Arc<dyn GivesFeed>) -> Problem {
        let mut backoff = Backoff::default();
        let mut has_warned = false;
        loop {
            let before = self.progress.borrow().as_of;
            let Err(problem) = self.read(origin.clone()).await;
            let Progress { stamp, as_of, .. } = *self.progress.borrow();
            if problem.kind() == ProblemKind::NoDocument || stamp == Stamp::default() {
                return problem;
            }
            // The reader keeps its views. Their age shows it that it must check them.
            self.tell_covered().await;
            if as_of != before {
                backoff = Backoff::default();
                has_warned = false;
            }
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(document = %self.name, %problem, "the feed is lost");
            }
            backoff.wait(&self.retry_now).await;
        }
    }

    async fn read(&self, origin: Arc<dyn GivesFeed>) -> Result<Infallible> {
        let name = &self.name;
        let since = Some(self.progress.borrow().stamp).filter(|stamp| *stamp != Stamp::default());
        let mut changes = origin.changes(name.clone(), since);
        loop {
            let ended = || Problem::upstream("the origin's feed has ended");
            match changes.next().await.ok_or_else(ended)?? {
                DocumentNews::Current(as_of) => {
                    self.send(News::DocumentCurrent(name.clone(), as_of)).await;
                    self.progress
                        .send_modify(|progress| progress.as_of = Some(as_of));
                    self.tell_covered().await;
                }
                DocumentNews::Event(event) => {
                    let stamp = event.stamp;
                    let is_deleted = event.kind == EventKind::Deleted;
                    self.progress
                        .send_modify(|progress| progress.is_covered &= !is_deleted);
                    self.send(News::Event(name.clone(), event)).await;
                    if is_deleted {
                        return Err(Problem::no_document(name));
                    }
                    self.progress.send_modify(|progress| progress.stamp = stamp);
                }
            }
        }
    }

    async fn tell_covered(&self) {
        if !self.progress.borrow().is_covered {
            self.send(News::Covered(self.name.clone(), CoveredBy::Pattern))
                .await;
            self.progress
                .send_modify(|progress| progress.is_covered = true);
        }
    }

    async fn send(&self, news: News) {
        // Without a reader, the task is about to be stopped.
        if let Ok(place) = self.reader.reserve().await
            && let stop = self.stop.lock()
            && !stop.is_cancelled()
        {
            place.send((vec![news], None));
        }
    }
}
