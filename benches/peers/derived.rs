//! New queries that a proxy answers from a large view, beside the same asked of the origin.

use minview_loadgen::auction;

use crate::report::Target::AtMost;
use crate::report::{Report, awaited, median};
use crate::support::*;

const VIEW: &str = "/site/regions/*/item[@price > 100]";

pub(crate) async fn run(report: &mut Report) {
    let by_key: fn(usize) -> String = |n| format!("{VIEW}[@id = 'item{n}']/name");
    let by_range: fn(usize) -> String = |n| {
        format!(
            "/site/regions/*/item[@price >= {0} and @price < {0}.5]/name",
            200 + n
        )
    };
    let by_scan: fn(usize) -> String = |n| format!("count({VIEW}[quantity * {n} > 400])");
    let data = tempfile::tempdir().unwrap();
    let origin = Server::origin(data.path(), &[]).await;
    origin.put(&auction::generate(100_000_000, 1)).await;
    for (work, query) in [("key", by_key), ("range", by_range), ("scan", by_scan)] {
        let proxy = Server::proxy(origin.url(), &[]).await;
        proxy.ask(VIEW).await;
        let requests = proxy.origin_requests().await;
        let mut times = [Vec::new(), Vec::new()];
        for query in (1..=300).map(query) {
            let (time, derived) = awaited(proxy.ask(&query)).await;
            times[0].push(time);
            let (time, direct) = awaited(origin.ask(&query)).await;
            times[1].push(time);
            assert_eq!(derived, direct);
        }
        assert_eq!(proxy.origin_requests().await, requests);
        let work = format!("A new query by {work} from a large view: proxy over origin");
        report.times(&work, times.map(median), AtMost(1.2));
    }
}
