//! `soak --documents`: steady writes over many small documents, and the memory of both servers.
//!
//! Nothing is killed, as a restart would hide what grows. Some documents are deleted and come back
//! under new names, so the number of names that the servers have seen keeps rising.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytesize::ByteSize;
use fastrand::Rng;
use futures_util::{StreamExt, TryStreamExt, stream};
use minview_protocol::Client;
use minview_protocol::client::Options;
use minview_protocol::wire::{ManyRequest, Op, QueryRequest, UpdateRequest};
use tokio::time::MissedTickBehavior;

use super::setup::{Setup, at_least_one};
use crate::report::{Cell, Table, progress};
use crate::{Process, WrongAnswer};

const PATTERN: &str = "d/*";
const QUERY: &str = "/r/head/text()";
/// The run is reported in so many parts.
const PARTS: u32 = 6;
const ROWS: usize = 20;

#[derive(clap::Args)]
#[group(id = "steady")]
pub(super) struct Args {
    /// Write steadily to this many small documents, kill nothing, and report both servers' memory
    #[arg(long, value_name = "N", value_parser = at_least_one(), conflicts_with = "kill_every")]
    pub(super) documents: Option<usize>,
    /// Writes a second, with --documents
    #[arg(
        long,
        default_value_t = 50,
        value_name = "N",
        value_parser = at_least_one(),
        requires = "documents",
    )]
    rate: usize,
    /// The origin's cache, with --documents
    #[arg(
        long,
        default_value = "16MB",
        value_name = "SIZE",
        requires = "documents"
    )]
    origin_cache_size: ByteSize,
}

/// The writer, and what the documents must be.
struct Steady {
    origin: Client,
    proxy: Client,
    /// Each document's name, and the text of its head.
    documents: Vec<(String, u64)>,
    writes: u64,
    rng: Rng,
}

impl Args {
    pub(super) async fn run(
        &self,
        setup: &Setup,
        duration: Duration,
        cache_size: ByteSize,
    ) -> Result<Vec<Table>> {
        let data = tempfile::tempdir()?;
        let start = async |args: [&str; 3], size: ByteSize| {
            let mut command = Process::command(&setup.program, args);
            Process::start(command.args(["--cache-size", &size.as_u64().to_string()])).await
        };
        let folder = data.path().to_string_lossy();
        let origin = start(["origin", "--data", &folder], self.origin_cache_size).await?;
        let proxy = start(["proxy", "--origin", &origin.url], cache_size).await?;
        let names = (0..self.documents.unwrap_or(1)).map(|index| (format!("d/{index}-0"), 0));
        let mut steady = Steady {
            origin: Client::new(&origin.url, Options::default())?,
            proxy: Client::new(&proxy.url, Options::default())?,
            documents: names.collect(),
            writes: 0,
            rng: Rng::with_seed(setup.seed),
        };
        stream::iter(&steady.documents)
            .map(|(name, head)| steady.origin.put(name, document(*head)))
            .buffer_unordered(32)
            .try_for_each(async |_| Ok(()))
            .await?;
        let subscriber = subscribe(steady.proxy.clone());
        tokio::select! {
            table = self.measure(&mut steady, [&origin, &proxy], duration) => Ok(vec![table?]),
            Err(error) = subscriber => Err(error),
        }
    }

    async fn measure(
        &self,
        steady: &mut Steady,
        servers: [&Process; 2],
        duration: Duration,
    ) -> Result<Table> {
        let mut table = Table::new(
            "Steady writes",
            &[
                "until",
                "writes",
                "origin",
                "origin cache",
                "proxy",
                "proxy cache",
            ],
        );
        let mut clock = tokio::time::interval(Duration::from_secs(1) / self.rate as u32);
        clock.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let bar = progress("seconds", duration.as_secs() as usize);
        let started = Instant::now();
        for part in 1..=PARTS {
            let until = duration * part / PARTS;
            let mut peaks = [0; 2];
            loop {
                for _ in 0..self.rate.min(50) {
                    clock.tick().await;
                    steady.write().await?;
                }
                for (peak, server) in peaks.iter_mut().zip(servers) {
                    *peak = server.resident_size().unwrap_or(0).max(*peak);
                }
                bar.set_position(started.elapsed().as_secs());
                if started.elapsed() >= until {
                    break;
                }
            }
            steady.check_all().await?;
            let cells = [
                Cell::Count(steady.writes),
                Cell::Bytes(peaks[0]),
                Cell::Bytes(steady.origin.status().await?.cache_bytes),
                Cell::Bytes(peaks[1]),
                Cell::Bytes(steady.proxy.status().await?.cache_bytes),
            ];
            table.add(&humantime::format_duration(until).to_string(), cells);
        }
        Ok(table)
    }
}

impl Steady {
    /// Makes one write at the origin. After some, it reads that version through the proxy.
    async fn write(&mut self) -> Result<()> {
        self.writes += 1;
        let index = self.rng.usize(..self.documents.len());
        let (name, head) = &mut self.documents[index];
        let set = |target: String| {
            let value = self.writes.to_string();
            UpdateRequest::new([Op::Set { target, value }])
        };
        let version = match self.rng.u8(..20) {
            0 => {
                self.origin.delete(name).await?;
                *name = format!("d/{index}-{}", self.writes);
                self.origin.put(name, document(*head)).await?.version
            }
            1 => {
                *head = self.writes;
                self.origin.put(name, document(*head)).await?.version
            }
            2..8 => {
                *head = self.writes;
                let update = set("/r/head".into());
                self.origin.update(name, &update, None).await?.version
            }
            _ => {
                let update = set(format!("/r/row[{}]/v", self.rng.usize(1..=ROWS)));
                self.origin.update(name, &update, None).await?.version
            }
        };
        if self.rng.u8(..10) == 0 {
            let request = QueryRequest {
                min_version: Some(version),
                ..QueryRequest::new([QUERY])
            };
            let reply = self.proxy.query(name, &request).await?;
            if reply.results[0].to_strings() != [head.to_string()] {
                return Err(WrongAnswer(format!("`{name}` lacks write {head}")).into());
            }
        }
        Ok(())
    }

    /// The proxy must have just the documents that are left, each with its last write.
    async fn check_all(&self) -> Result<()> {
        let set = QueryRequest {
            fresh: true,
            ..QueryRequest::new([QUERY])
        };
        let (reply, _) = self
            .proxy
            .query_many(&ManyRequest::new(PATTERN, set))
            .await?;
        let found: BTreeMap<_, _> = (reply.documents.iter())
            .map(|each| (&each.name, each.message.results[0].to_strings().concat()))
            .collect();
        let expected: BTreeMap<_, _> = (self.documents.iter())
            .map(|(name, head)| (name, head.to_string()))
            .collect();
        if found != expected {
            return Err(WrongAnswer("the proxy's documents are not the origin's".into()).into());
        }
        Ok(())
    }
}

/// Keeps a view of every document in the proxy.
async fn subscribe(proxy: Client) -> Result<Infallible> {
    let request = ManyRequest::new(PATTERN, QueryRequest::new([QUERY]));
    let mut watch = proxy.watch_many(request).await?;
    loop {
        watch.next(|_| {}).await.context("the subscriber failed")?;
    }
}

fn document(head: u64) -> String {
    let row = |index| format!("<row id=\"r{index}\"><name>row {index}</name><v>0</v></row>");
    let rows: String = (0..ROWS).map(row).collect();
    format!("<r><head>{head}</head>{rows}</r>")
}
