//! The server's end of the [shared feed](minview_link::shared_feed).

mod coverage;

use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use bytes::Bytes;
use coverage::{Coverage, Prepared};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use minview_link::listing::Listed;
use minview_link::shared_feed::{CoverageRequest, Opening};
use minview_protocol::{Problem, ProblemKind, Result, blocking};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;

use crate::{QuerySet, Service};

/// Every change is matched against each pattern of each feed.
const MAX_PATTERNS: usize = 1024;
/// How many documents a proxy asks its own origin about at once.
const AT_ONCE: usize = 64;
const MAX_WAITING_WISHES: usize = 256;

type Queues = Arc<Mutex<AHashMap<String, mpsc::Sender<Prepared>>>>;

/// The feeds that are open, by their ids.
pub(crate) struct SharedFeeds {
    service: Arc<dyn Service>,
    queues: Queues,
}

/// Takes a feed off the list when its stream ends.
struct Registration {
    queues: Queues,
    id: String,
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
        let service = self.service.clone();
        let heartbeat = Duration::from_millis(opening.heartbeat.clamp(20, 60_000));
        let mut coverage = Coverage::new(service.clone())?;
        let prepared = self.prepare(opening.wish).await?;
        let (mut coverage, first) = blocking(move || {
            let first = coverage.start(prepared, opening.position, opening.members)?;
            Ok((coverage, first))
        })
        .await?;
        let (registration, mut wishes) = self.register(id)?;

        Ok(async_stream::stream! {
            let _registration = registration;
            yield first;
            let mut beats = tokio::time::interval(heartbeat);
            beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                let frames = tokio::select! {
                    biased;
                    _ = beats.tick() => match confirm(&*service, &coverage).await {
                        Ok(()) => coverage.heartbeat(),
                        Err(problem) => Err(problem),
                    },
                    Some(wish) = wishes.recv() => {
                        let grant = move || Ok((coverage.grant(wish), coverage));
                        let Ok((frames, after)) = blocking(grant).await else { break };
                        coverage = after;
                        frames
                    }
                    () = coverage.wait_for_change() => coverage.changes(),
                };
                match frames {
                    Ok(frames) if frames.is_empty() => {}
                    Ok(frames) => yield frames,
                    Err(problem) => {
                        tracing::info!(%problem, "a feed ends");
                        break;
                    }
                }
            }
        })
    }

    pub(crate) async fn wish(&self, id: &str, wish: CoverageRequest) -> Result<()> {
        let unknown = || Problem::conflict("no feed of this id is open here");
        let queue = self.queues.lock().get(id).cloned().ok_or_else(unknown)?;
        queue
            .send(self.prepare(wish).await?)
            .await
            .map_err(|_| unknown())
    }

    fn register(&self, id: String) -> Result<(Registration, mpsc::Receiver<Prepared>)> {
        let mut queues = self.queues.lock();
        if queues.contains_key(&id) {
            return Err(Problem::conflict("a feed of this id is open already"));
        }
        let (queue, wishes) = mpsc::channel(MAX_WAITING_WISHES);
        queues.insert(id.clone(), queue);
        Ok((
            Registration {
                queues: self.queues.clone(),
                id,
            },
            wishes,
        ))
    }

    /// Does the part of a wish that may take long, so that the feed need not wait for it.
    async fn prepare(&self, wish: CoverageRequest) -> Result<Prepared> {
        check_pattern_count(wish.patterns.len())?;
        let mut patterns = Vec::new();
        for pattern in &wish.patterns {
            let held = self.service.hold(&pattern.parse()?, wish.fresh).await?;
            if held.is_stale {
                return Err(origin_has_failed());
            }
            patterns.push(held);
        }
        let open = |Listed { name, .. }| {
            let service = self.service.clone();
            async move {
                match service.feed(&name).await {
                    Err(problem) if problem.kind() == ProblemKind::NoDocument => Ok(None),
                    feed => feed.map(Some),
                }
            }
        };
        let feeds = stream::iter(wish.docs.0.clone())
            .map(open)
            .buffer_unordered(AT_ONCE);
        Ok(Prepared {
            _feeds: feeds.try_collect().await?,
            patterns,
            wish,
        })
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.queues.lock().remove(&self.id);
    }
}

/// A heartbeat says that nothing newer is known. So a proxy that has lost its own origin sends
/// none.
async fn confirm(service: &dyn Service, coverage: &Coverage) -> Result<()> {
    coverage.check_still_kept()?;
    check_pattern_count(coverage.patterns().len())?;
    if service.is_all_current() {
        return Ok(());
    }
    for pattern in coverage.patterns() {
        if service.hold(&pattern, false).await?.is_stale {
            return Err(origin_has_failed());
        }
    }
    let check = |name| async move {
        match service.query(&name, QuerySet::default()).await {
            Ok(answers) if answers.is_stale() => Err(origin_has_failed()),
            Err(problem) if problem.kind() != ProblemKind::NoDocument => Err(problem),
            _ => Ok(()),
        }
    };
    let checks = stream::iter(coverage.names())
        .map(check)
        .buffer_unordered(AT_ONCE);
    checks.try_collect().await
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

fn origin_has_failed() -> Problem {
    Problem::upstream("the origin has failed")
}
