//! The proxy beside a cache of replies that is keyed by query text, as a URL cache is, and beside
//! one download of the document.

use anyhow::Result;
use bytesize::ByteSize;
use fastrand::Rng;
use minview_protocol::wire::QueryRequest;

use super::setup::{Setup, at_least_one};
use crate::auction::Varied;
use crate::mirror::agree;
use crate::report::{Cell, Table, progress};
use crate::rig::Rig;

#[derive(clap::Args)]
pub(super) struct Args {
    /// How many queries to send
    #[arg(long, default_value_t = 10_000, value_name = "N", value_parser = at_least_one())]
    requests: usize,
    /// How many queries to draw them from, by Zipf's law
    #[arg(long, default_value_t = 5000, value_name = "N", value_parser = at_least_one())]
    distinct: usize,
    /// The memory of each cache
    #[arg(long, default_value = "32MB", value_name = "SIZE")]
    cache_size: ByteSize,
}

impl Args {
    pub(super) async fn run(self, setup: &Setup) -> Result<Vec<Table>> {
        let rig = setup.rig(setup.site()).await?;
        let outcome = self.measure(&rig, Rng::with_seed(setup.seed)).await;
        rig.finish(outcome).await
    }

    async fn measure(&self, rig: &Rig, mut rng: Rng) -> Result<Vec<Table>> {
        let queries = Varied::new(&mut rng, self.distinct);
        let size = self.cache_size.as_u64();
        let direct = rig.direct(false).await?;
        let proxy = rig
            .proxied(false, &["--cache-size", &size.to_string()])
            .await?;
        // It holds only the size of each reply, which is all that its hits and evictions depend on.
        let by_text = moka::sync::Cache::<String, u32>::builder()
            .max_capacity(size)
            .weigher(|_, size| *size)
            .build();
        let mut text_hits = 0;
        let mut text_bytes = 0;
        let mut proxy_hits = 0;
        for _ in progress("queries", self.requests).wrap_iter(0..self.requests) {
            let query = queries.draw(&mut rng);
            let request = QueryRequest::new([query]);
            let before = direct.meter.bytes();
            let (reply, status) = proxy.client.query_with_status(&rig.name, &request).await?;
            agree(
                &request,
                &reply,
                &direct.client.query(&rig.name, &request).await?,
            )?;
            proxy_hits += u64::from(!status.contains("fwd="));
            if by_text.get(query).is_some() {
                text_hits += 1;
            } else {
                let cost = direct.meter.bytes() - before;
                text_bytes += cost;
                by_text.insert(query.into(), cost as u32);
            }
            by_text.run_pending_tasks();
        }
        let before = direct.meter.bytes();
        direct.client.get(&rig.name).await?;
        let whole = direct.meter.bytes() - before;
        let mut table = Table::new(
            "Caches",
            &["cache", "hit rate", "origin bytes", "of the text cache"],
        );
        let rows = [
            ("none", 0, before),
            ("the whole document, once", self.requests as u64 - 1, whole),
            ("by query text", text_hits, text_bytes),
            ("minview", proxy_hits, proxy.meter.bytes()),
        ];
        for (name, hits, bytes) in rows {
            table.add(
                name,
                [
                    Cell::Share(hits, self.requests as u64),
                    Cell::Bytes(bytes),
                    Cell::Share(bytes, text_bytes),
                ],
            );
        }
        Ok(vec![table])
    }
}
