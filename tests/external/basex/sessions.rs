//! Logging in, the self-test, and sessions that have died.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use minview_loadgen::{Fate, Way};

use crate::servers::Basex;
use crate::support::*;

#[tokio::test]
async fn a_wrong_password_is_named_and_never_shown() {
    let basex = Basex::start().await;
    let mut command = minview(&[
        "proxy",
        "--log",
        "debug",
        "--origin",
        &format!("basex://admin@{}", basex.link.address()),
    ]);
    let log = tempfile::NamedTempFile::new().unwrap();
    let proxy = Server::start(
        command
            .env("MINVIEW_ORIGIN_PASSWORD", "hunter2")
            .stderr(log.reopen().unwrap()),
    )
    .await;
    let problem = proxy.refusal("/*").await;
    assert_eq!(problem.status, 502);
    let said = format!("{problem}{}", std::fs::read_to_string(log.path()).unwrap());
    assert!(
        said.matches("refuses the user `admin`").count() > 1 && !said.contains("hunter2"),
        "{said}"
    );
}

#[tokio::test]
async fn a_release_that_runs_the_library_wrongly_is_refused_by_its_version() {
    let basex = Basex::start().await;
    basex
        .server
        .query("db:create('doc', <r><a/></r>, 'doc.xml')")
        .await;
    // This stands in for an optimiser that loses a node.
    basex.link.intercept(|_, _, bytes| {
        if let Some(at) = bytes.windows(12).position(|words| words == b"$views?* | (") {
            bytes[at + 7] = b'2';
        }
        Fate::Pass
    });
    let proxy = basex.proxy(&[]).await;
    let problem = proxy.refusal("//a").await;
    assert_eq!(problem.status, 502);
    assert_says(
        problem,
        &format!("BaseX {} fails the self-test", basex::release()),
    );
    assert!(proxy.client.ready().await.is_err());
    basex.link.heal();
    assert_eq!(proxy.ask("//a").await, ["<a/>"]);
}

#[tokio::test]
async fn a_read_on_a_dead_session_is_made_again() {
    let basex = Basex::start().await;
    let proxy = basex.proxy(&[]).await;
    proxy.put(SHOP).await;
    proxy.ask("/shop/staff").await;
    // One session ends in the middle of its reply, and the next swallows the query and says
    // nothing.
    for (way, words, fate, query) in [
        (Way::Down, "drill", Fate::Cut, "//aisle[2]/item"),
        (Way::Up, "local:extract", Fate::Hold, "//aisle[1]/item[1]"),
    ] {
        let is_spent = Arc::new(AtomicBool::new(false));
        let spent = is_spent.clone();
        basex.link.intercept(move |own_way, _, bytes| {
            let is_it = own_way == way
                && bytes
                    .windows(words.len())
                    .any(|own| own == words.as_bytes());
            if !is_it || spent.swap(true, Ordering::Relaxed) {
                return Fate::Pass;
            }
            bytes.truncate(10);
            fate
        });
        assert_eq!(proxy.ask(query).await.len(), 1);
        assert!(is_spent.load(Ordering::Relaxed));
    }
}
