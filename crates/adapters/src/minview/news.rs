//! Following a minview: by its shared feed, or else by the feeds of its documents.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use minview_link::clock::{AGE, MAX_AGE, ReaderClock};
use minview_link::feed::Event;
use minview_link::listing::Listing;
use minview_link::shared_feed::{CoverageRequest, Item, Opening, Position};
use minview_link::{LeanItem, SharedChanges};
use minview_protocol::wire::FullStatus;
use minview_protocol::{DocumentName, NamePattern, Problem, ProblemKind, Result, Stamp, blocking};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::session::{Outcome, Session};
use super::{Minview, of_read};
use crate::news::OneByOne;
use crate::{AsOf, Coverage, DocumentNews, GivesFeed, GivesNews, Head, Holdings, NewsStream};

/// The first wait for the start of a feed is at least this long.
const LEAST_TIME_TO_OPEN: Duration = Duration::from_secs(2);

pub(super) struct MinviewNews {
    server: Arc<Minview>,
    /// For a server that turns out to have no shared feed.
    one_by_one: OneByOne,
    /// Where the last shared feed broke off.
    position: Arc<Mutex<Option<Position>>>,
    /// How many openings in a row have taken too long. Each doubles the wait for the next.
    timeouts: AtomicU32,
}

/// One open shared feed.
struct SharedFeed {
    server: Arc<Minview>,
    id: u64,
    session: Mutex<Session>,
    /// Who waits for a reply, by ticket. `None` once the feed has ended.
    waiting: Mutex<Option<HashMap<u64, oneshot::Sender<()>>>>,
}

/// Tells all who wait on a feed that it has ended, when it is dropped.
struct EndOfFeed(Arc<SharedFeed>);

/// Forgets a request's ticket when its caller stops waiting.
struct Waiting<'a>(&'a SharedFeed, u64);

impl MinviewNews {
    pub(super) fn new(server: Arc<Minview>, one_by_one: OneByOne) -> Self {
        Self {
            server,
            one_by_one,
            position: Arc::default(),
            timeouts: AtomicU32::new(0),
        }
    }

    /// Nothing else would notice a connection that swallows the opening.
    async fn connect(&self, id: u64, opening: &Opening) -> Result<SharedChanges> {
        let Minview { client, pace, .. } = &*self.server;
        let doublings = self.timeouts.load(Ordering::Relaxed).min(8);
        let patience = pace.patience.max(LEAST_TIME_TO_OPEN) * (1 << doublings);
        let open = client.open_feed(id, opening, pace.patience);
        let Ok(outcome) = tokio::time::timeout(patience, open).await else {
            self.timeouts.fetch_add(1, Ordering::Relaxed);
            let problem = Problem::timeout("the origin's feed does not start");
            return Err(self.server.after_silence(problem));
        };
        self.timeouts.store(0, Ordering::Relaxed);
        outcome.map_err(|problem| self.server.after_silence(problem))
    }
}

#[async_trait]
impl GivesNews for MinviewNews {
    async fn open(&self, holdings: Holdings) -> Result<NewsStream> {
        let server = &self.server;
        let id = fastrand::u64(..1 << 48);
        let may_resume = holdings.may_resume && !holdings.patterns.is_empty();
        let mut opening = Opening {
            heartbeat: server.pace.heartbeat.as_millis() as u64,
            timed: true,
            request: CoverageRequest {
                docs: holdings.named.clone(),
                patterns: holdings.patterns.iter().map(ToString::to_string).collect(),
                ..within(server.pace.heartbeat)
            },
            position: self.position.lock().filter(|_| may_resume),
            members: Listing::default(),
        };
        let (asked, changes) = loop {
            if opening.position.is_none() {
                opening.members = holdings.members.clone();
            }
            let asked = Instant::now();
            match self.connect(id, &opening).await {
                Ok(changes) => break (asked, changes),
                Err(problem) if problem.kind() == ProblemKind::Conflict => {
                    opening.position.take().ok_or(problem)?;
                }
                Err(problem) if problem.is_outage() => return Err(problem),
                Err(problem) if server.has_feature(FullStatus::SHARED_FEED).await? => {
                    return Err(of_read(problem));
                }
                Err(_) => {
                    tracing::info!("the origin has no shared feed, so each document gets its own");
                    return self.one_by_one.open(holdings).await;
                }
            }
        };
        let feed = Arc::new(SharedFeed {
            server: server.clone(),
            id,
            session: Mutex::new(Session::new(server.pace, asked)),
            waiting: Mutex::new(Some(HashMap::new())),
        });
        server.features.remember(true);
        Ok(NewsStream {
            news: EndOfFeed(feed.clone()).read(changes, self.position.clone()),
            coverage: feed,
        })
    }
}

impl EndOfFeed {
    fn read(
        self,
        mut changes: SharedChanges,
        position: Arc<Mutex<Option<Position>>>,
    ) -> BoxStream<'static, Result<Vec<crate::News>>> {
        Box::pin(async_stream::try_stream! {
            let end = self;
            let feed = &end.0;
            loop {
                let item = changes.next().await.map_err(|problem| feed.server.after_silence(problem))?;
                let is_large = matches!(&item, Item::Covered(reply) if reply.states.0.len() > 64);
                let own = feed.clone();
                let take = move || own.session.lock().take(item, Instant::now());
                let Outcome { news, answers, compares_clocks } =
                    if is_large { blocking(take).await? } else { take()? };
                yield news;
                *position.lock() = changes.position();
                answers.and_then(|ticket| feed.stop_waiting(ticket)).map(|waiting| waiting.send(()));
                if compares_clocks {
                    let own = feed.clone();
                    tokio::spawn(async move { own.ask(CoverageRequest::default()).await });
                }
            }
        })
    }
}

impl Drop for EndOfFeed {
    fn drop(&mut self) {
        *self.0.waiting.lock() = None;
        self.0.server.features.remember(false);
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let Self(feed, ticket) = *self;
        feed.session.lock().forget(ticket);
        feed.stop_waiting(ticket);
    }
}

impl SharedFeed {
    /// Sends a request, and waits until the news that answer it have been taken in.
    async fn ask(&self, mut request: CoverageRequest) -> Result<()> {
        let has_ended = || Problem::conflict("the feed has ended");
        let (waiting, mut taken) = oneshot::channel();
        request.ticket = self.session.lock().ticket(Instant::now());
        let _waiting = Waiting(self, request.ticket);
        self.waiting
            .lock()
            .as_mut()
            .ok_or_else(has_ended)?
            .insert(request.ticket, waiting);
        tokio::select! {
            sent = self.server.client.change_coverage(self.id, &request) => sent.map_err(of_read)?,
            // Without the feed, the request may wait for ever on a connection that is as dead.
            taken = &mut taken => return taken.map_err(|_| has_ended()),
        };
        taken.await.map_err(|_| has_ended())
    }

    fn stop_waiting(&self, ticket: u64) -> Option<oneshot::Sender<()>> {
        self.waiting.lock().as_mut()?.remove(&ticket)
    }
}

#[async_trait]
impl Coverage for SharedFeed {
    async fn add_document(
        &self,
        name: &DocumentName,
        since: Stamp,
        max_age: Duration,
    ) -> Result<()> {
        self.ask(CoverageRequest {
            docs: [(name.clone(), since)].into_iter().collect(),
            ..within(max_age)
        })
        .await
    }

    async fn add_pattern(
        &self,
        pattern: &NamePattern,
        _: Listing,
        fresh: bool,
        max_age: Duration,
    ) -> Result<()> {
        self.ask(CoverageRequest {
            patterns: vec![pattern.to_string()],
            fresh,
            ..within(max_age)
        })
        .await
    }

    async fn remove(&self, names: Vec<DocumentName>, patterns: Vec<NamePattern>) -> Result<()> {
        self.ask(CoverageRequest {
            drop_docs: names
                .into_iter()
                .map(|name| (name, Stamp::default()))
                .collect(),
            drop_patterns: patterns.iter().map(ToString::to_string).collect(),
            ..CoverageRequest::default()
        })
        .await
    }

    /// Asked for from nothing, the document comes as it is now or as gone.
    async fn report_missing(&self, name: &DocumentName) -> Result<()> {
        self.add_document(name, Stamp::default(), Duration::ZERO)
            .await
    }

    async fn confirm_all(&self, max_age: Duration) -> Result<()> {
        if !self.session.lock().is_lively(Instant::now()) {
            return Ok(());
        }
        self.ask(within(max_age)).await
    }

    fn hurry(&self, _: &DocumentName) {}

    fn is_shared(&self) -> bool {
        true
    }
}

#[async_trait]
impl GivesFeed for Minview {
    fn changes(
        self: Arc<Self>,
        name: DocumentName,
        mut since: Option<Stamp>,
    ) -> BoxStream<'static, Result<DocumentNews>> {
        let pace = self.pace;
        Box::pin(async_stream::try_stream! {
            // Connecting again is this feed's only way to compare the clocks anew.
            loop {
                let asked = Instant::now();
                let clock = ReaderClock::opened(asked);
                let changes = self.client.lean_changes(name.as_str(), since, pace.heartbeat, pace.patience);
                let mut changes = changes.await.map_err(of_read)?;
                loop {
                    let item = changes.next().await.map_err(|problem| self.after_silence(problem))?;
                    let now = Instant::now();
                    match item {
                        LeanItem::Event(event) => {
                            since = Some(event.stamp);
                            yield DocumentNews::Event(event);
                        }
                        // With no time of its own, it is only known to be later than the request.
                        LeanItem::Heartbeat(None) => yield DocumentNews::Current(AsOf::at(asked)),
                        LeanItem::Heartbeat(Some(beat)) => {
                            if let Some(time) = clock.place(beat.as_of, now) {
                                yield DocumentNews::Current(AsOf::at(time));
                            }
                            let is_late = pace.is_late(clock.place(beat.sent, now), now);
                            if is_late && pace.may_compare(Some(asked), now) {
                                break;
                            }
                        }
                    }
                }
            }
        })
    }

    async fn head(&self, name: &DocumentName, fresh: bool, max_age: Duration) -> Result<Head> {
        let asked = Instant::now();
        let route = if fresh {
            "/query".into()
        } else {
            format!("/query?{MAX_AGE}={}", max_age.as_millis())
        };
        let reply = self.client.head_by(name.as_str(), fresh, &route);
        let (stamp, headers) = reply.await.map_err(of_read)?;
        let time = match headers.get(AGE) {
            Some(age) => age
                .to_str()
                .ok()
                .and_then(|age| asked.checked_sub(Duration::from_millis(age.parse().ok()?)))
                .ok_or_else(|| Problem::upstream("the age in the origin's reply is garbled"))?,
            None => asked,
        };
        Ok(Head {
            stamp,
            as_of: AsOf::at(time),
        })
    }

    async fn whole_event(&self, name: &DocumentName, since: Stamp) -> Result<Event> {
        let event = self.client.whole_event(name.as_str(), since);
        event.await.map_err(of_read)
    }
}

impl Minview {
    /// Passes on why a feed has failed. If that was silence, the other connections are likely dead
    /// too, so they are replaced.
    fn after_silence(&self, problem: Problem) -> Problem {
        if problem.kind() != ProblemKind::Timeout {
            return problem;
        }
        let replaced = self.client.http().replace_connections(self.pace.patience);
        replaced.err().unwrap_or(problem)
    }
}

/// A request that changes nothing yet.
fn within(max_age: Duration) -> CoverageRequest {
    CoverageRequest {
        max_age: Some(max_age.as_millis() as u64),
        ..CoverageRequest::default()
    }
}
