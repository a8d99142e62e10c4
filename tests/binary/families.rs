//! Streams of queries that differ in a constant, and the wide views that they earn.

use minview_loadgen::{Fate, Way};
use minview_protocol::wire::Outcome;
use serde_json::{Value, json};

use crate::plain::sxd::PlainOrigin;
use crate::support::*;

fn rows(count: usize) -> String {
    let row = |k| {
        format!(
            "<i id='i{k}' g='{}'><n>name {k}</n><v>{}</v></i>",
            k % 10,
            k % 97
        )
    };
    format!("<r>{}</r>", (0..count).map(row).collect::<String>())
}

fn lookup(key: usize) -> String {
    format!("/r/i[@id = 'i{key}']")
}

/// Asks members in turn until one is answered from a wide view, and returns how many missed.
async fn misses_until_widened(proxy: &Server, member: impl Fn(usize) -> String) -> usize {
    for key in 0..400 {
        if proxy
            .ask_with_status(&member(key))
            .await
            .1
            .contains("widened=")
        {
            return key;
        }
    }
    panic!("{} was never widened", member(0));
}

async fn families(proxy: &Server) -> Vec<Value> {
    let (_, status) = status_and_json(proxy.http(reqwest::Method::GET, "/v1/status")).await;
    status["families"].as_array().unwrap().clone()
}

#[tokio::test]
async fn each_kind_of_family_is_widened_and_stays_exact_under_writes() {
    let members: [fn(usize) -> String; 6] = [
        lookup,
        |k| format!("/r/i[v >= {k} and v < {}]/n", k + 1),
        |k| format!("count(/r/i[contains(n, ' {k}')])"),
        |k| format!("/r/i[{}]/v", k + 1),
        |k| format!("/r/i[@g = '3'][v > {k}][1]"),
        |k| format!("string(//i[@id = 'i{k}' or @id = 'x{k}']/v)"),
    ];
    let pair = Pair::new(&rows(1000)).await;
    for member in members {
        let proxy = Server::proxy(pair.origin.url(), &[]).await;
        let missed = misses_until_widened(&proxy, member).await;
        for key in missed + 1..missed + 6 {
            let row = format!("<i id='i{key}' g='3'><n>new {key}</n><v>{key}</v></i>");
            let ops = json!([insert("/r", &row), set_value("/r/i[7]/v", key), {"op": "delete", "target": "/r/i[2]"}]);
            let version = pair.origin.update(ops).await;
            let query = member(key);
            assert_eq!(
                proxy.ask_at(version, &query).await,
                pair.origin.ask(&query).await,
                "{query}"
            );
        }
    }
}

#[tokio::test]
async fn a_family_shows_what_it_has_paid_its_price_and_when_it_was_widened() {
    let pair = Pair::new(&rows(500)).await;
    let proxy = &pair.proxy;
    let mut keys = 1000..;
    eventually(async || {
        proxy
            .ask_with_status(&lookup(keys.next().unwrap()))
            .await
            .1
            .contains("; family-price=")
    })
    .await;
    let explain = async || {
        proxy
            .client
            .explain(DOC, &set([lookup(2999)]))
            .await
            .unwrap()
            .queries
            .remove(0)
    };
    assert_says(
        explain().await.rebuild.concat(),
        "towards the wide view /r/i, whose price is",
    );
    assert!(
        proxy
            .metric("family_paid_bytes{docs=\"doc\",view=\"/r/i\"")
            .await
            >= 1024.0
    );
    assert_eq!(families(proxy).await[0]["widened_at"], Value::Null);

    misses_until_widened(proxy, lookup).await;
    let explained = explain().await;
    assert_eq!(explained.outcome, Outcome::Views);
    assert_says(explained.rebuild.concat(), "it was widened at 20");
    let family = families(proxy).await.remove(0);
    assert!(
        family["view"] == "/r/i" && family["widened_at"].is_string(),
        "{family}"
    );
    assert_eq!(proxy.metric("widenings_total").await, 1.0);
    assert!(proxy.metric("family_widened_timestamp_seconds").await > 0.0);
}

#[tokio::test]
async fn a_member_leaves_no_view_behind_unless_it_is_asked_for_often() {
    let pair = Pair::new(&rows(1000)).await;
    pair.proxy.ask("/r/i").await;
    for key in 0..50 {
        pair.proxy.ask(&lookup(key)).await;
    }
    assert_eq!(pair.proxy.metric("views").await, 1.0);
    // The other query keeps the reply from being one that is ready.
    for other in 0..3 {
        pair.proxy
            .client
            .query(DOC, &set([lookup(7), other.to_string()]))
            .await
            .unwrap();
    }
    assert_eq!(pair.proxy.metric("views").await, 2.0);
}

#[tokio::test]
async fn nothing_is_widened_when_that_is_off_or_the_view_would_not_fit() {
    for flags in [["--widen", "off"], ["--cache-size", "60kB"]] {
        let pair = Pair::with(&rows(400), &[], &flags).await;
        for key in 0..150 {
            pair.proxy.ask(&lookup(key)).await;
        }
        assert_eq!(pair.proxy.metric("widenings_total").await, 0.0, "{flags:?}");
        let too_large = families(&pair.proxy)
            .await
            .iter()
            .map(|family| family["too_large"] == true)
            .collect::<Vec<_>>();
        assert_eq!(too_large, [true][..usize::from(flags[0] != "--widen")]);
    }
}

#[tokio::test]
async fn a_large_wide_view_delays_no_narrow_answer() {
    let flags = ["--origin-compression", "off"];
    let pair = Pair::in_http1(&rows(600), &[], &flags).await;
    let (held, mut was_held) = tokio::sync::watch::channel(false);
    pair.link.intercept(move |way, request, chunk| {
        let is_wide = way == Way::Down && request.contains("/extract") && chunk.len() > 4000;
        held.send_modify(|held| *held |= is_wide);
        if is_wide { Fate::Hold } else { Fate::Pass }
    });
    let mut keys = 0..;
    while !*was_held.borrow_and_update() {
        soon(pair.proxy.ask(&lookup(keys.next().unwrap()))).await;
    }
    let query = lookup(599);
    assert_eq!(
        soon(pair.proxy.ask(&query)).await,
        pair.origin.ask(&query).await
    );
    assert_eq!(pair.proxy.metric("widenings_total").await, 0.0);
}

#[tokio::test]
async fn a_plain_origin_is_spared_requests_by_what_they_count_for() {
    let origin = PlainOrigin::start(&rows(200)).await;
    let mut missed = Vec::new();
    for cost in ["0", "100kB"] {
        let proxy = Server::proxy(&origin.url(), &["--request-cost", cost]).await;
        missed.push(misses_until_widened(&proxy, lookup).await);
        assert_eq!(
            proxy.ask("/r/i[@g = '3'][v > 90][1]/n").await,
            ["<n>name 93</n>"]
        );
    }
    assert!(missed[1] < missed[0] && missed[0] < 60, "{missed:?}");
}

#[tokio::test]
async fn each_tier_widens_in_front_of_either_kind_of_origin() {
    let (pair, plain) = (
        Pair::new(&rows(300)).await,
        PlainOrigin::start(&rows(300)).await,
    );
    let before_plain = Server::proxy(&plain.url(), &[]).await;
    for middle in [&pair.proxy, &before_plain] {
        let edge = Server::proxy(middle.url(), &[]).await;
        misses_until_widened(&edge, lookup).await;
        let before = edge.origin_requests().await;
        assert_eq!(
            edge.ask(&format!("{}/n", lookup(299))).await,
            ["<n>name 299</n>"]
        );
        assert_eq!(edge.origin_requests().await, before);
    }
}

#[tokio::test]
async fn subscribers_pay_towards_a_wide_view_and_stay_exact_on_it() {
    let pair = Pair::new(&rows(100)).await;
    let origin = &pair.origin.client;
    let at_origin = async |key| origin.query(DOC, &set([lookup(key)])).await.unwrap();
    let mut subscribers = Vec::new();
    for key in 0..40 {
        subscribers.push(Subscriber::new(&pair.proxy, set([lookup(key)])).await);
        subscribers[key].reach(&at_origin(key).await).await;
    }
    eventually(async || pair.proxy.metric("widenings_total").await == 1.0).await;
    let before = pair.proxy.origin_requests().await;
    pair.origin
        .update(json!([set_value("/r/i[position() < 50]/v", "new")]))
        .await;
    for (key, subscriber) in subscribers.iter_mut().enumerate() {
        subscriber.reach(&at_origin(key).await).await;
    }
    assert_eq!(pair.proxy.origin_requests().await, before);
}

#[tokio::test]
async fn the_wide_view_of_a_pattern_belongs_to_the_pattern() {
    let pair = Pair::new("<r/>").await;
    for k in 0..40 {
        pair.origin
            .client
            .put(&format!("c/{k}"), rows(20 + k))
            .await
            .unwrap();
    }
    let search = |word: usize| many("c/**", &[&format!("//n[contains(., ' {word}')]")]);
    let mut words = 0..;
    eventually(async || {
        let search = search(words.next().unwrap());
        assert_eq!(
            pair.proxy.ask_many(&search).await,
            pair.origin.ask_many(&search).await
        );
        pair.proxy.metric("widenings_total").await > 0.0
    })
    .await;
    let family = families(&pair.proxy).await.remove(0);
    assert!(
        family["docs"] == "c/**" && family["view"] == "//n",
        "{family}"
    );
    let before = pair.proxy.origin_requests().await;
    assert_eq!(pair.proxy.ask_many(&search(55_555)).await.len(), 0);
    assert_eq!(pair.proxy.origin_requests().await, before);
}

#[tokio::test]
async fn an_origin_limits_the_views_of_a_request_and_a_proxy_divides_its_plan() {
    let pair = Pair::with(&rows(100), &["--max-queries", "3"], &["--widen", "off"]).await;
    let queries: Vec<String> = (0..10).map(lookup).collect();
    let views = queries.iter().map(|query| {
        (
            minview_testkit::parse_query(query).into(),
            minview_xml::PathSet::root(),
        )
    });
    let mut body = minview_xml::Encoder::default();
    body.string("");
    let request = minview_views::extract::Request {
        views: views.collect(),
        held: Default::default(),
        parts: minview_views::extract::Parts::All,
    };
    request.encode(&mut body);
    let extract = pair
        .origin
        .http(reqwest::Method::POST, "/v1/docs/doc/extract");
    let (status, problem) = status_and_json(extract.body(body.into_bytes())).await;
    assert_eq!((status, &problem["limit"]), (413, &json!("max-queries")));

    let expected: Vec<Vec<String>> =
        futures_util::future::join_all(queries.iter().map(|query| pair.origin.ask(query))).await;
    let reply = pair.proxy.client.query(DOC, &set(&queries)).await.unwrap();
    assert_eq!(
        Vec::from_iter(reply.results.iter().map(|result| result.to_strings())),
        expected
    );
    let in_batch = many("d*", &["/r/i[20]", "/r/i[21]", "/r/i[22]", "/r/i[23]"]);
    assert_eq!(pair.proxy.ask_many(&in_batch).await.len(), 1);
}
