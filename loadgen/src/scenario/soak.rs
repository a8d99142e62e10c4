//! Everything at once, for a long time. Each answer is checked against the version that it names.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use fastrand::Rng;
use futures_util::future::try_join_all;
use minview_link::parse_time;
use minview_protocol::Client;
use minview_protocol::client::{Backoff, WatchEvent};
use minview_protocol::wire::{QueryReply, QueryRequest, UpdateRequest};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::setup::Setup;
use super::steady;
use super::subscribers::subscribe;
use crate::auction::{MIXED, Varied};
use crate::mirror::Mirror;
use crate::report::{Cell, Table, progress};
use crate::rig::{Rig, Route};
use crate::{Writes, WrongAnswer};

const READERS: u64 = 3;
const KEPT_VERSIONS: usize = 2000;
const WRITE_INTERVAL: Duration = Duration::from_millis(10);
/// Every update changes this answer by a sixth of the site or not at all, so a subscriber that
/// stalls is soon behind.
const LARGE_QUERY: &str = "/site/regions/europe";

#[derive(clap::Args)]
pub(super) struct Args {
    /// How long to run
    #[arg(long, default_value = "10m", value_name = "TIME", value_parser = parse_time)]
    duration: humantime::Duration,
    /// How often to kill the origin, in seconds. The proxy is killed a third as often
    #[arg(
        long,
        default_value_t = 20,
        value_name = "N",
        value_parser = clap::value_parser!(u64).range(1..),
    )]
    kill_every: u64,
    /// The proxy's cache. It should be too small, so that views are evicted
    #[arg(long, default_value = "16MB", value_name = "SIZE")]
    cache_size: ByteSize,
    #[command(flatten)]
    steady: steady::Args,
}

struct Soak {
    proxy: Client,
    name: String,
    /// The recent versions, and the one that is being written.
    versions: Mutex<BTreeMap<u64, Mirror>>,
    acknowledged: AtomicU64,
    reads: AtomicU64,
    events: AtomicU64,
    outages: AtomicU64,
}

impl Args {
    pub(super) async fn run(self, setup: &Setup) -> Result<Vec<Table>> {
        ensure!(
            setup.origin.is_none(),
            "a soak kills its origin, so it takes no --origin"
        );
        if self.steady.documents.is_some() {
            return self
                .steady
                .run(setup, *self.duration, self.cache_size)
                .await;
        }
        let xml = setup.site();
        let mut rng = Rng::with_seed(setup.seed);
        let mut writes = Writes::random(&xml, setup.seed)?;
        let mut rig = setup.rig(xml).await?;
        let folder = tempfile::tempdir()?;
        let flags = [
            "--cache-size",
            &self.cache_size.as_u64().to_string(),
            "--cache-dir",
            &folder.path().to_string_lossy(),
        ];
        let mut route = rig.proxied(true, &flags).await?;
        let first = rig.origin.head(&rig.name, false).await?.version;
        let [reads, events, outages] = Default::default();
        let versions = Mutex::new([(first, writes.mirror.clone())].into());
        let soak = Soak {
            proxy: route.client.clone(),
            name: rig.name.clone(),
            versions,
            acknowledged: first.into(),
            reads,
            events,
            outages,
        };
        let queries = Varied::new(&mut rng, 2000);
        let done = CancellationToken::new();
        let readers = try_join_all((0..READERS).map(|_| soak.read(&queries, rng.fork())));
        let watchers = try_join_all(
            MIXED
                .chunks(6)
                .map(|set| soak.watch(QueryRequest::new(set[..2].iter().copied()))),
        );
        let (memory, ()) = tokio::select! {
            both = async { tokio::try_join!(self.disturb(&mut rig, &mut route, &flags, &done), soak.write(&mut writes, &done)) } => both?,
            Err(error) = async { tokio::try_join!(readers, watchers) } => return Err(error),
        };
        if rig.origin.get(&rig.name).await?.1 != writes.mirror.0.to_file() {
            return Err(
                WrongAnswer("the origin's document lacks an acknowledged write".into()).into(),
            );
        }
        let count = |counter: &AtomicU64| Cell::Count(counter.load(Ordering::Relaxed));
        let peak = |third: usize| {
            Cell::Bytes(
                memory[memory.len() * third / 3..memory.len() * (third + 1) / 3]
                    .iter()
                    .copied()
                    .max()
                    .unwrap_or(0),
            )
        };
        let figures = [
            (
                "writes, none lost",
                Cell::Count(soak.acknowledged.load(Ordering::Relaxed) - first),
            ),
            ("replies checked", count(&soak.reads)),
            ("events checked", count(&soak.events)),
            (
                "origin kills",
                Cell::Count(memory.len() as u64 / self.kill_every),
            ),
            ("errors in outages", count(&soak.outages)),
            (
                "evictions since the proxy started",
                Cell::Count(rig.metric(&route, "minview_evictions_total").await? as u64),
            ),
            ("peak memory, first third", peak(0)),
            ("peak memory, second third", peak(1)),
            ("peak memory, last third", peak(2)),
        ];
        Ok(vec![Table::of_figures("Soak", figures)])
    }

    /// Kills the origin and the proxy, and adds subscribers that never read. It gives the proxy's
    /// memory in each second.
    async fn disturb(
        &self,
        rig: &mut Rig,
        route: &mut Route,
        flags: &[&str],
        done: &CancellationToken,
    ) -> Result<Vec<u64>> {
        let seconds = self.duration.as_secs() as usize;
        let mut stalled = Vec::new();
        let mut memory = Vec::new();
        let mut clock = tokio::time::interval(Duration::from_secs(1));
        clock.tick().await;
        for second in progress("seconds", seconds).wrap_iter(1..=seconds) {
            if second % 10 == 1 {
                stalled.push(subscribe(rig, route, LARGE_QUERY).await?);
            }
            clock.tick().await;
            memory.push(
                route
                    .proxy
                    .as_ref()
                    .and_then(|proxy| proxy.resident_size())
                    .unwrap_or(0),
            );
            if (second as u64).is_multiple_of(self.kill_every) {
                rig.restart_origin(&route.meter).await?;
            } else if second as u64 % (3 * self.kill_every) == self.kill_every + 1 {
                rig.restart_proxy(route, flags).await?;
            }
        }
        done.cancel();
        Ok(memory)
    }
}

impl Soak {
    /// Each write is repeated with its key until its outcome is known.
    async fn write(&self, writes: &mut Writes, done: &CancellationToken) -> Result<()> {
        while done
            .run_until_cancelled(tokio::time::sleep(WRITE_INTERVAL))
            .await
            .is_some()
        {
            let op = writes.next_op().context("no update is possible")?;
            let version = self.acknowledged.load(Ordering::SeqCst) + 1;
            writes.apply(&op);
            self.keep(version, writes.mirror.clone());
            let request = UpdateRequest::new([op]);
            let key = version.to_string();
            let reply = self
                .persist(async || self.proxy.update(&self.name, &request, Some(&key)).await)
                .await?;
            if reply.version != version {
                return Err(
                    WrongAnswer(format!("write {version} made version {}", reply.version)).into(),
                );
            }
            self.acknowledged.store(version, Ordering::SeqCst);
        }
        Ok(())
    }

    async fn read(&self, queries: &Varied, mut rng: Rng) -> Result<Infallible> {
        loop {
            let request = QueryRequest::new((0..rng.u8(1..4)).map(|_| queries.draw(&mut rng)));
            let written = self.acknowledged.load(Ordering::SeqCst);
            let reply = self
                .persist(async || self.proxy.query(&self.name, &request).await)
                .await?;
            if reply.version < written {
                return Err(WrongAnswer(format!(
                    "version {} was read after {written} was written",
                    reply.version
                ))
                .into());
            }
            self.check(&request, &reply, &self.reads)?;
        }
    }

    async fn watch(&self, request: QueryRequest) -> Result<Infallible> {
        let mut watch = self
            .persist(async || self.proxy.watch(&self.name, request.clone()).await)
            .await?;
        let mut held = None;
        loop {
            match watch.next(|_| {}).await? {
                WatchEvent::Snapshot(reply) => held = Some(reply),
                WatchEvent::Delta(delta) => {
                    held.as_mut().context("a delta came first")?.apply(delta)?
                }
            }
            held.iter()
                .try_for_each(|reply| self.check(&request, reply, &self.events))?;
        }
    }

    async fn persist<T>(
        &self,
        attempt: impl AsyncFn() -> minview_protocol::Result<T>,
    ) -> Result<T> {
        let mut backoff = Backoff::default();
        let started = std::time::Instant::now();
        loop {
            match attempt().await {
                Err(problem)
                    if problem.is_outage() && started.elapsed() < Duration::from_secs(60) => {}
                outcome => return Ok(outcome?),
            }
            self.outages.fetch_add(1, Ordering::Relaxed);
            tokio::time::sleep(backoff.next_delay()).await;
        }
    }

    fn keep(&self, version: u64, mirror: Mirror) {
        let mut versions = self.versions.lock();
        versions.insert(version, mirror);
        if versions.len() > KEPT_VERSIONS {
            versions.pop_first();
        }
    }

    fn check(&self, request: &QueryRequest, reply: &QueryReply, counter: &AtomicU64) -> Result<()> {
        let mirror = self.versions.lock().get(&reply.version).cloned();
        counter.fetch_add(1, Ordering::Relaxed);
        mirror
            .ok_or_else(|| WrongAnswer(format!("version {} is not a recent one", reply.version)))?
            .check(request, reply)
    }
}
