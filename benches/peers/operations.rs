//! Long lists of operations, and many writers.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use minview_protocol::wire::QueryRequest;
use serde_json::Value;

use crate::report::Target::{AtLeast, AtMost};
use crate::report::{Report, awaited};
use crate::support::*;

pub(crate) fn rows(keys: impl Iterator<Item = usize>) -> String {
    let row = |key| {
        format!(
            "<row id='r{key}' group='{}'><n>name {key}</n><v>{}</v></row>\n",
            key % 100,
            key % 977
        )
    };
    format!("<rows>{}</rows>", keys.map(row).collect::<String>())
}

pub(crate) async fn run(report: &mut Report) {
    let by_key: fn(usize) -> Value = |key| set_value(&format!("/rows/row[@id = 'r{key}']/v"), 5);
    let append: fn(usize) -> Value = |_| insert("/rows", "<row group='1'/>");
    for (work, operation) in [("sets by key", by_key), ("appends", append)] {
        let times = [
            long_list(200_000, operation).await,
            long_list(20_000, operation).await,
        ];
        let work = format!("10,000 {work} on 200,000 siblings, over a tenth of both");
        report.times(&work, times, AtMost(25.0));
    }
    let many = write_rate(32).await;
    let one = write_rate(1).await;
    let rates = format!("{many:.0} and {one:.0} a second");
    report.ratio(
        "Durable writes: 32 writers over one",
        many / one,
        rates,
        AtLeast(4.0),
    );
}

/// From the start of one update of every twentieth row, until a proxy answers at its version.
async fn long_list(count: usize, operation: fn(usize) -> Value) -> Duration {
    let data = tempfile::tempdir().unwrap();
    let origin = Server::origin(data.path(), &["--max-evaluation-time", "2m"]).await;
    origin.put(&rows(0..count)).await;
    let proxy = Server::proxy(origin.url(), &["--max-wait", "2m"]).await;
    let views = set([
        "/rows/row[@group < 10]",
        "/rows/row[v > 900]/n",
        "count(/rows/row)",
    ]);
    proxy.client.query(DOC, &views).await.unwrap();
    let operations: Vec<Value> = (0..count).step_by(20).map(operation).collect();
    let (time, reply) = awaited(async {
        let min_version = Some(origin.update(operations.into()).await);
        let request = QueryRequest {
            min_version,
            ..views.clone()
        };
        proxy.client.query(DOC, &request).await.unwrap()
    })
    .await;
    assert!(reply == origin.client.query(DOC, &views).await.unwrap());
    time
}

async fn write_rate(writers: usize) -> f64 {
    let data = tempfile::tempdir().unwrap();
    let origin = Server::origin(data.path(), &[]).await;
    origin.put(&rows(0..100)).await;
    let started = Instant::now();
    let write = async |_| {
        while started.elapsed() < Duration::from_secs(3) {
            origin.update(set_value("/rows/row[7]/v", 1)).await;
        }
    };
    join_all((0..writers).map(write)).await;
    origin.update(set_value("/rows/row[7]/v", 1)).await as f64 / started.elapsed().as_secs_f64()
}
