//! The bytes that a query set costs on the origin link.

use std::time::{Duration, Instant};

use anyhow::Result;
use minview_protocol::wire::{QueryReply, QueryRequest};

use super::setup::{Files, Setup, at_least_one};
use crate::mirror::{Mirror, agree};
use crate::report::{Cell, Table, progress};
use crate::rig::{Rig, Route};
use crate::{auction, windows};

#[derive(clap::Args)]
#[group(id = "bytes")]
pub(super) struct Args {
    #[command(flatten)]
    files: Files,
    /// Generate a set in which this share of the answers, from 0 to 1, repeats. It can be a list
    #[arg(
        long,
        value_delimiter = ',',
        value_name = "SHARE",
        value_parser = parse_share,
        conflicts_with = "document",
    )]
    overlap: Vec<f64>,
    /// How many queries such a set has
    #[arg(long, default_value_t = 24, value_name = "N", value_parser = at_least_one())]
    count: usize,
    /// Send the queries one at a time, in an order that the seed decides
    #[arg(long)]
    one_by_one: bool,
}

/// What some requests have cost.
struct Cost {
    bytes: u64,
    time: Duration,
    replies: Vec<QueryReply>,
}

impl Args {
    pub(super) async fn run(self, setup: &Setup) -> Result<Vec<Table>> {
        let sets = self.sets(setup)?;
        let xml = self.files.document(setup)?;
        let mirror = Mirror::new(&xml)?;
        let rig = setup.rig(xml).await?;
        let outcome = self.measure(&rig, &mirror, sets, setup.seed).await;
        rig.finish(outcome).await
    }

    fn sets(&self, setup: &Setup) -> Result<Vec<(String, QueryRequest)>> {
        let generated = |&overlap: &f64| {
            (
                format!("overlap {:.0}%", 100.0 * overlap),
                QueryRequest::new(windows(self.count, overlap, setup.seed)),
            )
        };
        let mut sets = self.files.sets()?;
        sets.extend(self.overlap.iter().map(generated));
        if sets.is_empty() {
            sets.extend([0.0, 0.33, 0.8].iter().map(generated));
            let fixed = [
                ("dashboard", &auction::MIXED[..]),
                ("nested", &auction::NESTED),
                ("//*", &["//*"]),
            ];
            sets.extend(
                fixed.map(|(name, queries)| {
                    (name.into(), QueryRequest::new(queries.iter().copied()))
                }),
            );
        }
        Ok(sets)
    }

    async fn measure(
        &self,
        rig: &Rig,
        mirror: &Mirror,
        sets: Vec<(String, QueryRequest)>,
        seed: u64,
    ) -> Result<Vec<Table>> {
        let mut plain = Table::new(
            "Uncompressed",
            &[
                "workload",
                "queries",
                "direct",
                "proxy",
                "minimum",
                "of direct",
                "of minimum",
            ],
        );
        let mut compressed =
            Table::new("Compressed", &["workload", "direct", "proxy", "of direct"]);
        let mut times = Table::new(
            "Time, uncompressed",
            &["workload", "direct", "cold proxy", "warm proxy"],
        );
        let bar = progress("workloads", sets.len());
        for (name, set) in bar.wrap_iter(sets.iter()) {
            let minimum = mirror.minimum(set)?;
            let mut requests = if self.one_by_one {
                super::setup::one_by_one(set)
            } else {
                vec![set.clone()]
            };
            fastrand::Rng::with_seed(seed).shuffle(&mut requests);
            for compression in [false, true] {
                let proxy = rig.proxied(compression, &[]).await?;
                let direct = send(&rig.direct(compression).await?, &rig.name, &requests).await?;
                let cold = send(&proxy, &rig.name, &requests).await?;
                let warm = send(&proxy, &rig.name, &requests).await?;
                for (index, request) in requests.iter().enumerate() {
                    [&cold, &warm].iter().try_for_each(|cost| {
                        agree(request, &cost.replies[index], &direct.replies[index])
                    })?;
                }
                let bytes = [direct.bytes, cold.bytes].map(Cell::Bytes);
                let saving = Cell::Share(cold.bytes, direct.bytes);
                if compression {
                    compressed.add(name, bytes.into_iter().chain([saving]));
                } else {
                    let rest = [
                        Cell::Bytes(minimum),
                        saving,
                        Cell::Share(cold.bytes, minimum),
                    ];
                    plain.add(
                        name,
                        [Cell::Count(set.queries.len() as u64)]
                            .into_iter()
                            .chain(bytes)
                            .chain(rest),
                    );
                    times.add(name, [direct.time, cold.time, warm.time].map(Cell::Time));
                }
            }
        }
        Ok(vec![plain, compressed, times])
    }
}

async fn send(route: &Route, name: &str, requests: &[QueryRequest]) -> Result<Cost> {
    let before = route.meter.bytes();
    let started = Instant::now();
    let mut replies = Vec::new();
    for request in requests {
        replies.push(route.client.query(name, request).await?);
    }
    Ok(Cost {
        time: started.elapsed(),
        bytes: route.meter.bytes() - before,
        replies,
    })
}

fn parse_share(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("give a number from 0 to 1")
}
