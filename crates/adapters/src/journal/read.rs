//! Views, a feed and notices from the journal.

use std::sync::Arc;
use std::time::Duration;

use super::database::Mark;
use crate::abilities::Wanted;
use async_trait::async_trait;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use futures_util::{TryStreamExt, stream};
use minview_link::Update;
use minview_link::feed::{Event, EventKind, Reason};
use minview_protocol::wire::Written;
use minview_protocol::{Caller, DocumentName, Problem, ProblemKind, Result, Stamp};
use minview_views::{CachePlan, Lacks, Order, Supply};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::record::{Record, UNKNOWN, topic};
use super::turn::Journal;
use crate::{AsOf, DocumentNews, GivesFeed, GivesViews, Head, Planning, TakesNotices};

/// How many documents' entries are read from the log at once.
pub(super) const AT_ONCE: usize = 32;
const GONE: EventKind = EventKind::Reset {
    reason: Reason::Gone,
    dtd: None,
};

#[async_trait]
impl GivesViews for Journal {
    fn planning(&self) -> Planning {
        self.database.planning()
    }

    fn lacks(&self) -> Option<Lacks> {
        self.database.lacks()
    }

    async fn ready(&self) -> Result<()> {
        self.history.log.last("ready").await?;
        self.database.ready().await
    }

    async fn fetch(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        order: Order,
        at: Option<Stamp>,
    ) -> Result<(Stamp, Supply)> {
        let _no_writes = self.locks(name).gate.read_owned().await;
        let stamp = if let Some(at) = at {
            at
        } else {
            self.history.last(name).await?.stamp
        };
        match self.fetch_at(name, plan, order, stamp).await {
            Err(problem) if problem.kind() == ProblemKind::Conflict && at.is_none() => {
                self.fetch_in_turn(name, plan, order).await
            }
            outcome => Ok((stamp, outcome?)),
        }
    }

    async fn fetch_each(&self, wanted: Vec<Wanted>) -> Result<Vec<Option<Supply>>> {
        let fetched = self.database.fetch_each(wanted.clone()).await?;
        let check = async |(wanted, fetched): (Wanted, Option<(Mark, Supply)>)| {
            let Some((mark, supply)) = fetched else {
                return Ok(None);
            };
            let last = self.history.last(&wanted.name).await?;
            Ok((last.is_unwritten_since(wanted.at) && last.mark == Some(mark)).then_some(supply))
        };
        stream::iter(wanted.into_iter().zip(fetched))
            .map(check)
            .buffered(AT_ONCE)
            .try_collect()
            .await
    }
}

#[async_trait]
impl GivesFeed for Journal {
    fn changes(
        self: Arc<Self>,
        name: DocumentName,
        mut at: Option<Stamp>,
    ) -> BoxStream<'static, Result<DocumentNews>> {
        let event =
            |stamp, kind| Event::new(stamp, kind).map(|event| DocumentNews::Event(event.into()));
        Box::pin(async_stream::try_stream! {
                    self.database.before_first_use(&name).await?;
                    let wakeups = self.history.log.wakeups(&topic(&name)).await?;
                    let mut wakeups = wakeups.chain(futures_util::stream::pending());
                    loop {
                        let asked = Instant::now();
                        let mut last = self.history.last(&name).await?;
                        if last.mark.is_none() || at.is_none() {
                            self.head(&name, false, Duration::ZERO).await?;
                            last = self.history.last(&name).await?;
                        } else if last.is_open && self.lease_left(&name, &last).is_zero() {
                            last = self.turn(&name).await?.last;
                        }
                        let missed = match at {
                            Some(at) => self.history.missed(&name, at, last.clone()).await?,
                            None => None,
                        };
                        match missed {
                            Some(entries) => for entry in entries {
                                yield event(entry.stamp, entry.kind.unwrap_or(UNKNOWN))?;
                            },
                            None => yield event(last.stamp, GONE)?,
                        }
                        at = Some(last.stamp);
                        yield DocumentNews::Current(self.head_of(&last, asked).as_of);
                        let patience = self.time_to_next_read(&name, &last);
                        // The log is read again with or without a wake-up.
        let _ = tokio::time::timeout(patience, wakeups.next()).await;
                    }
                })
    }

    fn is_in_memory(&self) -> bool {
        self.is_in_memory
    }

    async fn saved(&self, name: &DocumentName, stamp: Stamp) -> Result<Option<String>> {
        if !self.is_in_memory {
            return Ok(Some(String::new()));
        }
        let last = self.history.last(name).await?;
        Ok(serde_json::to_string(&last.lasting())
            .ok()
            .filter(|_| last.stamp == stamp && !last.is_open))
    }

    async fn restore(
        &self,
        name: &DocumentName,
        stamp: Stamp,
        saved: &str,
    ) -> Result<Option<Stamp>> {
        if !self.is_in_memory {
            return Ok(Some(stamp));
        }
        let mut turn = self.turn(name).await?;
        let Some(lasting) = serde_json::from_str(saved)
            .ok()
            .filter(|_| turn.last.sequence == 0)
        else {
            return Ok(None);
        };
        let entry = Record::restored(lasting, stamp.version, self.history.log.run());
        Ok(turn.append(entry).await?.then_some(turn.last.stamp))
    }

    async fn head(&self, name: &DocumentName, fresh: bool, _: Duration) -> Result<Head> {
        let asked = Instant::now();
        let is_live =
            |entry: &Record| !fresh && entry.mark.is_some() && !entry.time_left(self.ttl).is_zero();
        let mut last = self.history.last(name).await?;
        let mut is_good = is_live(&last);
        while !is_good {
            let mut turn = self.turn(name).await?;
            is_good = is_live(&turn.last) || turn.reset().await?;
            last = turn.last;
        }
        let head = last.mark.is_some().then(|| self.head_of(&last, asked));
        head.ok_or_else(|| Problem::no_document(name))
    }
}

#[async_trait]
impl TakesNotices for Journal {
    async fn notify(&self, name: &DocumentName, update: Option<Update>) -> Result<Written> {
        let kind = match update {
            Some(update) => EventKind::Change {
                record: update.stated(),
                root: None,
            },
            None => EventKind::Reset {
                reason: Reason::Replaced,
                dtd: None,
            },
        };
        Ok(self.announce(name, kind).await?.into())
    }
}

impl Journal {
    /// The state of an entry that was the last at some time after `asked`.
    pub(super) fn head_of(&self, last: &Record, asked: Instant) -> Head {
        Head {
            stamp: last.stamp,
            as_of: AsOf {
                time: asked,
                expires: Some(Instant::now() + last.time_left(self.ttl)),
            },
        }
    }

    /// A wake-up may be lost, and a lease may run out, so the log is read again after this long.
    fn time_to_next_read(&self, name: &DocumentName, last: &Record) -> Duration {
        let lease = if last.is_open {
            self.lease_left(name, last)
        } else {
            Duration::MAX
        };
        lease
            .min(self.max_staleness / 3)
            .max(Duration::from_millis(20))
    }

    /// A fetch that the log shows to be of the state `at`.
    async fn fetch_at(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        order: Order,
        at: Stamp,
    ) -> Result<Supply> {
        let passed = || Problem::conflict("that version has passed");
        if !self.history.last(name).await?.is_unwritten_since(at) {
            return Err(passed());
        }
        let (mark, supply) = self.database.fetch(name, plan, order).await?;
        let last = self.history.last(name).await?;
        if !last.is_unwritten_since(at) {
            return Err(passed());
        } else if last.mark != Some(mark) {
            tracing::info!(document = %name, "the database was written to directly, so all views are dropped");
            return self.turn(name).await?.reset().await.and(Err(passed()));
        }
        Ok(supply)
    }

    /// A fetch that keeps the writers of all replicas out, as one that is always too late must.
    async fn fetch_in_turn(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        order: Order,
    ) -> Result<(Stamp, Supply)> {
        // It runs on a task of its own, which closes the entry even if the caller leaves.
        let has_left = CancellationToken::new();
        let _tell_task = has_left.clone().drop_guard();
        let journal = self
            .this
            .upgrade()
            .ok_or_else(|| Problem::busy("the proxy is stopping"))?;
        let name = name.clone();
        let plan = plan.clone();
        let fetch = async move { journal.open_and_fetch(&name, &plan, order, &has_left).await };
        let task = tokio::spawn(Caller::current().scope(fetch));
        task.await.map_err(Problem::internal)?
    }

    async fn open_and_fetch(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        order: Order,
        has_left: &CancellationToken,
    ) -> Result<(Stamp, Supply)> {
        let mut turn = self.turn(name).await?;
        while !turn.open().await? {
            drop(turn);
            turn = self.turn(name).await?;
        }
        let fetched = has_left
            .run_until_cancelled(self.database.fetch(name, plan, order))
            .await;
        let fetched = fetched.unwrap_or_else(|| Err(Problem::busy("the client has left")));
        let is_closed = match &fetched {
            Ok((mark, _)) if turn.last.mark.as_ref() != Some(mark) => {
                turn.advance(UNKNOWN, Some(mark.clone())).await?
            }
            _ => turn.abandon().await?,
        };
        let (_, supply) = fetched?;
        if is_closed {
            Ok((turn.last.stamp, supply))
        } else {
            Err(Problem::busy("writes keep overtaking the fetch").of_limit("write-lease"))
        }
    }
}

#[cfg(test)]
mod tests {
    use minview_views::Cache;

    use super::*;
    use crate::Settings;
    use crate::journal::Database;

    /// A database whose fetches never end.
    struct Stuck;

    #[async_trait]
    impl Database for Stuck {
        fn planning(&self) -> Planning {
            Planning::Copies
        }

        fn lacks(&self) -> Option<Lacks> {
            None
        }

        async fn ready(&self) -> Result<()> {
            Ok(())
        }

        async fn mark(&self, _: &DocumentName) -> Result<Option<Mark>> {
            Ok(Some(Mark::new()))
        }

        async fn fetch(
            &self,
            _: &DocumentName,
            _: &Arc<CachePlan>,
            _: Order,
        ) -> Result<(Mark, Supply)> {
            std::future::pending().await
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_fetch_whose_client_leaves_keeps_no_writer_waiting() {
        let second = Duration::from_secs(1);
        let settings = Settings {
            url: String::new(),
            link: Default::default(),
            token: Default::default(),
            http2: false,
            concurrency: None,
            carrier: None,
            password: None,
            headers: Vec::new(),
            nats: None,
            ttl: 60 * second,
            max_staleness: 15 * second,
            write_lease: 10 * second,
            stale_if_error: false,
            identifiers: Default::default(),
            limits: Default::default(),
        };
        let journal = Journal::open(Arc::new(Stuck), &settings).await.unwrap();
        let name = "doc".parse().unwrap();
        let before = journal.head(&name, false, second).await.unwrap().stamp;
        let plan = Arc::new(Cache::default().plan(&[], Order::Document));
        let fetch = journal.fetch_in_turn(&name, &plan, Order::Document);
        assert!(tokio::time::timeout(second, fetch).await.is_err());

        let left = Instant::now();
        let turn = journal.turn(&name).await.unwrap();
        assert_eq!((left.elapsed(), turn.last.stamp), (Duration::ZERO, before));
    }
}
