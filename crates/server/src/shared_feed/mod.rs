//! The server's end of the [shared feed](minview_link::shared_feed).

mod coverage;
mod heartbeats;

use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use bytes::Bytes;
use coverage::{Coverage, Prepared};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
pub(crate) use heartbeats::Schedule;
use heartbeats::{AT_ONCE, Heartbeats, confirm_all};
use minview_link::clock::SenderClock;
use minview_link::listing::Listed;
use minview_link::shared_feed::{CoverageRequest, Opening};
use minview_protocol::{Problem, ProblemKind, Result, blocking};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::{Scope, Service};

/// Every change is matched against each pattern of each feed.
const MAX_PATTERNS: usize = 1024;
const MAX_WAITING_REQUESTS: usize = 256;

type Queues = Arc<Mutex<AHashMap<String, mpsc::Sender<Prepared>>>>;

/// The feeds that are open, by their ids.
pub(crate) struct SharedFeeds {
    service: Arc<dyn Service>,
    queues: Queues,
}

/// One open feed. Dropping it takes it off the list.
struct OpenFeed {
    queues: Queues,
    id: String,
    requests: mpsc::Receiver<Prepared>,
    heartbeats: Heartbeats,
}

impl SharedFeeds {
    pub(crate) fn new(service: Arc<dyn Service>) -> Self {
        Self {
            service,
            queues: Queues::default(),
        }
    }

    pub(crate) async fn open(
        &self,
        id: String,
        opening: Opening,
    ) -> Result<impl Stream<Item = Bytes> + use<>> {
        let clock = opening.timed.then(SenderClock::start);
        let mut coverage = Coverage::new(self.service.clone(), clock)?;
        let prepared = self.prepare(opening.request).await?;
        let (coverage, first) = blocking(move || {
            let first = coverage.start(prepared, opening.position, opening.members)?;
            Ok((coverage, first))
        })
        .await?;
        let feed = self.register(id, Schedule::every(opening.heartbeat))?;
        let next = async |(mut feed, coverage): (OpenFeed, Coverage)| {
            let next = feed.next(coverage).await;
            let ends = |problem: &Problem| tracing::info!(%problem, "a feed ends");
            let (frames, coverage) = next.inspect_err(ends).ok()?;
            Some((frames, (feed, coverage)))
        };
        let later = stream::unfold((feed, coverage), next);
        let later = later.filter(|frames| std::future::ready(!frames.is_empty()));
        Ok(stream::iter([first]).chain(later))
    }

    /// Hands a request to an open feed, which replies in its stream.
    pub(crate) async fn change_coverage(&self, id: &str, request: CoverageRequest) -> Result<()> {
        let unknown = || Problem::conflict("no feed of this id is open here");
        let queue = self.queues.lock().get(id).cloned().ok_or_else(unknown)?;
        let prepared = self.prepare(request).await?;
        queue.send(prepared).await.map_err(|_| unknown())
    }

    fn register(&self, id: String, schedule: Schedule) -> Result<OpenFeed> {
        let mut queues = self.queues.lock();
        if queues.contains_key(&id) {
            return Err(Problem::conflict("a feed of this id is open already"));
        }
        let (queue, requests) = mpsc::channel(MAX_WAITING_REQUESTS);
        queues.insert(id.clone(), queue);
        Ok(OpenFeed {
            queues: self.queues.clone(),
            id,
            requests,
            heartbeats: Heartbeats::new(self.service.clone(), schedule),
        })
    }

    /// Does the part of a request that may take long, so that the feed need not wait for it.
    async fn prepare(&self, request: CoverageRequest) -> Result<Prepared> {
        let received = Instant::now();
        check_pattern_count(request.patterns.len())?;
        let mut patterns = Vec::new();
        let mut scopes = Vec::new();
        for pattern in &request.patterns {
            let held = self.service.hold(&pattern.parse()?, request.fresh).await?;
            // A `fresh` pattern has just been checked.
            scopes.extend((!request.fresh).then(|| Scope::Pattern(held.pattern.clone())));
            patterns.push(held);
        }
        let open = |Listed { name, .. }| {
            let service = self.service.clone();
            async move {
                match service.feed(&name).await {
                    Err(problem) if problem.kind() == ProblemKind::NoDocument => Ok(None),
                    feed => feed.map(|feed| Some((Scope::Document(name), feed))),
                }
            }
        };
        let opened = stream::iter(request.docs.0.clone()).map(open);
        let opened: Vec<_> = opened.buffer_unordered(AT_ONCE).try_collect().await?;
        let (names, _feeds): (Vec<_>, _) = opened.into_iter().flatten().unzip();
        scopes.extend(names);
        let max_age = request.max_age.map(Duration::from_millis);
        Ok(Prepared {
            as_of: confirm_all(self.service.clone(), scopes, max_age).await?.0,
            request,
            received,
            patterns,
            _feeds,
        })
    }
}

impl OpenFeed {
    /// Waits for the next frames to send, of which there may be none.
    async fn next(&mut self, mut coverage: Coverage) -> Result<(Bytes, Coverage)> {
        let frames = tokio::select! {
            biased;
            beat = self.heartbeats.next(&coverage) => {
                let (as_of, requests) = beat?;
                let mut frames = vec![coverage.heartbeat(as_of)?];
                for request in requests {
                    frames.push(coverage.change(request)?);
                }
                frames.concat().into()
            }
            Some(prepared) = self.requests.recv() => {
                if !prepared.request.asks_for_heartbeat() {
                    self.heartbeats.note_coverage(prepared.as_of);
                    return blocking(move || {
                        let frames = coverage.change(prepared)?;
                        check_pattern_count(coverage.pattern_count())?;
                        Ok((frames, coverage))
                    })
                    .await;
                }
                self.heartbeats.ask(prepared)?;
                Bytes::new()
            }
            () = coverage.wait_for_change() => coverage.changes()?,
        };
        Ok((frames, coverage))
    }
}

impl Drop for OpenFeed {
    fn drop(&mut self) {
        self.queues.lock().remove(&self.id);
    }
}

fn check_pattern_count(count: usize) -> Result<()> {
    if count <= MAX_PATTERNS {
        return Ok(());
    }
    Err(Problem::of_kind(
        ProblemKind::TooLarge,
        format!("a feed holds at most {MAX_PATTERNS} patterns"),
    ))
}
