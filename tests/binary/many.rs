//! Query sets and subscriptions over many documents.

use std::fs;

use minview_loadgen::Relay;
use minview_protocol::Client;
use minview_protocol::client::ManyEvent;
use minview_testkit::seeds;
use reqwest::Method;
use serde_json::json;

use crate::support::*;

const QUERIES: [&str; 2] = ["/r/i[@g < 2]", "//i[@g = 1]/n"];

fn rows(first: usize) -> String {
    let row = |k| format!("<i g='{}'><n>name {k}</n></i>", k % 9);
    format!("<r>{}</r>", (first..first + 4).map(row).collect::<String>())
}

async fn folder_of(count: usize) -> Pair {
    let pair = Pair::new(SHOP).await;
    let name = |k| format!("c/{}/d{k}.xml", k % 3);
    for k in 0..count {
        pair.origin.client.put(&name(k), rows(k)).await.unwrap();
    }
    pair
}

#[tokio::test]
async fn a_folder_costs_few_requests_and_then_only_its_changes() {
    let pair = folder_of(300).await;
    let request = many("c/**", &QUERIES);
    let expected = pair.origin.ask_many(&request).await;
    assert!((100..300).contains(&expected.len()));
    let before = pair.proxy.origin_requests().await;
    assert_eq!(pair.proxy.ask_many(&request).await, expected);
    let cold = pair.proxy.origin_requests().await;
    assert!(cold - before <= 5.0);
    assert_eq!(pair.proxy.ask_many(&request).await, expected);
    pair.proxy
        .client
        .query("c/0/d0.xml", &set(QUERIES))
        .await
        .unwrap();
    assert_eq!(pair.proxy.origin_requests().await, cold);

    let origin = &pair.origin.client;
    let before = pair.link.bytes();
    origin.delete("c/0/d0.xml").await.unwrap();
    origin.put("c/new.xml", rows(0)).await.unwrap();
    origin
        .update("c/1/d1.xml", &update(set_value("//i[4]/@g", 1)), None)
        .await
        .unwrap();
    origin
        .put("other", rows(0).replace("name", &"x".repeat(9000)))
        .await
        .unwrap();
    assert_eq!(
        pair.proxy.ask_many(&fresh(request.clone())).await,
        pair.origin.ask_many(&request).await
    );
    let bytes = pair.link.bytes() - before;
    assert!(bytes < 2500, "{bytes}");
    assert_eq!(pair.origin.client.status().await.unwrap().subscribers, 1);
}

#[tokio::test]
async fn a_broken_feed_goes_on_without_naming_every_document() {
    let mut pair = folder_of(300).await;
    let request = fresh(many("c/**", &QUERIES));
    pair.proxy.ask_many(&request).await;
    for restarts in [false, true] {
        let before = pair.link.bytes();
        pair.link.retarget("127.0.0.1:1");
        pair.link.cut();
        if restarts {
            pair.origin.kill().await;
            pair.origin = Server::origin(pair.data.path(), &[]).await;
        }
        pair.origin
            .client
            .delete(if restarts { "c/0/d0.xml" } else { "c/1/d1.xml" })
            .await
            .unwrap();
        pair.origin
            .client
            .put(&format!("c/{restarts}"), rows(0))
            .await
            .unwrap();
        pair.link.retarget(pair.origin.process.address());
        eventually(async || pair.proxy.client.query_many(&request).await.is_ok()).await;
        assert_eq!(
            pair.proxy.ask_many(&request).await,
            pair.origin.ask_many(&request).await
        );
        let bytes = pair.link.bytes() - before;
        assert!(bytes < if restarts { 14_000 } else { 4000 }, "{bytes}");
    }
}

#[tokio::test]
async fn pages_cover_every_document_once() {
    let pair = folder_of(100).await;
    for server in pair.both() {
        let mut request = many("c/*/d*.xml", &QUERIES);
        let all = server.ask_many(&request).await;
        request.limit = Some(7);
        let mut paged = Vec::new();
        loop {
            let reply = server.client.query_many(&request).await.unwrap().0;
            assert!(reply.documents.len() == 7 || reply.next.is_none());
            paged.extend(reply.documents.into_iter().map(|one| one.name));
            request.after = reply.next;
            if request.after.is_none() {
                break;
            }
        }
        assert!(paged.iter().eq(all.keys()));
        assert_eq!(
            server
                .ask_many(&many("c/**", &["count(/none)"]))
                .await
                .len(),
            100
        );
        let listed = server
            .client
            .documents_matching(&"c/1/*".parse().unwrap())
            .await
            .unwrap();
        assert_eq!(listed.documents.len(), 33);
    }
}

#[tokio::test]
async fn limits_rights_and_mistakes_are_as_for_one_document() {
    let flags = [
        "--read-token",
        "r",
        "--write-token",
        "w",
        "--max-reply-size",
        "100B",
    ];
    let data = tempfile::tempdir().unwrap();
    let origin = Server::origin(data.path(), &flags).await;
    origin
        .http(Method::PUT, "/v1/docs/a")
        .bearer_auth("w")
        .body(SHOP)
        .send()
        .await
        .unwrap();
    for (token, body, status) in [
        ("r", json!({"docs": "*", "queries": ["//name"]}), 200),
        ("x", json!({"docs": "*", "queries": ["//name"]}), 401),
        ("r", json!({"docs": "*", "queries": ["/"]}), 413),
        (
            "r",
            json!({"docs": "*", "queries": ["/"], "fersh": true}),
            400,
        ),
        (
            "r",
            json!({"docs": "*", "queries": ["/"], "min_version": 1}),
            400,
        ),
        ("r", json!({"docs": "a//*", "queries": ["/"]}), 400),
        ("r", json!({"queries": ["/"]}), 400),
    ] {
        let request = origin.http(Method::POST, "/v1/query").bearer_auth(token);
        assert_eq!(
            status_and_json(request.body(body.to_string())).await.0,
            status,
            "{body}"
        );
    }
}

#[tokio::test]
async fn two_tiers_and_a_subscriber_follow_random_writes_and_breaks() {
    for (seed, _) in seeds(2) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let pair = folder_of(6).await;
        let upper = Relay::start(pair.proxy.process.address()).await.unwrap();
        let edge = Server::proxy(&upper.url(), &[]).await;
        let last = Relay::start(edge.process.address()).await.unwrap();
        let watched = many("c/**", &QUERIES);
        let client = Client::new(&last.url(), Default::default()).unwrap();
        let mut subscriber = ManySubscriber::new(&client, &watched).await;
        for _ in 0..150 {
            let k = rng.usize(..9);
            let name = format!("c/{}/d{k}.xml", k % 3);
            let is_through_edge = rng.bool();
            let writer = if is_through_edge {
                &edge.client
            } else {
                &pair.origin.client
            };
            let change = update(set_value(&format!("//i[{}]/@g", rng.u8(1..5)), rng.u8(..4)));
            let is_written = match rng.u8(..4) {
                0 => writer.delete(&name).await.is_ok(),
                1 => writer.put(&name, rows(rng.usize(..9))).await.is_ok(),
                _ => writer.update(&name, &change, None).await.is_ok(),
            };
            // A read that is not fresh sees only the writes that were made through its proxy.
            let mut request = many(["c/**", "c/1/*", "**"][rng.usize(..3)], &QUERIES);
            request.set.fresh = !is_through_edge || !is_written;
            let got = edge.ask_many(&request).await;
            let expected = pair.origin.ask_many(&request).await;
            assert_eq!(got.get(&name), expected.get(&name), "seed {seed}");
            assert!(!request.set.fresh || got == expected, "seed {seed}");
            if rng.u8(..10) == 0 {
                [&pair.link, &upper, &last][rng.usize(..3)].cut();
                subscriber
                    .reach(&pair.origin.ask_many(&watched).await)
                    .await;
                eventually(async || {
                    edge.client
                        .query_many(&fresh(watched.clone()))
                        .await
                        .is_ok()
                })
                .await;
            }
        }
        subscriber
            .reach(&pair.origin.ask_many(&watched).await)
            .await;
        assert!(
            subscriber
                .events
                .iter()
                .any(|event| matches!(event, ManyEvent::Delta(_)))
        );
        assert!(!subscriber.events.contains(&ManyEvent::Reset));
    }
}

#[tokio::test]
async fn a_folder_is_stored_past_a_bad_file_and_searched_like_grep() {
    let pair = Pair::new(SHOP).await;
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("in")).unwrap();
    for (path, text) in [
        ("a.xml", "<a>1\n2</a>"),
        ("bad.xml", "<a>"),
        ("in/c.xml", "<a/>"),
        ("notes.txt", ""),
    ] {
        fs::write(folder.path().join(path), text).unwrap();
    }
    let command = |words: &[&str]| minview(&[words, &["-s", pair.proxy.url()]].concat());
    let ended = run(
        &mut command(&["put", "f", folder.path().to_str().unwrap()]),
        "",
    )
    .await;
    assert_eq!(
        (ended.code, ended.out.as_str()),
        (2, "f: stored 2 of 3 files\n")
    );
    assert_says(ended.err, "bad.xml");
    let found = output(&mut command(&["query", "f/**", "/a"])).await;
    assert_eq!(found, "f/a.xml:<a>1\nf/a.xml:2</a>\nf/in/c.xml:<a/>\n");
    assert_eq!(
        run(&mut command(&["query", "f/**", "/b"]), "").await.code,
        1
    );
    let mut watch = command(&["watch", "f/*/*", "/a"])
        .stdout(std::process::Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    assert_eq!(
        line_after(watch.stdout.take().unwrap(), "f/in/c.xml:<")
            .await
            .unwrap(),
        "a/>"
    );
}
