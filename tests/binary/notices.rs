//! Upkeep in front of a plain origin, from notices that are late or out of order.

use std::time::{Duration, Instant};

use minview_testkit::{
    Dialect, Queries, parse_operation, parse_query, plain_document, random_operation, seeds,
};
use minview_xml::{Document, NodeId};
use minview_xpath::{Answer, evaluate};
use serde_json::{Value, json};

use crate::plain::sxd::PlainOrigin;
use crate::support::*;

/// A write that has been made, and not announced yet.
struct Made {
    op: Value,
    matched: usize,
    began: Instant,
}

/// What a notice may need on its way.
const MARGIN: Duration = Duration::from_millis(40);

fn write(origin: &PlainOrigin, document: &mut Document, op: Value) -> Option<Made> {
    let began = Instant::now();
    let (target, edit) = parse_operation(&op);
    let targets = evaluate(&target, document).into_nodes();
    *document = document.edited(&document.aim(&targets, &edit).ok()?, &edit);
    origin.replace(&document.xml(NodeId::ROOT));
    Some(Made {
        op,
        matched: targets.len(),
        began,
    })
}

/// A notice that was longer on its way than it promised is followed by one that drops all views.
async fn announce(proxy: &Server, made: Made) {
    let sent = Instant::now();
    let ago = (made.began.elapsed() + MARGIN).as_millis() as u64;
    let notice = json!({"ops": [made.op], "matched": [made.matched], "began_ms_ago": ago});
    assert_eq!(proxy.post("notify", notice).await.0, 200);
    if sent.elapsed() > MARGIN {
        proxy.post("notify", json!({})).await;
    }
}

#[tokio::test]
async fn a_notice_patches_the_views_that_were_fetched_before_its_write() {
    let origin = PlainOrigin::start("<r><a/><b/></r>").await;
    let proxy = Server::proxy(&origin.url(), &[]).await;
    proxy.ask("/r/a").await;
    proxy.ask("count(/r/b/x)").await;
    origin.replace("<r><a><x/></a><b><x/></b></r>");
    let explained = proxy
        .post("explain", json!({"ops": [insert("/r/*", "<x/>")]}))
        .await
        .1;
    assert_says(explained, "the statement can be run");
    let ops = [insert("/r/a", "<x/>"), insert("/r/b", "<x/>")];
    proxy
        .post(
            "notify",
            json!({"ops": ops, "matched": [1, 1], "began_ms_ago": 0}),
        )
        .await;
    let requests = proxy.origin_requests().await;
    assert_eq!(proxy.ask("/r/a").await, ["<a><x/></a>"]);
    assert_eq!(proxy.ask("count(/r/b/x)").await, ["1"]);
    assert_eq!(proxy.origin_requests().await, requests);
    assert_eq!(
        proxy
            .post("notify", json!({"ops": ops, "matched": [1]}))
            .await
            .0,
        400
    );
}

#[tokio::test]
async fn answers_are_right_once_every_notice_has_come_in_any_order() {
    for (seed, mut rng) in seeds(6) {
        let mut document = Document::parse(plain_document(&mut rng, 3)).unwrap();
        let origin = PlainOrigin::start(&document.xml(NodeId::ROOT)).await;
        let proxy = Server::proxy(&origin.url(), &[]).await;
        let queries: Vec<String> = (0..16)
            .map(|_| Queries::new(&mut rng, Dialect::Downward).elements())
            // sxd compares node-sets wrongly by anything but `=`.
            .filter(|query| !query.contains(['<', '>', '!']))
            .collect();
        for _ in 0..12 {
            let mut pending = Vec::new();
            for _ in 0..rng.u8(1..4) {
                pending.extend(write(
                    &origin,
                    &mut document,
                    random_operation(&mut rng, Dialect::Downward),
                ));
                // This fetch comes between a write and its notice.
                proxy.ask(&queries[rng.usize(..queries.len())]).await;
            }
            pending.sort_by_cached_key(|_| rng.u8(..));
            for made in pending {
                announce(&proxy, made).await;
            }
            let shared = std::sync::Arc::new(document.clone());
            for query in queries.iter().filter(|_| rng.u8(..4) > 0) {
                let expected =
                    Answer::new(evaluate(&parse_query(query), &shared), &shared).to_strings();
                assert_eq!(proxy.ask(query).await, expected, "seed {seed}: {query}");
            }
        }
    }
}

#[tokio::test]
async fn a_notice_passes_through_two_tiers() {
    let origin = PlainOrigin::start("<r><a/><b/></r>").await;
    let near = Server::proxy(&origin.url(), &["--ttl", "1h"]).await;
    let far = Server::proxy(near.url(), &[]).await;
    let mut document = Document::parse("<r><a/><b/></r>").unwrap();
    for (sender, other, expected) in [
        (&far, &near, "<a><x/></a>"),
        (&near, &far, "<a><x/><x/></a>"),
    ] {
        far.ask("/r/a").await;
        far.ask("/r/b").await;
        let made = write(&origin, &mut document, insert("/r/a", "<x/>")).unwrap();
        let (status, written) = sender
            .post("notify", json!({"ops": [made.op], "matched": [1]}))
            .await;
        assert_eq!(status, 200);
        assert_eq!(sender.ask("/r/a").await, [expected]);
        let version = written["version"].as_u64().unwrap();
        assert_eq!(other.ask_at(version, "/r/a").await, [expected]);
        // The statement came with it, so a view that it cannot touch has stayed.
        assert_eq!(far.ask_with_status("/r/b").await.1, "minview; hit");
    }
}

#[tokio::test]
async fn a_write_with_no_notice_reaches_a_second_tier_at_the_pace_of_the_ttl() {
    let origin = PlainOrigin::start("<r>old</r>").await;
    let near = Server::proxy(&origin.url(), &["--ttl", "100ms"]).await;
    // Its heartbeats are a minute apart, and its own bound is never reached.
    let far = Server::proxy(near.url(), &["--max-staleness", "1h"]).await;
    let mut watch = far.client.watch(DOC, set(["string(/r)"])).await.unwrap();
    origin.replace("<r>new</r>");
    let news =
        async { while !format!("{:?}", watch.next(|_| {}).await.unwrap()).contains("new") {} };
    tokio::time::timeout(Duration::from_secs(40), news)
        .await
        .unwrap();
}
