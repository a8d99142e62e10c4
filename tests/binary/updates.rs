//! Updates, the feed, and what a read after a write sees.

use minview_loadgen::Fate;
use minview_protocol::wire::{QueryRequest, UpdateRequest};
use reqwest::Method;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn operations_run_in_order_and_each_sees_the_one_before() {
    let pair = Pair::new("<r>x<a/>y<b k='1'/></r>").await;
    pair.proxy.ask("/r").await;
    let reply = pair.proxy.try_update(json!([
        {"op": "delete", "target": "//a"},
        {"op": "insert", "target": "/r/text()[. = 'xy']", "position": "before", "xml": "<c/><d/>"},
        {"op": "replace", "target": "//c", "xml": "<e>1</e>"},
        {"op": "rename", "target": "//@k", "name": "m"},
        {"op": "set", "target": "//e", "value": "<2>"},
        {"op": "set-attribute", "target": "/r/*[not(node())]", "name": "p:n", "value": "3"},
        {"op": "delete", "target": "//none"},
    ]));
    assert_eq!(reply.await.unwrap().matched, [1, 1, 1, 1, 1, 2, 0]);
    for server in pair.both() {
        assert_eq!(
            server.ask("/r").await,
            [
                r#"<r><e>&lt;2&gt;</e><d xmlns:p="urn:p" p:n="3"/>xy<b xmlns:p="urn:p" m="1" p:n="3"/></r>"#
            ]
        );
    }
}

#[tokio::test]
async fn a_failed_update_leaves_no_trace() {
    let pair = Pair::new(SHOP).await;
    let problem = pair
        .proxy
        .try_update(json!([insert("//staff", "<clerk/>"), {"op": "delete", "target": "/*"}]))
        .await
        .unwrap_err();
    assert_eq!((problem.status, problem.operation), (422, Some(1)));
    let at = |version| UpdateRequest {
        if_version: Some(version),
        ..update(insert("//staff", "<clerk/>"))
    };
    assert_eq!(
        pair.proxy
            .client
            .update(DOC, &at(7), None)
            .await
            .unwrap_err()
            .status,
        409
    );
    assert_eq!(pair.proxy.ask("/").await, [SHOP]);
    assert_eq!(
        pair.proxy
            .client
            .update(DOC, &at(1), None)
            .await
            .unwrap()
            .version,
        2
    );
}

#[tokio::test]
async fn a_repeat_with_the_same_key_changes_nothing_even_after_a_restart() {
    let mut pair = Pair::new(SHOP).await;
    let request = update(insert("//staff", "<clerk/>"));
    let first = pair
        .proxy
        .client
        .update(DOC, &request, Some("key"))
        .await
        .unwrap();
    pair.origin.kill().await;
    pair.revive(&[]).await;
    assert_eq!(
        pair.proxy
            .client
            .update(DOC, &request, Some("key"))
            .await
            .unwrap(),
        first
    );
    let other = update(insert("//staff", "<boss/>"));
    assert_eq!(
        pair.proxy
            .client
            .update(DOC, &other, Some("key"))
            .await
            .unwrap_err()
            .status,
        422
    );
    assert_eq!(pair.proxy.ask("//staff/*").await, ["<clerk/>"]);
}

#[tokio::test]
async fn the_feed_resumes_from_a_version_and_says_when_that_is_gone() {
    let pair = Pair::new(SHOP).await;
    pair.proxy.ask("1").await;
    pair.proxy.update(set_value("//name", "x")).await;
    for server in pair.both() {
        let read = async |since: u64, until: &str| {
            let path = format!("/v1/docs/doc/changes?since={since}&heartbeat=20");
            let mut response = server.http(Method::GET, &path).send().await.unwrap();
            let mut text = String::new();
            while !text.contains(until) {
                text += std::str::from_utf8(&response.chunk().await.unwrap().unwrap()).unwrap();
            }
            text
        };
        let text = read(1, "\n\n:\n\n").await;
        assert_says(&text, r#""version":2"#);
        assert_says(
            &text,
            r#""ops":[{"op":"set","target":"//name","value":"x"}]"#,
        );
        assert_says(&text, r#""matched":[3]"#);
        assert_says(read(99, "}\n").await, r#""reason":"gone""#);
    }
}

#[tokio::test]
async fn a_read_waits_for_the_feed_to_bring_a_write_or_fails() {
    let pair = Pair::with(SHOP, &[], &["--max-wait", "300ms"]).await;
    let names = set(["count(//name)"]);
    pair.proxy.client.query(DOC, &names).await.unwrap();
    pair.link.intercept(|_, request, _| {
        if request.contains("/v1/feeds/") {
            Fate::Hold
        } else {
            Fate::Pass
        }
    });
    let version = pair.origin.update(insert("//staff", "<name/>")).await;
    for request in [
        QueryRequest {
            fresh: true,
            ..names.clone()
        },
        QueryRequest {
            min_version: Some(version),
            ..names.clone()
        },
    ] {
        assert_eq!(
            pair.proxy
                .client
                .query(DOC, &request)
                .await
                .unwrap_err()
                .status,
            504
        );
    }
    pair.proxy.update(insert("//staff", "<name/>")).await;
    assert_eq!(pair.proxy.refusal("count(//name)").await.status, 504);
    pair.link.heal();
    eventually(async || pair.proxy.client.query(DOC, &names).await.is_ok()).await;
    assert_eq!(pair.proxy.ask("count(//name)").await, ["5"]);
}

#[tokio::test]
async fn readers_do_not_wait_for_a_writer() {
    let pair = Pair::new(&format!("<r>{}</r>", "<a/>".repeat(2000))).await;
    let endless = pair.origin.try_update(set_value(crate::limits::ENDLESS, 1));
    let read = async {
        eventually(async || pair.origin.metric("requests_in_flight").await == 1.0).await;
        pair.origin.ask("count(//a)").await
    };
    tokio::select! {
        outcome = endless => panic!("the update has ended: {outcome:?}"),
        answer = read => assert_eq!(answer, ["2000"]),
    }
}

#[tokio::test]
async fn updates_that_wait_together_are_each_made_once_and_one_that_fails_harms_no_other() {
    let mut pair = Pair::with("<r/>", &["--keep-history", "1h"], &[]).await;
    let send = async |k: usize| {
        let op = if k.is_multiple_of(5) {
            json!({"op": "delete", "target": "/r"})
        } else {
            insert("/r", &format!("<a>{}</a>", k % 100))
        };
        pair.origin
            .client
            .update(DOC, &update(op), Some(&(k % 100).to_string()))
            .await
            .ok()
    };
    let replies = futures_util::future::join_all((0..200).map(send)).await;
    assert_eq!(replies[..100], replies[100..]);
    let mut versions: Vec<u64> = replies[..100]
        .iter()
        .flatten()
        .map(|reply| reply.version)
        .collect();
    versions.sort();
    assert!(versions.into_iter().eq(2..82));
    pair.origin.kill().await;
    pair.revive(&["--keep-history", "1h"]).await;
    for version in 1..82 {
        let when = minview_protocol::wire::When::Version(version);
        let reply = pair
            .origin
            .client
            .query_past(DOC, &set(["count(//a)"]), when)
            .await
            .unwrap();
        assert_eq!(reply.results[0].to_strings(), [(version - 1).to_string()]);
    }
}
