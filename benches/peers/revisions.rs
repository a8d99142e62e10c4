//! A second PUT beside a first, and an answer from the past beside a load.

use std::time::Duration;

use crate::operations::rows;
use crate::report::Target::AtMost;
use crate::report::{Report, awaited, median, memory};
use crate::support::*;

/// About this many bytes are in a row.
const ROW: usize = 64;

pub(crate) async fn run(report: &mut Report) {
    for megabytes in [10, 100] {
        let count = megabytes * 1_000_000 / ROW;
        let mut shuffled: Vec<usize> = (0..count).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
        let distinct = rows(0..count);
        let alike = rows(std::iter::repeat_n(100_000, count));
        let cases = [
            (
                "a few rows gone",
                &distinct,
                rows((0..count).filter(|key| key % 5000 != 7)),
            ),
            ("nothing shared", &distinct, rows(count + 1..2 * count)),
            ("shuffled", &distinct, rows(shuffled.into_iter())),
            (
                "all alike",
                &alike,
                rows((0..count).map(|key| if key % 5000 == 7 { key } else { 100_000 })),
            ),
        ];
        let mut slowest = Vec::new();
        let mut largest = Vec::new();
        for (case, old, new) in &cases {
            let (times, growth) = put_twice(old, new).await;
            eprintln!("{megabytes} MB, {case}: {times:?}, {growth:.2} times the memory");
            slowest.push((times[0].div_duration_f64(times[1]), case, times));
            largest.push((growth, case));
        }
        let (_, case, times) = slowest
            .into_iter()
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .unwrap();
        report.times(
            &format!("A second PUT of {megabytes} MB over a first, at worst: {case}"),
            times,
            AtMost(3.0),
        );
        let (growth, case) = largest
            .into_iter()
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .unwrap();
        report.ratio(
            &format!("Its peak memory at {megabytes} MB over that of a first"),
            growth,
            case.to_string(),
            AtMost(2.5),
        );
    }
    past(report).await;
}

/// The times of the second PUT and the first, and how the peak of memory grew between them.
async fn put_twice(old: &str, new: &str) -> ([Duration; 2], f64) {
    let data = tempfile::tempdir().unwrap();
    let origin = Server::origin(data.path(), &[]).await;
    let (first, _) = awaited(origin.put(old)).await;
    let peak = memory(&origin, "VmHWM");
    let (second, _) = awaited(origin.put(new)).await;
    ([second, first], memory(&origin, "VmHWM") / peak)
}

async fn past(report: &mut Report) {
    let data = tempfile::tempdir().unwrap();
    let origin = Server::origin(data.path(), &["--keep-history", "1d"]).await;
    let (first, _) = awaited(origin.put(&rows(0..150_000))).await;
    for key in 0..3000 {
        origin
            .update(set_value(
                &format!("/rows/row[@id = 'r{}']/v", key * 47),
                key,
            ))
            .await;
    }
    let mut times = Vec::new();
    for version in (1..3000).rev().step_by(131) {
        let request = serde_json::json!({"queries": ["/rows/row[7]"], "at_version": version});
        let (time, (status, _)) = awaited(origin.post("query", request)).await;
        assert_eq!(status, 200);
        times.push(time);
    }
    eprintln!("a past version, median: {:?}", median(times.clone()));
    let slowest = times.into_iter().max().unwrap();
    report.times(
        "The slowest of 3,000 past versions of 10 MB, over its first PUT",
        [slowest, first],
        AtMost(3.0),
    );
}
