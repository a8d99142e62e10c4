//! An origin that is slow, down or garbled: a right answer or a clear error, and recovery with no
//! restart.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use minview_loadgen::{Fate, Way, auction};
use minview_protocol::wire::QueryRequest;
use minview_testkit::seeds;
use reqwest::Method;

use crate::support::*;

#[tokio::test]
async fn a_slow_origin_is_a_504_and_delays_no_hit() {
    let pair = Pair::in_http1(SHOP, &[], &["--origin-timeout", "1"]).await;
    let names = pair.proxy.ask("//name").await;
    pair.link.intercept(|_, request, _| {
        if request.contains("/extract") {
            Fate::Hold
        } else {
            Fate::Pass
        }
    });
    let (problem, hit) = tokio::join!(pair.proxy.refusal("//staff"), pair.proxy.ask("//name"));
    assert_eq!((problem.status, hit), (504, names));
    pair.link.heal();
    assert_eq!(pair.proxy.ask("//staff").await, ["<staff/>"]);
}

#[tokio::test]
async fn old_answers_are_never_passed_off_as_current() {
    let mut pair = Pair::with(SHOP, &[], &["--max-staleness", "200ms"]).await;
    let lenient = Server::proxy(
        &pair.link.url(),
        &["--max-staleness", "200ms", "--stale-if-error"],
    )
    .await;
    let (names, _) = tokio::join!(pair.proxy.ask("//name"), lenient.ask("//name"));
    pair.origin.kill().await;
    eventually(async || {
        pair.proxy
            .client
            .query(DOC, &set(["//name"]))
            .await
            .is_err_and(|problem| problem.status == 502)
    })
    .await;
    eventually(async || {
        lenient.ask_with_status("//name").await
            == (names.clone(), "minview; hit; ttl=-1; detail=stale".into())
    })
    .await;
    assert_eq!(lenient.refusal("//staff").await.status, 502);
    assert!(
        lenient
            .client
            .query(
                DOC,
                &QueryRequest {
                    fresh: true,
                    ..set(["//name"])
                }
            )
            .await
            .is_err()
    );
    assert_eq!(
        pair.proxy
            .http(Method::GET, "/readyz")
            .send()
            .await
            .unwrap()
            .status(),
        503
    );
    assert_eq!(
        pair.proxy
            .http(Method::GET, "/healthz")
            .send()
            .await
            .unwrap()
            .status(),
        200
    );
    assert!(pair.proxy.metric("feed_lag_seconds").await >= 0.2);
    pair.revive(&[]).await;
    pair.proxy.client.ready().await.unwrap();
    assert_eq!(
        pair.proxy.ask_with_status("//name").await,
        (names, "minview; hit".into())
    );
}

#[tokio::test]
async fn a_silent_feed_is_replaced() {
    let pair = Pair::with(SHOP, &[], &["--max-staleness", "200ms"]).await;
    pair.proxy.ask("//staff").await;
    // Only the first feed is silenced: a later one has another id.
    let first = std::sync::OnceLock::new();
    pair.link.intercept(move |_, request, _| {
        if request.contains("/v1/feeds/") && first.get_or_init(|| request.to_owned()) == request {
            Fate::Hold
        } else {
            Fate::Pass
        }
    });
    pair.origin.update(set_value("//staff", 1)).await;
    eventually(async || pair.proxy.ask("//staff").await == ["<staff>1</staff>"]).await;
}

#[tokio::test]
async fn a_cut_or_garbled_reply_never_becomes_an_answer() {
    let xml = auction::generate(50_000, 1);
    for compression in ["on", "off"] {
        let pair = Pair::in_http1(
            &xml,
            &[],
            &["--origin-compression", compression, "--origin-timeout", "1"],
        )
        .await;
        let mut failures = 0;
        for (seed, mut rng) in seeds(10) {
            let query = format!("//item[@id = 'item{seed}']");
            let place = rng.f64();
            let is_cut = rng.bool();
            pair.link.intercept(move |way, request, bytes| {
                if way == Way::Up || !request.contains("/extract") {
                    return Fate::Pass;
                }
                let at = (bytes.len() as f64 * place) as usize;
                bytes[at] ^= 1;
                bytes.truncate(if is_cut { at } else { bytes.len() });
                if is_cut { Fate::Cut } else { Fate::Pass }
            });
            let expected = pair.origin.ask(&query).await;
            match pair.proxy.client.query(DOC, &set([&query])).await {
                Ok(reply) => assert_eq!(reply.results[0].to_strings(), expected),
                Err(problem) => {
                    failures += usize::from(
                        matches!(problem.status, 502 | 504)
                            .then_some(true)
                            .expect("an outage"),
                    )
                }
            }
            pair.link.heal();
            assert_eq!(pair.proxy.ask(&query).await, expected);
        }
        assert!(failures > 4);
    }
}

#[tokio::test]
async fn a_garbled_event_is_fetched_again() {
    let pair = Pair::new(SHOP).await;
    let has_garbled = Arc::new(AtomicBool::new(false));
    pair.proxy.ask("//staff").await;
    let flag = has_garbled.clone();
    pair.link.intercept(move |_, _, bytes| {
        let found = bytes
            .windows(5)
            .position(|word| word == b"right")
            .filter(|_| !flag.swap(true, Ordering::SeqCst));
        found.inspect(|&at| bytes[at..at + 5].copy_from_slice(b"wrong"));
        Fate::Pass
    });
    let version = pair.origin.update(set_value("//staff", "right")).await;
    assert_eq!(
        pair.proxy.ask_at(version, "//staff").await,
        ["<staff>right</staff>"]
    );
    assert!(has_garbled.load(Ordering::SeqCst));
}

#[tokio::test]
async fn a_write_whose_reply_is_lost_is_made_once() {
    let pair = Pair::in_http1(SHOP, &[], &[]).await;
    let replies = AtomicUsize::new(0);
    pair.link.intercept(move |way, request, bytes| {
        let is_lost = way == Way::Down
            && request.contains("/update")
            && replies.fetch_add(1, Ordering::SeqCst) == 0;
        bytes.retain(|_| !is_lost);
        if is_lost { Fate::Cut } else { Fate::Pass }
    });
    let (status, reply) = pair
        .proxy
        .post(
            "update",
            serde_json::json!({"ops": [insert("//staff", "<clerk/>")]}),
        )
        .await;
    assert_eq!((status, reply["version"].as_u64()), (200, Some(2)));
    assert_eq!(pair.origin.ask("//clerk").await.len(), 1);
}

#[tokio::test]
async fn a_redirect_is_not_followed() {
    let pair = Pair::in_http1(SHOP, &[], &[]).await;
    let redirect = format!(
        "HTTP/1.1 307 Temporary Redirect\r\nlocation: {}/v1/docs\r\ncontent-length: 0\r\n\r\n",
        pair.origin.url()
    );
    pair.link.intercept(move |way, _, bytes| {
        if way == Way::Down {
            *bytes = redirect.clone().into();
        }
        Fate::Pass
    });
    let problem = pair.proxy.client.documents().await.unwrap_err();
    assert_eq!(problem.status, 502);
    assert_says(problem, "307");
}
