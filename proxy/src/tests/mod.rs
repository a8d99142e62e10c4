//! Races between fetches and the feed, in a scripted order and on a paused clock.

mod scripted;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use minview_link::Update;
use minview_protocol::wire::{Op, UpdateRequest};
use minview_protocol::{DocumentName, ProblemKind, Result};
use minview_server::{QuerySet, Reads, Writes};
use minview_xpath::Expr;
use scripted::{Scripted, VALID_FOR};
use tokio::task::JoinHandle;

use crate::{Config, Proxy};

struct World {
    origin: Arc<Scripted>,
    proxy: Arc<Proxy>,
}

fn name() -> DocumentName {
    "doc".parse().unwrap()
}

fn add_an_a() -> Op {
    Op::Insert {
        target: "/r".into(),
        xml: "<a>2</a>".into(),
        position: None,
    }
}

impl World {
    fn new() -> Self {
        let origin = Scripted::new("<r><a>1</a><b/></r>");
        Self {
            proxy: Proxy::in_front_of(origin.origin(), Config::new("")).into(),
            origin,
        }
    }

    /// The version and the nodes.
    fn ask(&self, query: &str) -> JoinHandle<Result<(u64, String)>> {
        let proxy = self.proxy.clone();
        let set = QuerySet {
            queries: vec![query.parse::<Expr>().unwrap().into()],
            ..QuerySet::default()
        };
        tokio::spawn(async move {
            let answers = proxy.query(&name(), set).await?;
            Ok((
                answers.stamp.version,
                answers.answers[0].to_strings().concat(),
            ))
        })
    }

    /// Lets the feed go on, and waits until the proxy has followed it.
    async fn deliver(&self, version: u64) {
        self.origin.release_feed();
        let set = QuerySet {
            min_version: Some(version),
            ..QuerySet::default()
        };
        self.proxy.query(&name(), set).await.unwrap();
    }

    fn fetches(&self) -> usize {
        *self.origin.fetches.borrow()
    }
}

async fn assert_gives(asked: JoinHandle<Result<(u64, String)>>, version: u64, nodes: &str) {
    assert_eq!(asked.await.unwrap().unwrap(), (version, nodes.into()));
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_an_update_overtakes_is_brought_forward() {
    let world = World::new();
    let asked = world.ask("/r/a");
    world.origin.until_fetches(1).await;
    world.origin.write(add_an_a());
    world.deliver(2).await;
    world.origin.replies.add_permits(9);
    assert_gives(asked, 1, "<a>1</a>").await;
    assert_gives(world.ask("/r/a"), 2, "<a>1</a><a>2</a>").await;
    assert_eq!(world.fetches(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_a_reset_overtakes_is_not_kept() {
    let world = World::new();
    let asked = world.ask("/r/a");
    world.origin.until_fetches(1).await;
    world.origin.replace("<r><a>new</a></r>");
    world.deliver(2).await;
    world.origin.replies.add_permits(9);
    assert_gives(asked, 1, "<a>1</a>").await;
    assert_gives(world.ask("/r/a"), 2, "<a>new</a>").await;
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_is_ahead_of_the_feed_waits_for_it() {
    let world = World::new();
    world.deliver(1).await;
    world.origin.write(add_an_a());
    world.origin.replies.add_permits(9);
    let asked = world.ask("/r/a");
    // Three tries at the cache's version, and one at any.
    world.origin.until_fetches(4).await;
    tokio::task::yield_now().await;
    assert!(!asked.is_finished());
    world.origin.release_feed();
    assert_gives(asked, 2, "<a>1</a><a>2</a>").await;
}

#[tokio::test(start_paused = true)]
async fn a_set_that_comes_after_an_update_never_shares_an_older_reply() {
    let world = World::new();
    let early = world.ask("/r/a");
    world.origin.until_fetches(1).await;
    world.origin.write(add_an_a());
    world.deliver(2).await;
    let late = world.ask("/r/a");
    // A paused clock moves only once every task is waiting.
    tokio::time::sleep(VALID_FOR / 100).await;
    world.origin.replies.add_permits(9);
    assert_gives(early, 1, "<a>1</a>").await;
    assert_gives(late, 2, "<a>1</a><a>2</a>").await;
}

#[tokio::test(start_paused = true)]
async fn a_hundred_misses_make_one_fetch() {
    let world = World::new();
    let asked: Vec<_> = (0..100).map(|_| world.ask("/r/a")).collect();
    tokio::time::sleep(VALID_FOR / 100).await;
    world.origin.replies.add_permits(100);
    join_all(
        asked
            .into_iter()
            .map(|asked| assert_gives(asked, 1, "<a>1</a>")),
    )
    .await;
    assert_eq!(world.fetches(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_read_after_a_write_fails_rather_than_miss_it() {
    let world = World::new();
    world.origin.replies.add_permits(9);
    assert_gives(world.ask("/r/a"), 1, "<a>1</a>").await;
    let update = Update::accepted(UpdateRequest::new([add_an_a()])).unwrap();
    world.proxy.notify(&name(), Some(update)).await.unwrap();
    let problem = world.ask("/r/a").await.unwrap().unwrap_err();
    assert_eq!(problem.kind(), ProblemKind::Timeout);
    world.origin.release_feed();
    assert_gives(world.ask("/r/a"), 2, "<a>1</a><a>2</a>").await;
}

#[tokio::test(start_paused = true)]
async fn a_silent_feed_is_checked_once_its_time_is_up() {
    let world = World::new();
    world.origin.replies.add_permits(9);
    for (silence, checks) in [(VALID_FOR / 2, 0), (VALID_FOR, 0), (VALID_FOR / 2, 1)] {
        assert_gives(world.ask("/r/a"), 1, "<a>1</a>").await;
        assert_eq!(world.origin.checks.load(Ordering::Relaxed), checks);
        tokio::time::advance(silence).await;
    }
}
