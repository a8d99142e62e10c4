//! Versions and a feed for a database that has neither.
//!
//! The journal is a log of each document's versions, in memory or shared among replicas. Writes through a proxy and
//! notices make versions, and so does the expiry of views. A fetch counts only if no write was open meanwhile.

mod entries;
mod log;
mod loss;
mod nats;
mod write;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use entries::{UNKNOWN, topic};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use minview_protocol::feed::{ChangeRecord, Event, Happening, Reason};
use minview_protocol::service::{Update, Upload};
use minview_protocol::wire::{DocumentInfo, UpdateReply, Written};
use minview_protocol::{Conditions, DocumentName, Limits, Problem, Result, Stamp};
use minview_views::{Order, Plan, Supply};
use tokio::time::Instant;

use super::{Head, Kind, News, Origin, Planning};
use crate::Config;

/// Something that changes when a document does, as far as its database can tell.
pub(super) type Mark = String;

/// A server with no versions of its own.
#[async_trait]
pub(super) trait Database: Send + Sync + 'static {
    const KIND: Kind;

    fn planning(&self) -> Planning;

    /// Another name under which the same document may be read.
    fn other_name(&self, _name: &DocumentName) -> Option<DocumentName> {
        None
    }

    async fn ready(&self) -> Result<()>;

    /// Finds out what [`Self::planning`] depends on, by asking about this document.
    async fn before_first_use(&self, _name: &DocumentName) -> Result<()> {
        Ok(())
    }

    async fn list(&self) -> Result<Option<Vec<DocumentInfo>>>;

    /// `None` if there is no such document.
    async fn mark(&self, name: &DocumentName) -> Result<Option<Mark>>;

    /// What a plan wants, and the document's mark at that moment.
    async fn fetch(&self, name: &DocumentName, plan: &Arc<Plan>, order: Order) -> Result<(Mark, Supply)>;

    /// Refuses all writes, if it takes none.
    fn check_writable(&self) -> Result<()>;

    /// Sends a document ahead, where no reader sees it, and returns a name for it.
    async fn stage(&self, name: &DocumentName, upload: Upload) -> Result<String>;

    /// Drops what was staged and not used.
    async fn discard(&self, staged: &str);

    /// Works out a write, and changes nothing.
    async fn prepare(&self, name: &DocumentName, write: Write<'_>) -> Result<Prepared>;

    /// Makes a write whole or not at all, and never starts it after `deadline`. After 502 or 504 it may be either.
    async fn commit(&self, prepared: &Prepared, deadline: Instant) -> Result<()>;
}

#[derive(Clone, Copy)]
pub(super) enum Write<'a> {
    /// Of the document that was staged under this name.
    Put(&'a str, &'a Conditions),
    Delete(&'a Conditions),
    Update(&'a Update),
}

impl Write<'_> {
    fn conditions(&self) -> &Conditions {
        match self {
            Self::Put(_, conditions) | Self::Delete(conditions) => conditions,
            Self::Update(update) => &update.conditions,
        }
    }

    /// Whether it is right only for the state that it was prepared on.
    pub(super) fn needs_known_state(&self) -> bool {
        matches!(self, Self::Update(_)) || !self.conditions().is_empty()
    }
}

pub(super) struct Prepared {
    /// That of the document which it is for.
    pub(super) mark: Option<Mark>,
    /// For an update.
    pub(super) record: Option<ChangeRecord>,
    /// Whether the database will do just what the record says. If not, all views are dropped.
    pub(super) is_as_recorded: bool,
    /// What the database is to run.
    pub(super) statement: String,
    /// A moment here, and one on the database's clock that was no later, in milliseconds.
    pub(super) clock: (Instant, u64),
}

pub(super) struct Journaled<D> {
    database: D,
    log: Box<dyn log::Log>,
    ttl: Duration,
    max_staleness: Duration,
    lease: Duration,
    limits: Limits,
    /// These only spare work that the log would refuse, so it does no harm to drop one that is in use.
    locks: moka::sync::Cache<DocumentName, Locks>,
    first_seen: moka::sync::Cache<(DocumentName, log::Place, Stamp), Instant>,
    /// The latest entry of each document that this proxy has read, to notice when the log goes back.
    latest_seen: moka::sync::Cache<DocumentName, loss::Seen>,
}

#[derive(Clone, Default)]
struct Locks {
    turn: Arc<tokio::sync::Mutex<()>>,
    /// Writes wait for the fetches under way, which they would spoil.
    gate: Arc<tokio::sync::RwLock<()>>,
}

impl<D: Database> Journaled<D> {
    pub(super) async fn new(database: D, config: &Config) -> Result<Self> {
        fn recent<K: std::hash::Hash + Eq + Send + Sync + 'static, V: Clone + Send + Sync + 'static>()
        -> moka::sync::Cache<K, V> {
            moka::sync::Cache::builder()
                .max_capacity(10_000)
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build()
        }
        let log: Box<dyn log::Log> = match &config.nats {
            Some(urls) => Box::new(nats::Nats::new(urls, config).await?),
            None => Box::new(log::InMemory::new()),
        };
        let Config { ttl, max_staleness, write_lease: lease, .. } = *config;
        Ok(Self {
            database,
            log,
            ttl,
            max_staleness,
            lease,
            limits: config.limits.clone(),
            locks: recent(),
            first_seen: recent(),
            latest_seen: recent(),
        })
    }

    fn locks(&self, name: &DocumentName) -> Locks {
        self.locks.get_with_by_ref(name, Locks::default)
    }

    /// A fetch that the log shows to be of the state `at`.
    async fn fetch_at(&self, name: &DocumentName, plan: &Arc<Plan>, order: Order, at: Stamp) -> Result<Supply> {
        let passed = || Problem::conflict("that version has passed");
        if !self.last(name).await?.is_unwritten_since(at) {
            return Err(passed());
        }
        let (mark, supply) = self.database.fetch(name, plan, order).await?;
        let last = self.last(name).await?;
        if !last.is_unwritten_since(at) {
            return Err(passed());
        } else if last.mark != Some(mark) {
            tracing::info!(document = %name, "the database was written to directly, so all views are dropped");
            return self.turn(name).await?.reset().await.and(Err(passed()));
        }
        Ok(supply)
    }

    /// A fetch that keeps the writers of all replicas out, as one that is always too late must.
    async fn fetch_in_turn(&self, name: &DocumentName, plan: &Arc<Plan>, order: Order) -> Result<(Stamp, Supply)> {
        let mut turn = self.turn(name).await?;
        while !turn.open().await? {
            drop(turn);
            turn = self.turn(name).await?;
        }
        let fetched = self.database.fetch(name, plan, order).await;
        let is_closed = match &fetched {
            Ok((mark, _)) if turn.last.mark.as_ref() != Some(mark) => turn.advance(UNKNOWN, Some(mark.clone())).await?,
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

#[async_trait]
impl<D: Database> Origin for Journaled<D> {
    fn kind(&self) -> Kind {
        D::KIND
    }

    fn planning(&self) -> Planning {
        self.database.planning()
    }

    fn other_name(&self, name: &DocumentName) -> Option<DocumentName> {
        self.database.other_name(name)
    }

    async fn ready(&self) -> Result<()> {
        self.log.last("ready").await?;
        self.database.ready().await
    }

    async fn list(&self) -> Result<Option<Vec<DocumentInfo>>> {
        self.database.list().await
    }

    async fn file(&self, _: &DocumentName) -> Result<Option<(Stamp, Bytes)>> {
        Ok(None)
    }

    fn changes(self: Arc<Self>, name: DocumentName, mut at: Option<Stamp>) -> BoxStream<'static, Result<News>> {
        let event = |stamp, happening| Event::new(stamp, happening).map(|event| News::Event(event.into()));
        Box::pin(async_stream::try_stream! {
            self.database.before_first_use(&name).await?;
            let mut wakeups = self.log.wakeups(&topic(&name)).await?.chain(futures_util::stream::pending());
            loop {
                let mut last = self.last(&name).await?;
                if last.mark.is_none() || at.is_none() {
                    self.head(&name, false).await?;
                    last = self.last(&name).await?;
                } else if last.is_open && self.lease_left(&name, &last).is_zero() {
                    last = self.turn(&name).await?.last;
                }
                match if let Some(at) = at { self.missed(&name, at, last.clone()).await? } else { None } {
                    Some(entries) => for entry in entries {
                        yield event(entry.stamp, entry.happening.unwrap_or(UNKNOWN))?;
                    },
                    None => yield event(last.stamp, Happening::Reset { reason: Reason::Gone, dtd: None })?,
                }
                at = Some(last.stamp);
                yield News::Current(last.time_left(self.ttl).min(self.max_staleness));
                let lease = if last.is_open { self.lease_left(&name, &last) } else { Duration::MAX };
                let _woken_or_not = tokio::time::timeout(lease.min(self.max_staleness / 3).max(Duration::from_millis(20)), wakeups.next()).await;
            }
        })
    }

    async fn head(&self, name: &DocumentName, fresh: bool) -> Result<Head> {
        let is_live = |entry: &entries::Entry| !fresh && entry.mark.is_some() && !entry.time_left(self.ttl).is_zero();
        let mut last = self.last(name).await?;
        let mut is_good = is_live(&last);
        while !is_good {
            let mut turn = self.turn(name).await?;
            is_good = is_live(&turn.last) || turn.reset().await?;
            last = turn.last;
        }
        let valid_for = last.time_left(self.ttl).min(self.max_staleness);
        last.mark.map(|_| Head { stamp: last.stamp, valid_for }).ok_or_else(|| Problem::no_document(name))
    }

    async fn fetch(
        &self,
        name: &DocumentName,
        plan: &Arc<Plan>,
        order: Order,
        at: Option<Stamp>,
    ) -> Result<(Stamp, Supply)> {
        let _no_writes = self.locks(name).gate.read_owned().await;
        let stamp = if let Some(at) = at { at } else { self.last(name).await?.stamp };
        match self.fetch_at(name, plan, order, stamp).await {
            Err(problem) if problem.status == 409 && at.is_none() => self.fetch_in_turn(name, plan, order).await,
            outcome => Ok((stamp, outcome?)),
        }
    }

    async fn put(&self, name: &DocumentName, upload: Upload, conditions: Conditions) -> Result<(Written, bool)> {
        let staged = self.database.stage(name, upload).await?;
        let made = self.write(name, Write::Put(&staged, &conditions)).await;
        if made.is_err() {
            self.database.discard(&staged).await;
        }
        made.map(|made| (made.stamp.into(), !made.had_document))
    }

    async fn delete(&self, name: &DocumentName, conditions: Conditions) -> Result<Written> {
        self.database.check_writable()?;
        Ok(self.write(name, Write::Delete(&conditions)).await?.stamp.into())
    }

    async fn set_dtd(&self, _: &DocumentName, _: Option<String>, _: Conditions) -> Result<Written> {
        Err(Problem::impossible("this kind of origin enforces no DTD; --assume-dtd promises one instead"))
    }

    async fn update(&self, name: &DocumentName, update: Update, key: Option<String>) -> Result<UpdateReply> {
        self.database.check_writable()?;
        self.update_once(name, &update, key).await
    }

    async fn rehearse(&self, name: &DocumentName, update: &Update) -> Result<(u64, ChangeRecord)> {
        let version = self.head(name, false).await?.stamp.version;
        // Where writes cannot come this way, it is what a notice would mean.
        let record = if self.database.check_writable().is_ok() {
            self.database.prepare(name, Write::Update(update)).await?.record
        } else {
            None
        };
        Ok((version, record.unwrap_or_else(|| stated(update))))
    }

    async fn notify(&self, name: &DocumentName, update: Option<Update>) -> Result<Written> {
        let anything = Happening::Reset { reason: Reason::Replaced, dtd: None };
        Ok(self
            .announce(name, update.map_or(anything, |update| Happening::Change { record: stated(&update), root: None }))
            .await?
            .into())
    }
}

fn stated(update: &Update) -> ChangeRecord {
    ChangeRecord::new(update.request.clone(), Vec::new(), &[])
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
