//! The data folder: kills, a full disk, damage, locks and backups.

use std::fs;

use minview_protocol::wire::QueryResult;
use minview_testkit::seeds;
use tokio::process::Command;

use crate::support::*;

#[tokio::test]
async fn an_acknowledged_write_survives_a_kill_at_any_moment() {
    let mut pair = Pair::new("<r/>").await;
    let epoch = pair.origin.client.head(DOC, false).await.unwrap().epoch;
    let mut acknowledged = 1;
    for (_, mut rng) in seeds(8) {
        let client = pair.origin.client.clone();
        let (sender, mut versions) = tokio::sync::watch::channel(acknowledged);
        let writer = tokio::spawn(async move {
            let both = update(serde_json::json!([
                insert("/r", "<a/>"),
                insert("/r", "<b/>")
            ]));
            while let Ok(reply) = client.update(DOC, &both, None).await {
                sender.send_replace(reply.version);
            }
        });
        let goal = acknowledged + rng.u64(1..30);
        versions.wait_for(|version| *version >= goal).await.unwrap();
        (0..rng.usize(..200_000)).for_each(|_| std::hint::spin_loop());
        pair.origin.kill().await;
        writer.await.unwrap();
        pair.revive(&[]).await;
        let head = pair.origin.client.head(DOC, false).await.unwrap();
        assert!(head.epoch == epoch && (0..=1).contains(&(head.version - *versions.borrow())));
        acknowledged = head.version;
        for query in ["count(//a)", "count(//b)"] {
            assert_eq!(
                pair.proxy.ask_at(acknowledged, query).await,
                [(acknowledged - 1).to_string()]
            );
        }
    }
}

/// The first release wrote this folder: snapshots, a log, a DTD, a receipt and a deleted document.
#[tokio::test]
async fn a_folder_of_format_1_opens_whole() {
    let data = tempfile::tempdir().unwrap();
    let mut stored = flate2::read::GzDecoder::new(&include_bytes!("data/format-1.redb.gz")[..]);
    let mut file = fs::File::create(data.path().join("minview.redb")).unwrap();
    std::io::copy(&mut stored, &mut file).unwrap();
    let origin = Server::origin(data.path(), &[]).await;
    let client = &origin.client;

    let spaces = r#"<r xmlns="urn:r" xmlns:p="urn:p"><p:a k="1">ü&#13;</p:a></r>"#;
    for (name, version, query, answer) in [
        ("shop", 3, "/comment()", "<!--c-->"),
        ("shop", 3, "id('b')", r#"<item id="b">saw</item>"#),
        ("spaces", 2, "/*", spaces),
    ] {
        let reply = client.query(name, &set([query])).await.unwrap();
        assert_eq!((&*reply.epoch, reply.version), ("ec7298a69cb7", version));
        let nodes = vec![answer.into()];
        assert_eq!(reply.results, [QueryResult::Nodes { nodes }]);
    }

    let mut saw = update(insert("/shop", "<item id='b'>saw</item>"));
    saw.namespaces.clear();
    let repeated = client.update("shop", &saw, Some("once")).await.unwrap();
    assert_eq!((repeated.version, repeated.matched), (3, vec![1]));
    let undeclared = update(insert("/shop", "<aisle/>"));
    let refused = client.update("shop", &undeclared, None).await.unwrap_err();
    assert_eq!(refused.status, 422);
    assert_eq!(client.get("gone").await.unwrap_err().status, 404);
    assert_eq!(client.put("gone", "<back/>").await.unwrap().version, 3);
}

#[tokio::test]
async fn the_log_is_compacted() {
    let mut pair = Pair::new(SHOP).await;
    let mut text = String::new();
    for _ in 0..200 {
        text = std::iter::repeat_with(fastrand::alphanumeric)
            .take(200_000)
            .collect();
        pair.origin.update(set_value("//staff", &text)).await;
    }
    pair.origin.kill().await;
    assert!(
        fs::metadata(pair.data.path().join("minview.redb"))
            .unwrap()
            .len()
            < 200 * 200_000 / 2
    );
    pair.revive(&[]).await;
    assert_eq!(pair.origin.ask_at(201, "string(//staff)").await, [text]);
}

/// A limit on the size of files stands in for the full disk.
#[cfg(unix)]
#[tokio::test]
async fn a_full_disk_gives_a_clear_error_and_loses_nothing() {
    let data = tempfile::tempdir().unwrap();
    let script = "trap '' XFSZ; ulimit -f 12000; exec \"$0\" origin --data \"$1\" --listen 127.0.0.1:0 --log error";
    let mut origin = Server::start(
        Command::new("sh")
            .args(["-c", script, PROGRAM])
            .arg(data.path())
            .kill_on_drop(true),
    )
    .await;
    origin.put(SHOP).await;
    let noise: String = std::iter::repeat_with(fastrand::alphanumeric)
        .take(14_000_000)
        .collect();
    for problem in [
        origin
            .try_update(set_value("//staff", &noise))
            .await
            .unwrap_err(),
        origin
            .client
            .put(DOC, format!("<r>{noise}{noise}</r>"))
            .await
            .unwrap_err(),
    ] {
        assert_eq!(problem.status, 507);
        assert_says(problem, "nothing was written");
        assert_eq!(origin.ask("/").await, [SHOP]);
    }
    assert_eq!(origin.update(set_value("//staff", "fits")).await, 2);
    origin.kill().await;
    assert_eq!(
        Server::origin(data.path(), &[])
            .await
            .ask_at(2, "string(//staff)")
            .await,
        ["fits"]
    );
}

#[tokio::test]
async fn two_origins_cannot_open_one_folder() {
    let pair = Pair::new(SHOP).await;
    let ended = run(&mut origin_command(pair.data.path(), &[]), "").await;
    assert_eq!(ended.code, 2);
    assert_says(ended.err, "another origin is using");
}

#[tokio::test]
async fn a_damaged_store_is_reported_and_not_half_read() {
    let mut pair = Pair::new(SHOP).await;
    pair.origin.update(set_value("//staff", "a needle")).await;
    pair.origin.kill().await;
    let file = pair.data.path().join("minview.redb");
    let whole = fs::read(&file).unwrap();
    let mut flipped = whole.clone();
    (0..whole.len() - 6)
        .filter(|&at| &whole[at..at + 6] == b"needle")
        .for_each(|at| flipped[at] ^= 1);
    for damaged in [&flipped, &whole[..whole.len() / 3], &whole[..100], &[]] {
        fs::write(&file, damaged).unwrap();
        let ended = soon(run(&mut origin_command(pair.data.path(), &[]), "")).await;
        assert_eq!(ended.code, 2);
        assert_says(ended.err, "is damaged");
    }
}

#[tokio::test]
async fn a_restored_backup_reaches_proxies_and_subscribers() {
    for flags in [&["--new-epoch"][..], &[]] {
        let mut pair = Pair::new(SHOP).await;
        let backup = tempfile::tempdir().unwrap();
        let file = pair.data.path().join("minview.redb");
        let copy = backup.path().join("minview.redb");
        pair.origin.terminate().await;
        pair.origin.process.child.wait().await.unwrap();
        fs::copy(&file, &copy).unwrap();
        pair.revive(&[]).await;
        pair.proxy.update(set_value("//staff", "lost")).await;
        let mut subscriber = Subscriber::new(&pair.proxy, set(["string(//staff)"])).await;
        let epoch = subscriber.held.epoch.clone();
        pair.origin.kill().await;
        fs::copy(&copy, &file).unwrap();
        // Version 2 is used again before the proxy is back.
        let origin = Server::origin(pair.data.path(), flags).await;
        assert_eq!(origin.update(set_value("//staff", "other")).await, 2);
        pair.link.retarget(origin.process.address());
        subscriber.next().await;
        assert_eq!(
            (subscriber.answer(0), subscriber.snapshots),
            (vec!["other".into()], 2)
        );
        assert_eq!(subscriber.held.epoch == epoch, flags.is_empty());
        assert_eq!(pair.proxy.ask("string(//staff)").await, ["other"]);
    }
}

#[tokio::test]
async fn a_document_and_its_dtd_can_be_copied_from_a_running_origin() {
    let pair = Pair::new(
        "<!DOCTYPE r [<!ATTLIST a k ID #IMPLIED d CDATA 'x'>]><!--c--><r><a k='one'>&#13;</a></r>",
    )
    .await;
    pair.origin
        .client
        .set_dtd(
            DOC,
            Some(
                "<!ELEMENT r (a)><!ELEMENT a ANY><!ATTLIST a k ID #IMPLIED d CDATA #IMPLIED>"
                    .into(),
            ),
        )
        .await
        .unwrap();
    let copy =
        Pair::new(std::str::from_utf8(&pair.proxy.client.get(DOC).await.unwrap().1).unwrap()).await;
    let queries = set(["/", "id('one')"]);
    let [old, new] = [&pair, &copy].map(async |pair| {
        pair.origin
            .client
            .query(DOC, &queries)
            .await
            .unwrap()
            .results
    });
    assert_eq!(new.await, old.await);
    let dtd = pair
        .proxy
        .http(reqwest::Method::GET, "/v1/docs/doc/dtd")
        .send()
        .await
        .unwrap()
        .text()
        .await
        .unwrap();
    copy.origin.client.set_dtd(DOC, Some(dtd)).await.unwrap();
    assert_eq!(
        copy.origin
            .try_update(insert("/r", "<a/>"))
            .await
            .unwrap_err()
            .status,
        422
    );
}
