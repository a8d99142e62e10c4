//! Each scenario of the load generator, in small.

use serde_json::Value;

use crate::support::*;

async fn loadgen(args: &[&str]) -> Value {
    let ended = run(
        minview(&["loadgen"])
            .args(args)
            .args(["--json", "--size", "500kB"]),
        "",
    )
    .await;
    assert_eq!(ended.code, 0, "{}", ended.err);
    ended.out.parse().unwrap()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[tokio::test]
async fn the_proxy_sends_about_the_minimum_at_any_overlap() {
    let report = loadgen(&["--overlap", "0,0.8"]).await;
    let [apart, overlapping] = &report["uncompressed"].as_array().unwrap()[..] else {
        panic!("{report}")
    };
    assert!(
        number(&apart["of_direct"]) > 0.9 && number(&overlapping["of_direct"]) < 0.3,
        "{report}"
    );
    assert!(
        [apart, overlapping]
            .iter()
            .all(|row| (1.0..1.1).contains(&number(&row["of_minimum"]))),
        "{report}"
    );
    assert!(number(&report["compressed"][0]["proxy"]) < number(&apart["proxy"]) / 2.0);
}

#[tokio::test]
async fn it_takes_the_users_files_and_leaves_their_origin_as_it_was() {
    let pair = Pair::new(SHOP).await;
    let [document, queries] =
        [("shop.xml", SHOP), ("mine.txt", "//item\n//name")].map(|(name, text)| {
            std::fs::write(pair.data.path().join(name), text).unwrap();
            pair.data.path().join(name).display().to_string()
        });
    let row = &loadgen(&[
        "--document",
        &document,
        "--queries",
        &queries,
        "--origin",
        pair.origin.url(),
    ])
    .await["uncompressed"][0];
    assert_eq!(
        (row["workload"].as_str(), number(&row["minimum"])),
        (
            Some("mine"),
            pair.origin.ask("//item").await.concat().len() as f64
        )
    );
    assert_eq!(
        pair.origin
            .client
            .documents()
            .await
            .unwrap()
            .documents
            .len(),
        1
    );
}

#[tokio::test]
async fn most_unaffected_views_cost_no_request() {
    let report = loadgen(&["mixed", "--writes", "60", "--dtd"]).await;
    let all = report["upkeep"].as_array().unwrap().last().unwrap();
    assert!(
        number(&all["unaffected_no_request"]) > 0.95 && number(&all["changed_views"]) > 0.0,
        "{report}"
    );
}

#[tokio::test]
async fn more_subscribers_cost_the_origin_link_no_more() {
    let bytes = async |count| {
        let report = loadgen(&[
            "subscribers",
            "--subscribers",
            count,
            "--distinct",
            "10",
            "--writes",
            "5",
        ])
        .await;
        number(&report["subscribers"]["origin_bytes_for_the_writes"])
    };
    assert!(bytes("200").await < 1.1 * bytes("10").await);
}

#[tokio::test]
async fn views_beat_a_cache_that_is_keyed_by_text() {
    let report = loadgen(&["skewed", "--requests", "600"]).await;
    assert!(
        number(&report["caches"][3]["of_the_text_cache"]) < 0.7,
        "{report}"
    );
}

#[tokio::test]
async fn a_short_soak_finds_nothing_wrong() {
    let report = &loadgen(&[
        "soak",
        "--duration",
        "4",
        "--kill-every",
        "2",
        "--cache-size",
        "1MB",
    ])
    .await["soak"];
    assert!(
        ["writes_none_lost", "replies_checked", "origin_kills"]
            .iter()
            .all(|figure| number(&report[figure]) > 0.0),
        "{report}"
    );
}

#[tokio::test]
async fn a_steady_soak_stays_within_the_origins_budget() {
    let flags = "soak --documents 50 --duration 3 --rate 200 --origin-cache-size 300kB";
    let report = loadgen(&Vec::from_iter(flags.split(' '))).await;
    let parts = report["steady_writes"].as_array().unwrap();
    assert!(number(&parts[5]["writes"]) >= 300.0, "{report}");
    assert!(number(&parts[5]["origin_cache"]) > 0.0, "{report}");
    let is_within = |part: &serde_json::Value| number(&part["origin_cache"]) <= 300e3;
    assert!(parts.iter().all(is_within), "{report}");
}

#[tokio::test]
async fn a_folder_of_versions_costs_less_than_downloading_each() {
    let folder = tempfile::tempdir().unwrap();
    let rows: String = (0..2000)
        .map(|_| format!("<i>{}</i>", fastrand::u64(..)))
        .collect();
    for version in 1..=3 {
        let file = folder.path().join(format!("{version}.xml"));
        std::fs::write(file, format!("<r>{rows}<v>{version}</v></r>")).unwrap();
    }
    let report = loadgen(&["versions", folder.path().to_str().unwrap()]).await;
    let table = report.as_object().unwrap().values().next().unwrap();
    let all = table.as_array().unwrap().last().unwrap();
    assert!(
        number(&all["proxy"]) < number(&all["gzip"]) / 10.0,
        "{report}"
    );
}

#[tokio::test]
async fn a_stream_costs_about_twice_the_better_of_asking_and_downloading() {
    let flags = ["--requests", "300", "--rows", "500", "--round-trip", "2ms"];
    let report = loadgen(&[&["stream", "lookups", "mix"], &flags[..]].concat()).await;
    for stream in ["lookups", "a_mix_under_writes"] {
        let bytes = |way: usize| number(&report[stream][way]["origin_bytes"]);
        assert!(bytes(3) < 3.0 * bytes(0).min(bytes(2)), "{report}");
    }
}
