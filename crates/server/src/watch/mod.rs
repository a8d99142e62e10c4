//! Subscriptions. One task for each document keeps the answers of all its subscribers' queries, and
//! sends deltas.

mod audience;
mod channel;
mod collection;
mod collections;
mod outbox;
mod splices;
mod topic;

use std::sync::{Arc, Weak};

use ahash::AHashMap;
use audience::Join;
pub(crate) use audience::{Resume, Start};
use channel::Channel;
pub(crate) use collections::Collections;
use minview_protocol::{DocumentName, Problem, Result};
pub(crate) use outbox::Inbox;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use crate::{Feed, QuerySet, Service, body};

const LAG_OF_REPLICA: std::time::Duration = std::time::Duration::from_secs(1);

/// The way to a document's task, and the feed that it follows.
type Handle = (mpsc::UnboundedSender<Join>, Weak<Feed>);

pub(crate) struct Hub {
    service: Arc<dyn Service>,
    channels: Mutex<AHashMap<DocumentName, Handle>>,
}

impl Hub {
    pub(crate) fn new(service: Arc<dyn Service>) -> Self {
        Self {
            service,
            channels: Mutex::default(),
        }
    }

    /// Registers a subscriber, and says how much text its answers have. `cut_off` is cancelled if
    /// it falls too far behind.
    pub(crate) async fn subscribe(
        &self,
        name: &DocumentName,
        set: QuerySet,
        resume: Resume,
        cut_off: CancellationToken,
    ) -> Result<(Start, Inbox, usize)> {
        let feed = self.service.feed(name).await?;
        if let Some(last) = resume.last.filter(|last| last.epoch == feed.head().epoch) {
            // It may come from a replica that is ahead. If that version never comes, it gets a
            // snapshot.
            let _ = tokio::time::timeout(
                LAG_OF_REPLICA,
                feed.wait(|head| head.version >= last.version),
            )
            .await;
        }
        // New views are fetched here, so that a slow or failing one holds up no other subscriber.
        let _pins: Vec<_> = set
            .queries
            .iter()
            .map(|query| self.service.pin(name, query))
            .collect();
        let queries = set.queries.clone();
        let answers = self
            .service
            .query(
                name,
                QuerySet {
                    order: minview_views::Order::Document,
                    ..set
                },
            )
            .await?;
        let (_, text_size) = body::check_reply_size(answers.answers, self.service.limits()).await?;
        let (reply, joined) = oneshot::channel();
        self.send(
            name,
            feed,
            Join {
                queries,
                resume,
                cut_off,
                reply,
            },
        );
        let (start, inbox) = joined
            .await
            .map_err(|_| Problem::busy("the document's feed has just ended"))??;
        Ok((start, inbox, text_size))
    }

    fn send(&self, name: &DocumentName, feed: Arc<Feed>, join: Join) {
        let mut channels = self.channels.lock();
        let is_open =
            |(joins, own): &Handle| !joins.is_closed() && own.as_ptr() == Arc::as_ptr(&feed);
        if !channels.get(name).is_some_and(is_open) {
            channels.retain(|_, (joins, _)| !joins.is_closed());
            let (joins, queue) = mpsc::unbounded_channel();
            channels.insert(name.clone(), (joins, Arc::downgrade(&feed)));
            tokio::spawn(Channel::new(self.service.clone(), name.clone(), feed).run(queue));
        }
        let _ended = channels[name].0.send(join);
    }
}
