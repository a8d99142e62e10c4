//! What crosses the origin link, and what does not.

use futures_util::future::join_all;
use minview_loadgen::{Fate, Way, auction};
use minview_protocol::wire::{Outcome, UpkeepOutcome};

use crate::support::*;

async fn auction_pair(flags: &[&str]) -> Pair {
    Pair::with(&auction::generate(1_000_000, 1), &[], flags).await
}

#[tokio::test]
async fn the_header_explain_and_the_metrics_tell_the_four_outcomes_apart() {
    let pair = auction_pair(&[]).await;
    for (query, outcome, status) in [
        (
            "//item[@price > 500]",
            Outcome::Miss,
            "minview; fwd=miss; stored; detail=cold",
        ),
        ("//item[@price > 500]", Outcome::Hit, "minview; hit"),
        (
            "//item[@price > 700]/name",
            Outcome::Views,
            "minview; hit; detail=views",
        ),
        (
            "//item[@price > 300]",
            Outcome::Partial,
            "minview; fwd=partial; stored; detail=uncovered",
        ),
    ] {
        let explained = pair
            .proxy
            .client
            .explain(DOC, &set([query]))
            .await
            .unwrap()
            .queries
            .remove(0);
        assert_eq!(
            (explained.outcome, explained.reason.is_some()),
            (outcome, outcome >= Outcome::Partial),
            "{query}"
        );
        let (answer, found) = pair.proxy.ask_with_status(query).await;
        assert_eq!(answer, pair.origin.ask(query).await);
        assert_eq!(found.split("; family-").next(), Some(status));
        assert_eq!(
            pair.proxy
                .metric(&format!(
                    "cache_outcomes_total{{outcome=\"{}\"",
                    outcome.name()
                ))
                .await,
            1.0
        );
    }
}

#[tokio::test]
async fn no_node_crosses_the_link_twice_in_any_order() {
    let inner = "//item//keyword";
    let outer = "/site/regions/*/item";
    for queries in [
        [inner, "//item/description", outer],
        [outer, inner, "//item/description"],
    ] {
        let pair = auction_pair(&[]).await;
        for query in queries {
            assert_eq!(pair.proxy.ask(query).await, pair.origin.ask(query).await);
        }
        let minimum = pair.origin.ask(outer).await.concat().len() as u64;
        assert!(
            pair.link.bytes() < minimum * 11 / 10,
            "{} for {minimum}",
            pair.link.bytes()
        );
    }
}

#[tokio::test]
async fn a_hundred_concurrent_misses_share_one_fetch() {
    let pair = Pair::in_http1(SHOP, &[], &[]).await;
    pair.proxy.client.head(DOC, false).await.unwrap();
    let before = pair.proxy.origin_requests().await;
    pair.link.intercept(|way, request, _| {
        if way == Way::Down && request.contains("/extract") {
            Fate::Hold
        } else {
            Fate::Pass
        }
    });
    let release = async {
        eventually(async || pair.proxy.metric("requests_in_flight").await == 100.0).await;
        pair.link.heal();
    };
    let (answers, ()) = tokio::join!(
        join_all((0..100).map(|_| pair.proxy.ask("//name/text()"))),
        release
    );
    assert!(
        answers
            .iter()
            .all(|answer| answer == &["nail", "saw", "drill"])
    );
    assert_eq!(pair.proxy.origin_requests().await, before + 1.0);
}

#[tokio::test]
async fn overlapping_misses_that_arrive_together_send_each_node_once() {
    let pair = auction_pair(&[]).await;
    let queries: Vec<String> = (0..20)
        .map(|number| format!("//item[@price > {}]", 500 - 10 * number))
        .collect();
    let answers = join_all(queries.iter().map(|query| pair.proxy.ask(query))).await;
    assert_eq!(
        answers,
        join_all(queries.iter().map(|query| pair.origin.ask(query))).await
    );
    assert!(pair.link.bytes() < answers[19].concat().len() as u64 * 12 / 10);
}

#[tokio::test]
async fn the_link_is_compressed_by_default() {
    let pair = auction_pair(&[]).await;
    let proxy = Server::start(&mut minview(&["proxy", "--origin", &pair.link.url()])).await;
    assert!(proxy.ask("//item").await.concat().len() as u64 > 2 * pair.link.bytes());
}

#[tokio::test]
async fn the_cache_stays_within_its_size_and_keeps_subscribed_views() {
    let pair = auction_pair(&["--cache-size", "700kB"]).await;
    let watched = "//person[@rating > 900]";
    let _subscriber = Subscriber::new(&pair.proxy, set([watched])).await;
    for low in (0..1000).step_by(50) {
        let query = format!(
            "//item[@price >= {low} and @price < {}] | //open_auction[current >= {low} and current < {0}]",
            low + 50
        );
        assert_eq!(pair.proxy.ask(&query).await, pair.origin.ask(&query).await);
    }
    assert!(pair.proxy.metric("evictions").await > 0.0);
    assert!(pair.proxy.metric("cache_bytes").await < 800_000.0);
    assert_eq!(pair.proxy.ask_with_status(watched).await.1, "minview; hit");
}

#[tokio::test]
async fn kept_replies_leave_room_for_the_views() {
    let pair = Pair::new(&format!("<r>{}</r>", "x".repeat(100_000))).await;
    let proxy = Server::proxy(pair.origin.url(), &["--cache-size", "2MB"]).await;
    for spaces in 0..60 {
        proxy.ask(&format!("/r{}", " ".repeat(spaces))).await;
        assert!(proxy.metric("cache_bytes").await < 1e6);
    }
}

#[tokio::test]
async fn a_view_that_is_used_often_outlasts_a_run_of_views_that_are_used_once() {
    let pair = auction_pair(&["--cache-size", "700kB"]).await;
    let favourite = "//person[@rating > 900]";
    // With other text each time, no kept reply stands in for the view.
    let spelled = |spaces| format!("{favourite}{}", " ".repeat(spaces));
    for spaces in 0..5 {
        pair.proxy.ask(&spelled(spaces)).await;
    }
    for low in (0..1000).step_by(50) {
        let range = |value| format!("{value} >= {low} and {value} < {}", low + 50);
        let query = format!(
            "//item[{}] | //open_auction[{}]",
            range("@price"),
            range("current")
        );
        pair.proxy.ask(&query).await;
    }
    assert!(pair.proxy.metric("evictions").await > 5.0);
    assert_eq!(
        pair.proxy.ask_with_status(&spelled(5)).await.1,
        "minview; hit"
    );
}

#[tokio::test]
async fn an_update_is_ignored_patched_or_refreshed_as_explain_says() {
    for (op, outcome) in [
        (insert("//staff", "<clerk/>"), UpkeepOutcome::Irrelevant),
        (
            set_value("//item[@price = 50]/name", "lathe"),
            UpkeepOutcome::Patched,
        ),
        (
            set_value("//item[@price = 5]/@price", 15),
            UpkeepOutcome::Refreshed,
        ),
    ] {
        let pair = Pair::new(SHOP).await;
        let view = "/shop/aisle/item[@price > 10]";
        pair.proxy.ask(view).await;
        assert_eq!(
            pair.proxy
                .client
                .explain(DOC, &update(op.clone()))
                .await
                .unwrap()
                .upkeep[0]
                .outcome,
            outcome
        );
        let before = pair.proxy.origin_requests().await;
        assert_eq!(
            pair.proxy.ask_at(pair.origin.update(op).await, view).await,
            pair.origin.ask(view).await
        );
        assert_eq!(
            pair.proxy.origin_requests().await > before,
            outcome == UpkeepOutcome::Refreshed
        );
        assert_eq!(
            pair.proxy
                .metric(&format!(
                    "upkeep_outcomes_total{{outcome=\"{}\"",
                    outcome.name()
                ))
                .await,
            1.0
        );
    }
}

#[tokio::test]
async fn a_tier_of_proxies_pays_the_far_link_once() {
    let pair = auction_pair(&[]).await;
    let near = [
        Server::proxy(pair.proxy.url(), &[]).await,
        Server::proxy(pair.proxy.url(), &[]).await,
    ];
    near[0].ask("//item").await;
    let before = pair.proxy.origin_requests().await;
    assert_eq!(
        near[1].ask("//item[@featured]/name").await,
        pair.origin.ask("//item[@featured]/name").await
    );
    assert_eq!(pair.proxy.origin_requests().await, before);
    let version = near[0]
        .update(set_value("//item[@featured]/name", "x"))
        .await;
    assert_eq!(
        near[1].ask_at(version, "(//item[@featured]/name)[1]").await,
        ["<name>x</name>"]
    );
}

#[tokio::test]
async fn the_bytes_of_a_fetch_are_also_told_as_they_were_before_compression() {
    let xml = format!("<r>{}</r>", "<a>some text</a>".repeat(5000));
    let pair = Pair::with(&xml, &[], &["--origin-compression", "on"]).await;
    let route = format!("/v1/docs/{DOC}/query?q=/r");
    let response = pair
        .proxy
        .http(reqwest::Method::GET, &route)
        .send()
        .await
        .unwrap();
    let bytes = |name| {
        response.headers()[name]
            .to_str()
            .unwrap()
            .parse::<usize>()
            .unwrap()
    };
    assert!(bytes("minview-origin-bytes") < 1000);
    assert!((xml.len()..xml.len() + 1000).contains(&bytes("minview-origin-bytes-uncompressed")));
    let (_, status) = status_and_json(pair.proxy.http(reqwest::Method::GET, "/v1/status")).await;
    assert!(status["origin_bytes_uncompressed"].as_u64().unwrap() > xml.len() as u64);
}
