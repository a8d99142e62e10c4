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
