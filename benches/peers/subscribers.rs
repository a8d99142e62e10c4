//! Ten thousand subscribers, by way of `minview loadgen subscribers`.

use std::time::Duration;

use minview_loadgen::percentile;
use serde_json::Value;

use crate::bare;
use crate::report::{Report, Target};
use crate::support::{minview, output};

pub(crate) async fn run(report: &mut Report) {
    let many = figures("10000").await;
    let few = figures("1000").await;
    eprintln!("{many:#}");
    let time = |figure| Duration::from_secs_f64(many[figure].as_f64().unwrap() / 1e3);
    let last = time("last_subscriber_p99");
    report.under(
        "From a write to the last of 10,000 subscribers, p99",
        last,
        Duration::from_millis(100),
    );
    let mut bare = bare::fan_out(10_000, 200).await;
    report.beside(
        "The same: minview over a bare sender",
        [last, percentile(&mut bare, 0.99)],
    );
    report.beside(
        "The same at the median",
        [time("last_subscriber_p50"), percentile(&mut bare, 0.5)],
    );
    let keys = ["origin_bytes_to_subscribe", "origin_bytes_for_the_writes"];
    let [many, few] = [many, few].map(|figures| {
        keys.iter()
            .map(|key| figures[key].as_f64().unwrap())
            .sum::<f64>()
    });
    let bytes = format!("{:.0} kB and {:.0} kB", many / 1e3, few / 1e3);
    report.ratio(
        "Origin bytes for 1,000 queries: 10,000 subscribers over 1,000",
        many / few,
        bytes,
        Target::AtMost(1.1),
    );
}

async fn figures(subscribers: &str) -> Value {
    let flags = [
        "loadgen",
        "subscribers",
        "--json",
        "--distinct",
        "1000",
        "--writes",
        "200",
        "--subscribers",
        subscribers,
    ];
    serde_json::from_str::<Value>(&output(&mut minview(&flags)).await).unwrap()["subscribers"]
        .take()
}
