//! Subscriptions to many documents: finding the [`Collection`] for one, and its stream of events.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use minview_protocol::coding::Coding;
use minview_protocol::{NamePattern, Problem, Result};
use minview_views::{Order, Query};
use parking_lot::Mutex;
use tokio::time::{Instant, MissedTickBehavior};

use super::collection::Collection;
use crate::admission::Admission;
use crate::many::{Found, ManySet};
use crate::pace::paced_stream;
use crate::{Service, body, render};

const HEARTBEAT: Duration = Duration::from_secs(10);
const SWEEP: Duration = Duration::from_secs(1);
/// Nothing resumes from it. So a subscriber who has only some of its snapshots starts anew.
const NO_ID: &str = "id: 0.0\n";

type Key = (NamePattern, Vec<Query>);
type Listed = Arc<Mutex<AHashMap<Key, Arc<Collection>>>>;

pub(crate) struct Collections {
    service: Arc<dyn Service>,
    listed: Listed,
}

impl Collections {
    pub(crate) fn new(service: Arc<dyn Service>) -> Self {
        Self {
            service,
            listed: Listed::default(),
        }
    }

    pub(crate) async fn subscribe(
        &self,
        set: ManySet,
        last_id: Option<&str>,
        admission: Admission,
    ) -> Result<BoxStream<'static, io::Result<Bytes>>> {
        let collection = self.find(set).await?;
        let last = last_id.and_then(|id| {
            id.strip_prefix(&format!("{:x}.", collection.id))?
                .parse()
                .ok()
        });
        if let Some(last) = last {
            collection.catch_up().await?;
            if collection.events_after(last).is_some() {
                return Ok(events(collection, last).boxed());
            }
        }
        let (all, last) = collection.join().await?;
        let id = collection.id_line(last);
        let has_earlier_answers = last_id.is_some();
        let first = body::streamed(Coding::Identity, bytesize::ByteSize(u64::MAX), move |out| {
            if has_earlier_answers {
                write!(out, "{NO_ID}event: reset\ndata: {{}}\n\n")?;
            }
            write_snapshots(&all, &id, out)
        });
        Ok(paced_stream(first, admission)
            .chain(events(collection, last))
            .boxed())
    }

    async fn find(&self, mut set: ManySet) -> Result<Arc<Collection>> {
        if set.limit.is_some() || !set.after.is_empty() {
            return Err(Problem::malformed(
                "a subscription has no pages, so it takes no `after` or `limit`",
            ));
        }
        set.set.order = Order::Document;
        let held = self.service.hold(&set.pattern, set.set.fresh).await?;
        if held.is_stale {
            return Err(Problem::upstream("the origin has failed"));
        }
        let no_log =
            || Problem::impossible("this kind of origin cannot tell which documents there are");
        let log = self.service.changes().ok_or_else(no_log)?.clone();
        let key = (set.pattern.clone(), set.set.queries.clone());
        let mut listed = self.listed.lock();
        if let Some(collection) = listed.get(&key).filter(|collection| collection.is_kept()) {
            return Ok(collection.clone());
        }
        let collection = Arc::new(Collection::new(self.service.clone(), log, set, held));
        if listed.insert(key.clone(), collection.clone()).is_none() {
            tokio::spawn(forget_when_unused(
                self.service.clone(),
                self.listed.clone(),
                key,
            ));
        }
        Ok(collection)
    }
}

/// The last has the id to resume from.
fn write_snapshots(all: &[Found], id: &str, out: &mut impl Write) -> io::Result<()> {
    for (index, found) in all.iter().enumerate() {
        write!(
            out,
            "{}event: snapshot\ndata: ",
            if index + 1 == all.len() { id } else { NO_ID }
        )?;
        render::named_json(found, out)?;
        out.write_all(b"\n\n")?;
    }
    Ok(())
}

/// It ends when the subscriber has fallen too far behind, or the answers cannot be kept current.
fn events(collection: Arc<Collection>, last: u64) -> impl Stream<Item = io::Result<Bytes>> {
    let mut beats = tokio::time::interval(HEARTBEAT);
    beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let next = async |(collection, last, mut beats): (
        Arc<Collection>,
        u64,
        tokio::time::Interval,
    )| {
        let mut frames = collection.events_after(last)?;
        let last = last + frames.len() as u64;
        if frames.is_empty() {
            let outcome = tokio::select! {
                () = collection.wait_past(last) => collection.catch_up().await,
                _ = beats.tick() => {
                    frames.push(format!(":\n{}\n", collection.id_line(last)).into());
                    collection.confirm().await
                }
            };
            let pattern = &collection.set.pattern;
            outcome.inspect_err(|problem| tracing::warn!(%pattern, %problem, "subscribers cannot be kept current")).ok()?;
        }
        Some((stream::iter(frames).map(Ok), (collection, last, beats)))
    };
    stream::unfold((collection, last, beats), next).flatten()
}

async fn forget_when_unused(service: Arc<dyn Service>, listed: Listed, key: Key) {
    let mut used = Instant::now();
    loop {
        tokio::time::sleep(SWEEP).await;
        let mut listed = listed.lock();
        if listed
            .get(&key)
            .is_some_and(|collection| Arc::strong_count(collection) > 1)
        {
            used = Instant::now();
        } else if used.elapsed() > *service.limits().max_absence || service.memory().is_over() {
            listed.remove(&key);
            return;
        }
    }
}
