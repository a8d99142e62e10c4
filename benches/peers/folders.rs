//! One query set over many documents.

use std::path::Path;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::process::Command;

use crate::basex::Basex;
use crate::operations::rows;
use crate::report::Target::{AtLeast, AtMost};
use crate::report::{Report, awaited, median, memory};
use crate::support::*;

const CLDR: &str = "/usr/share/unicode/cldr/common";
/// Each is new to every engine when it is first timed.
const QUERIES: [&str; 5] = [
    "/ldml/localeDisplayNames/territories/territory[@type = 'DE']",
    "//calendar[@type = 'gregorian']//month[@type = '1']",
    "//currency[symbol = '€']/displayName",
    "/ldml/identity/language",
    "//zone[starts-with(@type, 'Arctic')]",
];

pub(crate) async fn run(report: &mut Report) {
    cldr(report).await;
    let large = small_documents(100_000).await;
    let small = small_documents(10_000).await;
    let work = "of 100,000 small documents, over 10,000";
    report.times(
        &format!("Start-up {work}"),
        [large.start, small.start],
        AtMost(12.0),
    );
    report.times(
        &format!("A cold query {work}"),
        [large.query, small.query],
        AtMost(12.0),
    );
    for (side, server) in ["origin", "proxy"].into_iter().enumerate() {
        let each = (large.memory[side] - small.memory[side]) / 90_000.0;
        report.figure(
            &format!("Memory for each of them in the {server}"),
            format!("{each:.0} bytes"),
        );
    }
}

async fn cldr(report: &mut Report) {
    let data = tempfile::tempdir().unwrap();
    let mut origin = Server::origin(data.path(), &[]).await;
    output(&mut minview(&["put", "cldr", CLDR, "-s", origin.url()])).await;
    let names = origin.client.documents().await.unwrap().documents;
    let files: Vec<_> = names
        .iter()
        .map(|info| Path::new(CLDR).join(&info.name["cldr/".len()..]))
        .collect();
    let mut basex = Basex::start(Path::new(CLDR)).await;
    // Its compiler to machine code gets work of the same kind first.
    for _ in 0..5 {
        basex
            .run("XQUERY //unit[@type = 'length-meter'][starts-with(displayName, 'm')]/*")
            .unwrap();
    }
    let mut totals = [Duration::ZERO; 5];
    for query in QUERIES {
        let proxy = Server::proxy(origin.url(), &[]).await;
        let request = many("cldr/**", &[query]);
        let mut ours = Vec::new();
        let mut theirs = Vec::new();
        for _ in 0..6 {
            ours.push(awaited(proxy.ask_many(&request)).await.0);
            theirs.push(basex.run(&format!("XQUERY {query}")).unwrap());
        }
        let mut xmllint = Command::new("xmllint");
        xmllint.args(["--xpath", query]).args(&files);
        let (in_xmllint, _) = awaited(crate::support::run(&mut xmllint, "")).await;
        let times = [
            ours[0],
            median(ours.split_off(1)),
            theirs[0],
            median(theirs.split_off(1)),
            in_xmllint,
        ];
        eprintln!("{query}: {times:?}");
        totals
            .iter_mut()
            .zip(times)
            .for_each(|(total, time)| *total += time);
    }
    let [cold, warm, basex_cold, basex_warm, xmllint] = totals;
    origin.kill().await;
    let origin = Server::origin(data.path(), &[]).await;
    let mut direct = Duration::ZERO;
    for query in QUERIES {
        let request = many("cldr/**", &[query]);
        direct += awaited(origin.ask_many(&request)).await.0;
    }
    let work = format!("Five queries on {} files", files.len());
    report.times(
        &format!("{work}, cold: BaseX over a new origin"),
        [basex_cold, direct],
        AtLeast(1.0),
    );
    report.times(
        &format!("{work}, cold: BaseX over a new proxy"),
        [basex_cold, cold],
        AtLeast(1.0),
    );
    report.times(
        &format!("{work}, warm: BaseX over the proxy"),
        [basex_warm, warm],
        AtLeast(1.0),
    );
    report.times(
        &format!("{work}: xmllint over a new proxy"),
        [xmllint, cold],
        AtLeast(1.0),
    );
}

struct Figures {
    start: Duration,
    query: Duration,
    /// Of the origin and the proxy.
    memory: [f64; 2],
}

async fn small_documents(count: usize) -> Figures {
    let data = tempfile::tempdir().unwrap();
    let mut origin = Server::origin(data.path(), &[]).await;
    let put = async |key| {
        let name = format!("all/{key}.xml");
        origin.client.put(&name, rows(key..key + 2)).await.unwrap();
    };
    stream::iter(0..count).for_each_concurrent(64, put).await;
    origin.kill().await;
    let (start, origin) = awaited(Server::origin(data.path(), &[])).await;
    let idle = memory(&origin, "VmRSS");
    let proxy = Server::proxy(origin.url(), &[]).await;
    let request = many("all/**", &["/rows/row[@group = 7]"]);
    let (query, found) = awaited(proxy.ask_many(&request)).await;
    assert_eq!(found.len(), count / 50);
    Figures {
        start,
        query,
        memory: [idle, memory(&proxy, "VmRSS")],
    }
}
