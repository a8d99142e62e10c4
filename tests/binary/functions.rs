//! The functions beyond XPath 1.0, and lists, through the servers.

use minview_protocol::wire::Scalar;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn lists_work_in_queries_subscriptions_and_updates() {
    let pair = Pair::new(SHOP).await;
    let prices = [5.0, 50.0, 7.0].map(Scalar::Number);
    let client = pair
        .proxy
        .client
        .with_lists([("prices".into(), prices.into())].into());
    let request = set(["//item[@price = $prices]/name/text()"]);
    let reply = client.query(DOC, &request).await.unwrap();
    assert_eq!(reply.results[0].to_strings(), ["nail", "drill"]);
    let mut subscriber =
        ManySubscriber::new(&client, &many("*", &["count(//item[@price = $prices])"])).await;
    let delete = update(json!({"op": "delete", "target": "//item[$prices = @price]"}));
    assert_eq!(
        client.update(DOC, &delete, None).await.unwrap().matched,
        [2]
    );
    subscriber
        .reach(&pair.origin.ask_many(&many("*", &["0"])).await)
        .await;
}

#[tokio::test]
async fn a_bad_pattern_gets_400_wherever_it_comes_from() {
    let pair = Pair::new("<r><a p='('>x</a></r>").await;
    for server in pair.both() {
        assert_eq!(server.refusal("1 + matches(., '(')").await.offset, Some(4));
        assert_eq!(server.refusal("//a[matches(., @p)]").await.status, 400);
    }
}

#[tokio::test]
async fn the_feed_has_no_target_that_a_released_proxy_cannot_read() {
    let pair = Pair::new(SHOP).await;
    pair.proxy.ask("//item").await;
    let version = pair
        .origin
        .update(set_value("//item[matches(name, '^s')]/@price", 21))
        .await;
    assert_eq!(
        pair.proxy.ask_at(version, "//item").await,
        pair.origin.ask("//item").await
    );
    let changes = pair
        .origin
        .http(reqwest::Method::GET, "/v1/docs/doc/changes?since=1");
    let mut changes = changes.send().await.unwrap();
    let mut text = String::new();
    while !text.contains("matched") {
        text.push_str(str::from_utf8(&soon(changes.chunk()).await.unwrap().unwrap()).unwrap());
    }
    assert!(!text.contains("matches("), "{text}");
}
