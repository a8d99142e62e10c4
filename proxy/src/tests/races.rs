//! Races between fetches and the feed, in a scripted order.

use futures_util::future::join_all;
use minview_protocol::ProblemKind;

use super::*;

/// A proxy that follows `doc`, and whose fetches are answered but held back on the link.
async fn world() -> World {
    let world = World::new(0, &[150 * SECOND]).await;
    world
        .origin()
        .put("doc", "<r><a>1</a><b/></r>")
        .await
        .unwrap();
    world.proxy().head("doc", false).await.unwrap();
    world.links[0].hold(FETCH);
    world
}

async fn add_an_a(client: Client) {
    client
        .update("doc", &insert("<a>2</a>"), None)
        .await
        .unwrap();
    settle().await;
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_an_update_overtakes_is_brought_forward() {
    let world = world().await;
    let link = &world.links[0];
    let asked = world.ask("doc", "/r/a");
    link.until_count(FETCH, 1).await;
    add_an_a(world.origin()).await;
    link.release(FETCH);
    assert_gives(asked, 1, "<a>1</a>").await;
    assert_gives(world.ask("doc", "/r/a"), 2, "<a>1</a><a>2</a>").await;
    assert_eq!(link.count(FETCH), 1);
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_a_reset_overtakes_is_not_kept() {
    let world = world().await;
    let asked = world.ask("doc", "/r/a");
    world.links[0].until_count(FETCH, 1).await;
    world
        .origin()
        .put("doc", "<other><a/></other>")
        .await
        .unwrap();
    settle().await;
    world.links[0].release(FETCH);
    assert_gives(asked, 1, "<a>1</a>").await;
    assert_gives(world.ask("doc", "/r/a"), 2, "").await;
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_is_ahead_of_the_feed_waits_for_it() {
    let world = world().await;
    let link = &world.links[0];
    link.release(FETCH);
    link.hold(FEED);
    // The origin cannot answer at the version before such a change.
    world.origin().delete("doc").await.unwrap();
    world
        .origin()
        .put("doc", "<r><a>new</a></r>")
        .await
        .unwrap();
    let asked = world.ask("doc", "/r/a");
    // Three tries at the cache's version, and one at any.
    link.until_count(FETCH, 4).await;
    settle().await;
    assert!(!asked.is_finished());
    link.release(FEED);
    assert_gives(asked, 3, "<a>new</a>").await;
}

#[tokio::test(start_paused = true)]
async fn a_set_that_comes_after_an_update_never_shares_an_older_reply() {
    let world = world().await;
    let early = world.ask("doc", "/r/a");
    world.links[0].until_count(FETCH, 1).await;
    add_an_a(world.origin()).await;
    let late = world.ask("doc", "/r/a");
    settle().await;
    world.links[0].release(FETCH);
    assert_gives(early, 1, "<a>1</a>").await;
    assert_gives(late, 2, "<a>1</a><a>2</a>").await;
}

#[tokio::test(start_paused = true)]
async fn a_hundred_misses_make_one_fetch() {
    let world = world().await;
    let asked: Vec<_> = (0..100).map(|_| world.ask("doc", "/r/a")).collect();
    settle().await;
    world.links[0].release(FETCH);
    join_all(
        asked
            .into_iter()
            .map(|asked| assert_gives(asked, 1, "<a>1</a>")),
    )
    .await;
    assert_eq!(world.links[0].count(FETCH), 1);
}

#[tokio::test(start_paused = true)]
async fn a_read_after_a_write_fails_rather_than_miss_it() {
    let world = world().await;
    let link = &world.links[0];
    link.release(FETCH);
    assert_gives(world.ask("doc", "/r/a"), 1, "<a>1</a>").await;
    link.hold(FEED);
    add_an_a(world.proxy()).await;
    let problem = world.ask("doc", "/r/a").await.unwrap().unwrap_err();
    assert_eq!(problem.kind(), ProblemKind::Timeout);
    link.release(FEED);
    assert_gives(world.ask("doc", "/r/a"), 2, "<a>1</a><a>2</a>").await;
}
