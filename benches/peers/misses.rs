//! A query set through a proxy that holds nothing, beside the same set asked of the origin.

use std::time::{Duration, Instant};

use minview_loadgen::{Relay, auction, windows};
use minview_protocol::Client;
use minview_protocol::client::Options;
use minview_protocol::wire::QueryRequest;

use crate::report::Target::AtMost;
use crate::report::{Report, median};
use crate::support::*;

pub(crate) async fn run(report: &mut Report) {
    let data = tempfile::tempdir().unwrap();
    let origin = Server::origin(data.path(), &[]).await;
    origin.put(&auction::generate(10_000_000, 1)).await;
    let slow = Relay::start(origin.process.address()).await.unwrap();
    slow.throttle(100e6);
    for (work, url, overlap, most) in [
        ("on loopback, no overlap", origin.url(), 0.0, 1.5),
        (
            "on loopback, a third overlaps",
            origin.url(),
            1.0 / 3.0,
            1.5,
        ),
        (
            "at 100 Mbit/s, a third overlaps",
            &slow.url(),
            1.0 / 3.0,
            1.0,
        ),
    ] {
        let request = set(windows(24, overlap, 1));
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..9 {
            times[0].push(ask(Server::proxy(url, &[]).await.url(), &request).await);
            times[1].push(ask(url, &request).await);
        }
        report.times(
            &format!("A cold miss {work}: proxy over direct"),
            times.map(median),
            AtMost(most),
        );
    }
}

/// Until the client has the answers. The connection and the feed are open by then, and nothing is
/// compressed.
async fn ask(url: &str, request: &QueryRequest) -> Duration {
    let client = Client::new(
        url,
        Options {
            compression: false,
            ..Options::default()
        },
    )
    .unwrap();
    client.query(DOC, &set(["count(/*)"])).await.unwrap();
    let started = Instant::now();
    let _answers = client.query(DOC, request).await.unwrap();
    started.elapsed()
}
