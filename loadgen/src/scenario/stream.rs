//! A long stream of small queries, served in four ways: by asking each, by a cache keyed by query
//! text, by downloading the file at each change, and by the proxy.
//!
//! The proxy's link really takes the round trip. Each of the other ways makes one request at a time,
//! so a round trip is added to its time for each. They hear of writes at no cost, and what they
//! hold takes no time to search.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::ValueEnum;
use fastrand::Rng;
use minview_protocol::wire::{QueryRequest, UpdateRequest};

use super::setup::{Setup, at_least_one};
use super::versions::gzip_size;
use crate::catalogue::{Catalogue, Stream};
use crate::delay::Delay;
use crate::mirror::agree;
use crate::report::{Cell, Table, percentile, progress};
use crate::rig::Rig;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Which streams to send [default: all]
    #[arg(value_enum, value_name = "STREAM")]
    streams: Vec<Stream>,
    /// How many queries each has
    #[arg(long, default_value_t = 5000, value_name = "N", value_parser = at_least_one())]
    requests: usize,
    /// How many rows the document has
    #[arg(long, default_value_t = 10_000, value_name = "N", value_parser = at_least_one())]
    rows: usize,
    /// The time of a round trip on the origin link
    #[arg(long, default_value = "100ms", value_name = "TIME", value_parser = minview_link::parse_time)]
    round_trip: humantime::Duration,
}

/// What one way has cost.
#[derive(Default)]
struct Tally {
    bytes: u64,
    requests: u64,
    times: Vec<Duration>,
}

impl Tally {
    /// Counts a query, with the bytes and the time of its request if it made one.
    fn add(&mut self, request: Option<(u64, Duration)>) {
        let (bytes, time) = request.unwrap_or_default();
        self.bytes += bytes;
        self.requests += u64::from(request.is_some());
        self.times.push(time);
    }

    fn cells(mut self) -> [Cell; 4] {
        let mean = self.times.iter().sum::<Duration>() / self.times.len() as u32;
        [
            Cell::Bytes(self.bytes),
            Cell::Count(self.requests),
            Cell::Time(mean),
            Cell::Time(percentile(&mut self.times, 0.99)),
        ]
    }
}

impl Args {
    pub(super) async fn run(self, setup: &Setup) -> Result<Vec<Table>> {
        let all = Stream::value_variants();
        let mut tables = Vec::new();
        for &stream in if self.streams.is_empty() {
            all
        } else {
            &self.streams
        } {
            let mut rng = Rng::with_seed(setup.seed);
            let catalogue = Catalogue::new(self.rows, &mut rng);
            let rig = setup.rig(catalogue.xml(&mut rng).into()).await?;
            let outcome = self.measure(&rig, &catalogue, stream, rng).await;
            tables.push(rig.finish(outcome).await?);
        }
        Ok(tables)
    }

    async fn measure(
        &self,
        rig: &Rig,
        catalogue: &Catalogue,
        stream: Stream,
        mut rng: Rng,
    ) -> Result<Table> {
        let round_trip = *self.round_trip;
        let direct = rig.direct(true).await?;
        // Its headers then cost as little as the proxy's.
        let origin = direct.client.clone().with_http2()?;
        let proxy = rig.proxied(true, &[]).await?;
        let delay = Delay::start(rig.address(), round_trip).await?;
        proxy.meter.retarget(&delay.address);

        let [mut each, mut by_text, mut download, mut minview] = [(); 4].map(|()| Tally::default());
        let mut cached = HashSet::new();
        let mut min_version = None;
        let length = stream.length(self.requests);
        for number in progress(stream.title(), length).wrap_iter(0..length) {
            if stream.writes_before(number) {
                let update = UpdateRequest::new([catalogue.write(&mut rng)]);
                min_version = Some(rig.origin.update(&rig.name, &update, None).await?.version);
                cached.clear();
            }
            let file = if cached.is_empty() {
                Some(gzip_size(&rig.origin.get(&rig.name).await?.1)?)
            } else {
                None
            };
            download.add(file.map(|size| (size, round_trip)));

            let query = catalogue.query(stream, number, &mut rng);
            let mut request = QueryRequest::new([&query]);
            let before = direct.meter.bytes();
            let started = Instant::now();
            let expected = origin.query(&rig.name, &request).await?;
            let cost = (
                direct.meter.bytes() - before,
                started.elapsed() + round_trip,
            );
            each.add(Some(cost));
            by_text.add(cached.insert(query).then_some(cost));

            request.min_version = min_version;
            let started = Instant::now();
            let reply = proxy.client.query(&rig.name, &request).await?;
            minview.times.push(started.elapsed());
            agree(&request, &reply, &expected)?;
        }
        // A wide view may still be on its way.
        tokio::time::sleep(3 * round_trip).await;
        minview.bytes = proxy.meter.bytes();
        minview.requests = rig.metric(&proxy, "minview_origin_requests_total").await? as u64;

        let headings = &["way", "origin bytes", "requests", "mean", "p99"];
        let mut table = Table::new(stream.title(), headings);
        table.add("asking each", each.cells());
        table.add("a cache by query text", by_text.cells());
        table.add("the file, with gzip", download.cells());
        table.add("minview", minview.cells());
        Ok(table)
    }
}
