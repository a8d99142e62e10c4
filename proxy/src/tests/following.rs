//! Staying current on a link that is late, busy or silent, and what that costs.

use minview_protocol::Conditions;
use minview_protocol::wire::{ManyRequest, When};
use tokio::time::{Instant, sleep};

use super::*;

async fn world(bounds: &[Duration]) -> World {
    let world = World::new(0, bounds).await;
    world.origin().put("doc", "<r>old</r>").await.unwrap();
    assert_gives(world.ask("doc", "string(/r)"), 1, "old").await;
    world
}

#[tokio::test(start_paused = true)]
async fn a_quiet_day_costs_only_heartbeats_and_a_few_comparisons_of_clocks() {
    let world = world(&[15 * SECOND]).await;
    world.links[0].slow_down(SECOND / 10, Duration::ZERO);
    let before = world.links[0].count("/");
    for _ in 0..24 * 60 {
        sleep(61 * SECOND).await;
        let asked = Instant::now();
        assert_gives(world.ask("doc", "string(/r)"), 1, "old").await;
        assert_eq!(asked.elapsed(), Duration::ZERO);
    }
    assert!(world.links[0].count("/") - before < 100);
}

#[tokio::test(start_paused = true)]
async fn heartbeats_that_come_ever_later_confirm_nothing() {
    let world = world(&[SECOND]).await;
    for step in 0..60 {
        world.links[0].slow_down(step * SECOND / 20, Duration::ZERO);
        sleep(SECOND / 5).await;
    }
    world.origin().put("doc", "<r>new</r>").await.unwrap();
    sleep(SECOND * 3 / 2).await;
    let answer = world.ask("doc", "string(/r)").await.unwrap();
    assert_ne!(answer, Ok((1, "old".into())));
}

#[tokio::test(start_paused = true)]
async fn a_strict_proxy_behind_a_lax_one_keeps_its_own_bound() {
    let world = world(&[60 * SECOND, SECOND]).await;
    world.links[0].hold(FEED);
    world.origin().put("doc", "<r>new</r>").await.unwrap();
    sleep(2 * SECOND).await;
    assert!(
        world
            .ask("doc", "string(/r)")
            .await
            .unwrap()
            .unwrap_err()
            .is_outage()
    );
    world.links[0].release(FEED);
    assert_gives(world.ask("doc", "string(/r)"), 2, "new").await;
}

#[tokio::test(start_paused = true)]
async fn silent_connections_are_replaced_within_the_bound() {
    let world = world(&[3 * SECOND]).await;
    let feeds = world.links[0].count("/v1/feeds/");
    world.links[0].silence();
    let silenced = Instant::now();
    world.origin().put("doc", "<r>new</r>").await.unwrap();
    // This miss is sent on a connection that is dead.
    world.ask("doc", "/r/x").await.unwrap().unwrap();
    // The feed is opened again after a random delay.
    world.links[0].until_count("/v1/feeds/", feeds + 1).await;
    settle().await;
    assert_gives(world.ask("doc", "string(/r)"), 2, "new").await;
    assert!(silenced.elapsed() < 3 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn documents_that_wait_for_whole_events_delay_no_other() {
    let world = world(&[15 * SECOND]).await;
    let names: Vec<String> = (0..40).map(|index| format!("d{index}")).collect();
    for name in &names {
        world
            .origin()
            .put(name, "<r><i><v>9</v></i></r>")
            .await
            .unwrap();
        world.ask(name, "/r/i[v > 3]").await.unwrap().unwrap();
    }
    world.origin().put("other", "<r/>").await.unwrap();
    world.links[0].hold("once=true");
    let large = insert(&format!(
        "<i><v>9</v>{}</i>",
        "<b>some text</b>".repeat(300)
    ));
    for name in &names {
        world.origin().update(name, &large, None).await.unwrap();
    }
    world.links[0].until_count("once=true", 2).await;
    let asked = Instant::now();
    assert_gives(world.ask("other", "/r"), 1, "<r/>").await;
    assert_eq!(asked.elapsed(), Duration::ZERO);
    world.links[0].release("once=true");
    settle().await;
    let fetches = world.links[0].count(FETCH);
    assert_eq!(world.ask("d7", "/r/i[v > 3]").await.unwrap().unwrap().0, 2);
    assert_eq!(world.links[0].count(FETCH), fetches);
}

#[tokio::test(start_paused = true)]
async fn an_idle_pattern_is_let_go_and_comes_back_current() {
    let world = world(&[15 * SECOND]).await;
    let request = ManyRequest::new("d*", QueryRequest::new(["/r/a"]));
    let names = async || {
        let (reply, _) = world.proxy().query_many(&request).await.unwrap();
        Vec::from_iter(reply.documents.into_iter().map(|named| named.name))
    };
    assert!(names().await.is_empty());
    world.origin().delete("doc").await.unwrap();
    let before = world.links[0].count("wishes");
    sleep(100 * SECOND).await;
    assert_eq!(world.links[0].count("wishes"), before + 1);
    world.origin().put("d2", "<r><a/></r>").await.unwrap();
    assert_eq!(names().await, ["d2"]);
}

#[tokio::test(start_paused = true)]
async fn a_conditional_write_is_one_request() {
    let world = world(&[15 * SECOND]).await;
    for _ in 0..5 {
        let stamp = world.proxy().head("doc", false).await.unwrap();
        let editor = world.proxy().only_if(Conditions::unchanged_since(stamp));
        editor.update("doc", &insert("<a/>"), None).await.unwrap();
    }
    assert_eq!(world.links[0].count("/status"), 1);
}

#[tokio::test(start_paused = true)]
async fn a_repeated_query_of_a_past_version_makes_no_request() {
    let world = world(&[15 * SECOND]).await;
    world.origin().put("doc", "<r>new</r>").await.unwrap();
    let ask = async || {
        let request = QueryRequest::new(["string(/r)"]);
        let proxy = world.proxy();
        let reply = proxy.query_past("doc", &request, When::Version(1)).await;
        assert_eq!(reply.unwrap().results[0].to_strings(), ["old"]);
        world.links[0].count("/")
    };
    assert_eq!(ask().await, ask().await);
}
