//! Subscriptions.

use futures_util::future::join_all;
use minview_protocol::client::WatchEvent;
use reqwest::Method;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_snapshot_comes_first_and_then_only_what_changed() {
    let pair = Pair::new(SHOP).await;
    for (server, price) in pair.both().into_iter().zip([30, 31]) {
        let mut subscriber = Subscriber::new(
            server,
            set(["//item[@price > 10]", "count(//item)", "//aisle/@id"]),
        )
        .await;
        pair.origin.update(insert("//staff", "<clerk/>")).await;
        let xml = format!("<item price=\"{price}\"/>");
        let version = pair.origin.update(insert("//aisle[1]", &xml)).await;
        let WatchEvent::Delta(delta) = subscriber.next().await else {
            panic!("a second snapshot")
        };
        let splice = json!({"at": price - 29, "remove": 0, "insert": [xml]});
        let changes = json!([{"query": 0, "splices": [splice]}, {"query": 1, "value": price - 26}]);
        assert_eq!(
            json!(delta),
            json!({"version": version, "changes": changes})
        );
    }
}

#[tokio::test]
async fn the_only_subscriber_resumes_with_deltas() {
    let pair = Pair::new(SHOP).await;
    let queries = set(["//item[@price > 10]", "sum(//@price)"]);
    let mut subscriber = Subscriber::new(&pair.proxy, queries.clone()).await;
    for price in [11, 3, 12] {
        subscriber.watch.move_to(pair.proxy.client.clone());
        eventually(async || pair.proxy.metric("subscribers").await == 0.0).await;
        pair.origin.update(set_value("(//@price)[1]", price)).await;
        pair.proxy
            .update(insert("//aisle[2]", "<item price='99'/>"))
            .await;
        subscriber
            .reach(&pair.origin.client.query(DOC, &queries).await.unwrap())
            .await;
    }
    assert_eq!(subscriber.snapshots, 1);
}

#[tokio::test]
async fn an_unknown_last_id_gets_a_snapshot_that_nothing_buffers() {
    let pair = Pair::new(SHOP).await;
    let request = pair
        .proxy
        .http(Method::GET, "/v1/docs/doc/watch?q=count(//item)")
        .header("last-event-id", "1.2.3.4");
    let mut response = request.send().await.unwrap();
    assert_eq!(response.headers()["x-accel-buffering"], "no");
    assert_eq!(response.headers()["content-type"], "text/event-stream");
    assert!(
        response
            .chunk()
            .await
            .unwrap()
            .unwrap()
            .starts_with(b"event: snapshot\nid: ")
    );
}

#[tokio::test]
async fn a_node_crosses_the_link_once_for_all_subscribers() {
    let pair = Pair::new(&format!("<r><a k='0'>{}</a></r>", "x".repeat(100_000))).await;
    let mut subscribers =
        join_all((0..50).map(|number| {
            Subscriber::new(&pair.proxy, set([format!("//a[@k > {}]", number % 10)]))
        }))
        .await;
    let before = pair.link.bytes();
    pair.origin.update(set_value("//@k", 99)).await;
    for subscriber in &mut subscribers {
        subscriber.next().await;
        assert_eq!(subscriber.answer(0), pair.origin.ask("//a").await);
    }
    assert!(pair.link.bytes() - before < 110_000);
}

#[tokio::test]
async fn a_subscriber_that_stops_reading_is_cut_off_and_slows_nobody() {
    let pair = Pair::with(SHOP, &[], &["--max-subscriber-backlog", "1MB"]).await;
    let _stalled = pair
        .proxy
        .http(Method::GET, "/v1/docs/doc/watch?q=//staff")
        .send()
        .await
        .unwrap();
    let mut reading = Subscriber::new(&pair.proxy, set(["//staff"])).await;
    let mut round = 0;
    eventually(async || {
        round += 1;
        let text = round.to_string() + &"x".repeat(400_000);
        pair.origin.update(set_value("//staff", &text)).await;
        reading.next().await;
        assert_eq!(reading.answer(0), [format!("<staff>{text}</staff>")]);
        pair.proxy.metric("subscribers").await == 1.0
    })
    .await;
    assert_eq!(reading.snapshots, 1);
}

#[tokio::test]
async fn a_subscriber_follows_a_replacement_and_ends_at_a_delete() {
    let pair = Pair::new(SHOP).await;
    let mut subscriber = Subscriber::new(&pair.proxy, set(["//name/text()"])).await;
    pair.origin.put("<r><name>new</name></r>").await;
    subscriber.next().await;
    assert_eq!(subscriber.answer(0), ["new"]);
    pair.origin.client.delete(DOC).await.unwrap();
    assert_eq!(
        soon(subscriber.watch.next(|_| {}))
            .await
            .unwrap_err()
            .status,
        404
    );
}

#[tokio::test]
async fn a_delta_is_no_larger_than_its_change_however_alike_the_nodes_are() {
    let mut rng = fastrand::Rng::with_seed(1);
    // Each row holds one of three values, so hashes cannot tell which rows went.
    let rows: String = (0..60_000)
        .map(|n| format!("<i n='{n}'><v>{}</v></i>", rng.u8(..3)))
        .collect();
    let pair = Pair::new(&format!("<r>{rows}</r>")).await;
    let delete = |condition: &str| json!({"op": "delete", "target": format!("/r/i[{condition}]")});
    let request = set(["/r/i/v"]);
    for (ops, most_splices, most_nodes) in [
        (json!([delete("@n mod 100 = 7")]), 600, 0),
        (
            json!([
                delete("@n mod 20000 < 4000"),
                delete("@n mod 10 = 1"),
                insert("/r/i[@n mod 10 = 5]", "<v>1</v>")
            ]),
            9603,
            4800,
        ),
    ] {
        let subscribers = futures_util::future::join_all(
            pair.both()
                .map(|server| Subscriber::new(server, request.clone())),
        )
        .await;
        pair.origin.update(ops).await;
        for mut subscriber in subscribers {
            let WatchEvent::Delta(delta) = subscriber.next().await else {
                panic!("a snapshot")
            };
            let splices = &delta.changes[0].splices;
            let size = 36 * splices.len()
                + 8 * splices
                    .iter()
                    .map(|splice| splice.insert.len())
                    .sum::<usize>();
            assert!(
                size <= 36 * most_splices + 8 * most_nodes,
                "{size} bytes in {} splices",
                splices.len()
            );
            assert!(subscriber.answer(0) == pair.origin.ask("/r/i/v").await);
        }
    }
}

#[tokio::test]
async fn a_delete_and_at_once_a_put_give_the_new_state_or_end_the_stream() {
    let pair = Pair::new("<r>0</r>").await;
    for round in 1..=20 {
        let watch = |server: &Server| server.http(Method::GET, "/v1/docs/doc/watch?q=/r").send();
        // The proxy has to have heard of the last round.
        pair.proxy.ask_at(2 * round - 1, "/r").await;
        let streams = join_all(pair.both().map(watch)).await;
        let (deleted, _) = tokio::join!(pair.origin.client.delete(DOC), async {
            let only_new = || {
                pair.origin
                    .http(Method::PUT, "/v1/docs/doc")
                    .header("if-none-match", "*")
            };
            let put = || only_new().body(format!("<r>{round}</r>")).send();
            eventually(async || put().await.unwrap().status() == 201).await
        });
        deleted.unwrap();
        for stream in streams {
            let mut stream = stream.unwrap();
            let mut text = String::new();
            while !text.contains(&format!("<r>{round}</r>"))
                && let Some(chunk) = soon(stream.chunk()).await.unwrap()
            {
                text.push_str(str::from_utf8(&chunk).unwrap());
            }
        }
    }
}

#[tokio::test]
async fn subscribers_to_a_pattern_with_other_queries_come_and_go() {
    let pair = Pair::new(SHOP).await;
    let put =
        async |name: &str, xml: &'static str| pair.origin.client.put(name, xml).await.unwrap();
    put("c/1", "<r><a/></r>").await;
    put("c/2", "<r><b/></r>").await;
    let requests = [&["//a"][..], &["//b", "//a"], &["count(//b)"]].map(|q| many("c/*", q));
    let mut subscribers = Vec::new();
    let writes = [
        ("c/2", "<r><a>new</a></r>"),
        ("c/3", "<r><b/><b/></r>"),
        ("c/1", "<r/>"),
    ];
    for (request, (name, xml)) in requests.iter().zip(writes) {
        let (subscriber, _) = tokio::join!(
            ManySubscriber::new(&pair.proxy.client, request),
            put(name, xml)
        );
        subscribers.push(subscriber);
        for (subscriber, request) in subscribers.iter_mut().zip(&requests) {
            subscriber.reach(&pair.origin.ask_many(request).await).await;
        }
    }
    pair.origin.client.delete("c/2").await.unwrap();
    for (subscriber, request) in subscribers.iter_mut().zip(&requests) {
        subscriber.reach(&pair.origin.ask_many(request).await).await;
    }
}
