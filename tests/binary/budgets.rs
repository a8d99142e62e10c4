//! What a server keeps beside documents and views stays within `--cache-size`.

use crate::support::*;

#[tokio::test]
async fn feed_history_at_a_proxy_pushes_out_no_view() {
    let pair = Pair::with(SHOP, &[], &["--cache-size", "200kB"]).await;
    let names: Vec<String> = (0..20).map(|n| format!("d{n}")).collect();
    for name in &names {
        pair.origin.client.put(name, SHOP).await.unwrap();
    }
    for round in 0..8 {
        for name in &names {
            let write = update(set_value("/shop/staff", round));
            let client = &pair.proxy.client;
            client.query(name, &set(["/shop/aisle[1]"])).await.unwrap();
            client.update(name, &write, None).await.unwrap();
        }
    }
    eventually(async || pair.proxy.metric("cache_bytes").await <= 200_000.0).await;
    assert_eq!(pair.proxy.metric("evictions_total").await, 0.0);
    assert_eq!(pair.proxy.metric("views").await, 20.0);
}

fn rows(count: usize) -> String {
    let row = |key| format!("<i id='i{key}'><v>{key}</v></i>");
    format!("<r>{}</r>", (0..count).map(row).collect::<String>())
}

async fn cache_bytes(server: &Server) -> u64 {
    server.client.status().await.unwrap().cache_bytes
}

#[tokio::test]
async fn an_origin_keeps_its_budget_under_writes_and_after_a_restart() {
    const BUDGET: u64 = 500_000;
    let data = tempfile::tempdir().unwrap();
    let flags = ["--cache-size", "500kB", "--keep-history", "1h"];
    let mut origin = Server::origin(data.path(), &flags).await;
    let names: Vec<String> = (0..10).map(|n| format!("d{n}")).collect();
    for name in &names {
        origin.client.put(name, rows(300)).await.unwrap();
    }
    for round in 1..=15 {
        for name in &names {
            let write = update(set_value(&format!("/r/i[{round}]/v"), "x"));
            origin.client.update(name, &write, None).await.unwrap();
        }
        let past = serde_json::json!({"queries": ["count(//v[. = 'x'])"], "at_version": round});
        let request = origin.http(reqwest::Method::POST, "/v1/docs/d0/query");
        let (_, reply) = status_and_json(request.body(past.to_string())).await;
        assert_eq!(reply["results"][0]["value"], round - 1, "{reply}");
        assert!(cache_bytes(&origin).await <= BUDGET);
    }
    assert!(origin.metric("cache_bytes").await > BUDGET as f64 / 2.0);
    assert_eq!(origin.client.status().await.unwrap().cache_size, BUDGET);

    origin.kill().await;
    let origin = Server::origin(data.path(), &flags).await;
    assert!((BUDGET / 2..=BUDGET).contains(&cache_bytes(&origin).await));
    for name in &names {
        origin.client.delete(name).await.unwrap();
    }
    // The change log still tells of the deletes.
    assert!(cache_bytes(&origin).await < 10_000);
}

#[tokio::test]
async fn an_index_is_made_once_it_pays_and_only_within_the_budget() {
    let keys = (0..300).map(|key| format!("string(/r/i[@id = 'i{key}']/v)"));
    let lookups = set(keys);
    for (budget, has_room) in [("10MB", true), ("100kB", false)] {
        let data = tempfile::tempdir().unwrap();
        let origin = Server::origin(data.path(), &["--cache-size", budget]).await;
        origin.put(&rows(10_000)).await;
        assert!(cache_bytes(&origin).await < 10_000);
        for last in ["299", "new"] {
            let reply = origin.client.query(DOC, &lookups).await.unwrap();
            assert_eq!(reply.results[299].to_strings(), [last]);
            assert_eq!(cache_bytes(&origin).await > 240_000, has_room);
            origin.update(set_value("/r/i[300]/v", "new")).await;
        }
        assert!(has_room || cache_bytes(&origin).await <= 100_000);
    }
}

#[tokio::test]
async fn a_proxy_and_a_subscriber_stay_right_when_the_origin_keeps_nothing() {
    let pair = Pair::with(&rows(100), &["--cache-size", "0"], &[]).await;
    let watched = set(["/r/i[v = 'x']"]);
    let mut subscribers = Vec::new();
    for server in pair.both() {
        subscribers.push(Subscriber::new(server, watched.clone()).await);
    }
    let large = format!("<i><v>x</v>{}</i>", "<b>text</b>".repeat(500));
    for op in [set_value("/r/i[1]/v", "x"), insert("/r", &large)] {
        let version = pair.origin.update(op).await;
        let expected = pair.origin.client.query(DOC, &watched).await.unwrap();
        let through_proxy = pair.proxy.ask_at(version, "/r/i[v = 'x']").await;
        assert_eq!(through_proxy, expected.results[0].to_strings());
        for subscriber in &mut subscribers {
            subscriber.reach(&expected).await;
        }
    }
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[tokio::test]
async fn deleting_documents_gives_their_memory_back() {
    let data = tempfile::tempdir().unwrap();
    let origin = Server::origin(data.path(), &[]).await;
    let resident = || origin.process.resident_size().unwrap();
    let xml = format!(
        "<r>{}</r>",
        format!("<i>{}</i>", "x".repeat(500)).repeat(1000)
    );
    for number in 0..100 {
        let name = format!("d{number}");
        origin.client.put(&name, xml.clone()).await.unwrap();
    }
    let full = resident();
    // The last one stays, so the heap's end is not free.
    for number in 0..99 {
        origin.client.delete(&format!("d{number}")).await.unwrap();
    }
    eventually(async || resident() < full - 40_000_000).await;
}
