//! Subscriptions, to one document or to all that match a pattern.
//!
//! Each [`Scope`] that is watched has one task, its [`Channel`]. A document is the scope with one
//! member, and differs only in where its changes come from and in how its events are spelled.
//!
//! | part | job |
//! | --- | --- |
//! | [`source`] | Says which documents have changed, and asks them queries |
//! | [`tracker`] | Knows what subscribers hold, and turns new answers into events. It has no I/O. |
//! | [`round`] | Decides what to ask, and hands the answers to the tracker |
//! | [`events`] | Spells events and their ids |
//! | [`audience`] | Queues events for each subscriber |
//! | [`lease`] | Says how long the open streams are known to be current |
//!
//! A new subscriber gets its first answers by itself, so a slow query holds up no other. The task
//! asks again only for the documents that have changed meanwhile.

mod audience;
mod channel;
mod events;
mod lease;
mod round;
mod source;
mod splices;
mod topic;
mod tracker;

use std::io;
use std::sync::Arc;

use ahash::AHashMap;
use bytes::Bytes;
use channel::{Admitted, Channel, Join};
use futures_util::stream::{self, BoxStream, StreamExt};
use minview_protocol::coding::Coding;
use minview_protocol::{Problem, Result};
use minview_views::Order;
use parking_lot::Mutex;
use source::Source;
use tokio::sync::{mpsc, oneshot};

use crate::admission::Admission;
use crate::pace::paced_stream;
use crate::{QuerySet, Scope, Service, render};

/// How often a subscriber tries to join, where its channel ends or runs out of time meanwhile.
const MAX_JOINS: usize = 3;

type Channels = AHashMap<Scope, mpsc::UnboundedSender<Join>>;

/// The channels of one server.
pub(crate) struct Hub {
    service: Arc<dyn Service>,
    channels: Arc<Mutex<Channels>>,
}

/// The events for one subscriber. They end when they cannot be kept current.
pub(crate) struct Subscription {
    pub(crate) events: BoxStream<'static, io::Result<Bytes>>,
    /// How much text its first snapshots have.
    pub(crate) text_size: usize,
}

impl Hub {
    pub(crate) fn new(service: Arc<dyn Service>) -> Self {
        Self {
            service,
            channels: Arc::default(),
        }
    }

    /// `last_id` is that of the last event which the subscriber has, if it comes back.
    pub(crate) async fn subscribe(
        &self,
        scope: Scope,
        mut set: QuerySet,
        last_id: Option<&str>,
        admission: Admission,
    ) -> Result<Subscription> {
        set.order = Order::Document;
        for _ in 0..MAX_JOINS {
            if let Some(admitted) = self.join(&scope, &set, last_id, &admission).await? {
                return subscription(admitted, admission).await;
            }
        }
        Err(Problem::busy("the subscription cannot be kept current"))
    }

    /// `None` if it is worth trying again.
    async fn join(
        &self,
        scope: &Scope,
        set: &QuerySet,
        last_id: Option<&str>,
        admission: &Admission,
    ) -> Result<Option<Admitted>> {
        let mut source = Source::open(self.service.clone(), scope, set.fresh).await?;
        source.wait_for_replica(last_id).await;
        let pins = source.pin(&set.queries);
        let found = source.ask_all(set).await?;
        let (reply, admitted) = oneshot::channel();
        let join = Join {
            queries: set.queries.as_slice().into(),
            last_id: last_id.map(Into::into),
            confirmed: self.service.confirm(scope, None).await?,
            source,
            found,
            pins,
            cut_off: admission.connection.clone(),
            reply,
        };
        self.send(scope, join);
        admitted.await.ok().transpose()
    }

    /// Hands `join` to the scope's channel, which is started if need be.
    fn send(&self, scope: &Scope, join: Join) {
        let mut channels = self.channels.lock();
        let join = match channels.get(scope) {
            Some(joins) => match joins.send(join) {
                Ok(()) => return,
                Err(refused) => refused.0,
            },
            None => join,
        };
        let (joins, queue) = mpsc::unbounded_channel();
        channels.insert(scope.clone(), joins);
        let channel = Channel::new(self.service.clone(), scope.clone(), join, queue);
        let (channels, scope) = (self.channels.clone(), scope.clone());
        tokio::spawn(async move {
            channel.run().await;
            let mut channels = channels.lock();
            if channels.get(&scope).is_some_and(|joins| joins.is_closed()) {
                channels.remove(&scope);
            }
        });
    }
}

async fn subscription(
    Admitted { start, mut inbox }: Admitted,
    admission: Admission,
) -> Result<Subscription> {
    let text_size = start.text_size;
    let first = if start.has_snapshots {
        let write = move |out: &mut _| *out = start.events;
        // A compressor for each of many subscribers would take more memory than all else.
        let windows = render::streamed(Coding::Identity, u64::MAX, write).await?;
        paced_stream(windows, admission).boxed()
    } else {
        let mut events = Vec::new();
        start.events.take_all(&mut events);
        stream::iter([Ok(events.into())]).boxed()
    };
    let later = stream::poll_fn(move |context| inbox.poll_next(context));
    Ok(Subscription {
        events: first.chain(later.map(Ok)).boxed(),
        text_size,
    })
}
