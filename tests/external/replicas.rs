//! Several proxies in front of one BaseX, with their log in NATS.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use minview_loadgen::{Fate, Relay, Way};
use minview_protocol::client::{Options, WatchEvent};
use minview_protocol::wire::QueryRequest;
use minview_protocol::{Client, Problem};

use crate::servers::{Basex, Nats};
use crate::support::*;

const TIMES: [&str; 6] = [
    "--write-lease",
    "2s",
    "--max-staleness",
    "1s",
    "--ttl",
    "1h",
];

async fn replica(basex: &Basex, nats: &Relay) -> Server {
    let server = basex
        .proxy(
            &[
                &["--nats", &format!("nats://{}", nats.address())],
                &TIMES[..],
            ]
            .concat(),
        )
        .await;
    eventually(async || server.client.ready().await.is_ok()).await;
    server
}

/// What the replicas have said of a list that only grows.
#[derive(Default)]
struct History {
    answers: BTreeMap<u64, Vec<String>>,
    acknowledged: BTreeMap<u64, String>,
}

impl History {
    /// Writes through all replicas at once, and reads each write back.
    async fn write(&mut self, replicas: &[Server], round: usize) {
        let write = async |(index, replica): (usize, &Server)| {
            let entry = format!("<e n=\"{round}.{index}\"/>");
            let written = replica.try_update(insert("/r", &entry)).await;
            (
                entry,
                written,
                replica.client.query(DOC, &set(["/r/e"])).await,
            )
        };
        let is_outage = |problem: &Problem| assert!(problem.status >= 502, "{problem}");
        for (entry, written, read) in join_all(replicas.iter().enumerate().map(write)).await {
            let written = written.inspect_err(is_outage);
            let read = read.inspect_err(is_outage);
            if let Ok(written) = &written {
                assert_eq!(
                    self.acknowledged.insert(written.version, entry),
                    None,
                    "two writes have one version"
                );
            }
            if let Ok(read) = read {
                assert!(
                    written.is_err()
                        || written.is_ok_and(|written| written.version <= read.version)
                );
                self.see(read.version, read.results[0].to_strings());
            }
        }
    }

    fn see(&mut self, version: u64, answer: Vec<String>) {
        assert_eq!(
            *self.answers.entry(version).or_insert(answer.clone()),
            answer,
            "version {version} means two things"
        );
    }

    fn check(&self, stored: &[String]) {
        let place = |entry| {
            stored
                .iter()
                .position(|own| own == entry)
                .expect("a write is lost")
        };
        assert!(
            self.acknowledged
                .values()
                .map(place)
                .is_sorted_by(|a, b| a < b)
        );
        for (version, answer) in &self.answers {
            assert!(stored.starts_with(answer), "at version {version}");
            for (written, entry) in &self.acknowledged {
                assert_eq!(
                    answer.contains(entry),
                    written <= version,
                    "{entry} at version {version}"
                );
            }
        }
    }
}

#[tokio::test]
async fn three_replicas_stay_right_while_one_is_killed_and_nats_is_restarted() {
    let (basex, mut nats) = tokio::join!(Basex::start(), Nats::start());
    let mut replicas = join_all((0..3).map(|_| replica(&basex, &nats.link))).await;
    replicas[0].put("<r/>").await;
    let mut subscriber = Subscriber::new(&replicas[1], set(["/r/e"])).await;
    let mut history = History::default();
    for round in 0..30 {
        match round {
            10 => {
                // It is killed as soon as BaseX is sent a write, whoever's that is.
                let (sent, mut is_sent) = tokio::sync::watch::channel(());
                basex.link.intercept(move |_, _, bytes| {
                    bytes
                        .windows(12)
                        .any(|words| words == b"insert nodes")
                        .then(|| sent.send(()));
                    Fate::Pass
                });
                let pid = replicas[2].process.child.id().unwrap();
                let kill = async {
                    is_sent.changed().await.unwrap();
                    signal(pid, "KILL").await;
                };
                tokio::join!(history.write(&replicas, round), kill);
                replicas.pop();
            }
            15 => replicas.push(replica(&basex, &nats.link).await),
            20 => drop(tokio::join!(
                history.write(&replicas, round),
                nats.restart()
            )),
            _ => history.write(&replicas, round).await,
        }
    }
    let before = history.acknowledged.len();
    history.write(&replicas, 30).await;
    assert_eq!(
        history.acknowledged.len(),
        before + 3,
        "not all replicas have recovered"
    );

    let stored: Vec<String> = basex
        .server
        .query("db:get('doc')/r/e")
        .await
        .lines()
        .map(Into::into)
        .collect();
    let latest = *history.acknowledged.keys().last().unwrap();
    for replica in &replicas {
        assert_eq!(replica.ask_at(latest, "/r/e").await, stored);
    }
    while subscriber.answer(0) != stored {
        subscriber.next().await;
        history.see(subscriber.held.version, subscriber.answer(0));
    }
    history.check(&stored);
}

#[tokio::test]
async fn a_replica_that_dies_between_writing_and_publishing_leaves_no_cache_wrong() {
    let (basex, nats) = tokio::join!(Basex::start(), Nats::start());
    let own_link = Relay::start(&nats.link.address().to_string())
        .await
        .unwrap();
    let mut dying = replica(&basex, &own_link).await;
    let other = replica(&basex, &nats.link).await;
    other.put(SHOP).await;
    let mut subscriber = Subscriber::new(&other, set(["/shop/staff"])).await;
    let (held, mut is_held) = tokio::sync::watch::channel(());
    own_link.intercept(move |way, _, bytes| {
        let is_publishing = way == Way::Up && bytes.windows(10).any(|word| word == b"unheard-of");
        if is_publishing && held.send(()).is_ok() {
            Fate::Hold
        } else {
            Fate::Pass
        }
    });
    tokio::select! {
        outcome = dying.try_update(set_value("/shop/staff", "unheard-of")) => panic!("{outcome:?}"),
        _ = is_held.changed() => {}
    }
    dying.kill().await;
    subscriber.next().await;
    assert_eq!(subscriber.answer(0), ["<staff>unheard-of</staff>"]);
    assert_eq!(other.ask("/shop/staff").await, subscriber.answer(0));
}

#[tokio::test]
async fn a_subscriber_resumes_elsewhere_and_a_replica_that_is_cut_off_says_so() {
    let (basex, mut nats) = tokio::join!(Basex::start(), Nats::start());
    let own_link = Relay::start(&nats.link.address().to_string())
        .await
        .unwrap();
    let first = replica(&basex, &own_link).await;
    let second = replica(&basex, &nats.link).await;
    first.put(SHOP).await;
    let balancer = Relay::start(first.process.address()).await.unwrap();
    let staff = "/shop/staff";
    let client = Client::new(&balancer.url(), Options::default()).unwrap();
    let mut watch = client.watch(DOC, set([staff])).await.unwrap();
    assert!(matches!(
        soon(watch.next(|_| {})).await.unwrap(),
        WatchEvent::Snapshot(_)
    ));
    let _keeps_the_history = Subscriber::new(&second, set([staff])).await;

    own_link.intercept(|_, _, _| Fate::Hold);
    let version = second.update(set_value(staff, 1)).await;
    balancer.retarget(second.process.address());
    balancer.cut();
    assert!(
        matches!(soon(watch.next(|_| {})).await.unwrap(), WatchEvent::Delta(delta) if delta.version == version)
    );

    eventually(async || first.client.query(DOC, &set([staff])).await.is_err()).await;
    assert!(first.client.ready().await.is_err());
    own_link.heal();
    let answers = async |server: &Server, expected: &str| {
        let reply = server.client.query(DOC, &QueryRequest::new([staff])).await;
        reply.is_ok_and(|reply| reply.results[0].to_strings() == [expected])
    };
    eventually(async || answers(&first, "<staff>1</staff>").await).await;

    nats.restart_empty().await;
    eventually(async || second.try_update(set_value(staff, 2)).await.is_ok()).await;
    eventually(async || answers(&first, "<staff>2</staff>").await).await;
}

#[tokio::test]
async fn a_log_that_loses_its_tail_starts_a_new_epoch_and_repeats_no_write() {
    let (basex, mut nats) = tokio::join!(Basex::start(), Nats::start());
    let mut replicas = join_all((0..2).map(|_| replica(&basex, &nats.link))).await;
    let append = update(insert("/r", "<e/>"));
    let write = async |server: &Server, key: &str| loop {
        match server.client.update(DOC, &append, Some(key)).await {
            Ok(reply) => break reply,
            Err(problem) => assert!(problem.is_outage(), "{problem}"),
        }
    };
    replicas[0].put("<r/>").await;
    let before_backup = write(&replicas[0], "first").await;
    let backup = nats.backup().await;
    eventually(async || {
        replicas[1].client.ready().await.is_ok() && replicas[0].client.ready().await.is_ok()
    })
    .await;
    let lost = write(&replicas[0], "second").await;
    assert_eq!(
        lost.epoch, before_backup.epoch,
        "a restart that loses nothing keeps the epoch"
    );
    assert_eq!(replicas[1].ask_at(lost.version, "count(//e)").await, ["2"]);

    // The replica that made the write is gone too.
    replicas[0].kill().await;
    nats.restart_from(backup).await;
    assert_eq!(soon(write(&replicas[1], "second")).await, lost);
    let next = soon(write(&replicas[1], "third")).await;
    assert_ne!(next.epoch, lost.epoch);
    assert_eq!(replicas[1].ask("count(//e)").await, ["3"]);

    // Now no replica is left that has seen what is lost.
    let backup = nats.backup().await;
    eventually(async || replicas[1].client.ready().await.is_ok()).await;
    let lost = soon(write(&replicas[1], "fourth")).await;
    replicas[1].kill().await;
    nats.restart_from(backup).await;
    let reply = replica(&basex, &nats.link)
        .await
        .client
        .query(DOC, &set(["count(//e)"]))
        .await
        .unwrap();
    assert_eq!(reply.results[0].to_strings(), ["4"]);
    assert_ne!(reply.epoch, lost.epoch);
}
