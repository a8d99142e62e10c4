//! A document that is put again, and `minview diff`.

use std::fs;

use minview_testkit::{Dialect, Queries, revised, rich_document, seeds};
use minview_xml::Document;

use crate::support::*;

/// A list of rows that do not compress well, and a note beside it. Each row in `changed` is marked.
fn registry(changed: impl Fn(usize) -> bool, note: &str) -> String {
    let mut rng = fastrand::Rng::with_seed(1);
    let row = |id| {
        let mark = if changed(id) { "new" } else { "old" };
        format!(
            "\n<row id='{id}'><v>{:x}</v><m>{mark}</m></row>",
            rng.u128(..)
        )
    };
    let rows: String = (0..4000).map(row).collect();
    format!("<r><rows>{rows}</rows><note>{note}</note></r>")
}

/// The bytes on `link` for a PUT of `xml`, until `subscriber` has the new answers to `query`.
async fn cost(pair: &Pair, subscriber: &mut Subscriber, query: &str, xml: &str) -> u64 {
    let before = pair.link.bytes();
    let version = pair.origin.put(xml).await;
    let expected = pair.origin.client.query(DOC, &set([query])).await.unwrap();
    subscriber.reach(&expected).await;
    assert!(pair.proxy.ask_at(version, query).await == expected.results[0].to_strings());
    pair.link.bytes() - before
}

#[tokio::test]
async fn a_subscriber_pays_for_the_difference_and_gets_deltas() {
    let pair = Pair::new(&registry(|_| false, "")).await;
    let mut subscriber = Subscriber::new(&pair.proxy, set(["//row"])).await;
    assert!(pair.link.bytes() > 200_000);
    let every_other = registry(|id| id % 2 == 0, "");
    for (xml, most) in [
        (&registry(|id| id == 7, ""), 1000),
        (&every_other, 15_000),
        (&every_other, 500),
    ] {
        let bytes = cost(&pair, &mut subscriber, "//row", xml).await;
        assert!(bytes < most, "{bytes} bytes, not under {most}");
    }
    assert_eq!(subscriber.snapshots, 1);
}

#[tokio::test]
async fn a_subscriber_to_a_part_does_not_pay_for_the_rest() {
    let pair = Pair::new(&registry(|_| false, "kept")).await;
    let mut subscriber = Subscriber::new(&pair.proxy, set(["/r/note"])).await;
    let requests = pair.proxy.origin_requests().await;
    let all_new = registry(|_| true, "kept");
    assert!(cost(&pair, &mut subscriber, "/r/note", &all_new).await < 1000);
    assert_eq!(pair.proxy.origin_requests().await, requests);
}

#[tokio::test]
async fn a_second_tier_gets_a_patch_too() {
    let pair = Pair::new(&registry(|_| false, "")).await;
    let link = minview_loadgen::Relay::start(pair.proxy.process.address());
    let link = link.await.unwrap();
    let outer = Server::proxy(&link.url(), &[]).await;
    outer.ask("//row").await;
    let before = link.bytes();
    let version = pair.origin.put(&registry(|id| id % 2 == 0, "")).await;
    assert!(outer.ask_at(version, "//row").await == pair.origin.ask("//row").await);
    assert!(link.bytes() - before < 15_000);
}

#[tokio::test]
async fn a_change_of_the_doctype_the_root_or_the_namespaces_is_exact() {
    let mut pair = Pair::new("<r><a k='1'/></r>").await;
    let request = set(["/*/*", "id('1')", "//namespace::*", "name(/*)", "//@*"]);
    for xml in [
        "<!DOCTYPE r [<!ATTLIST a k ID #IMPLIED>]><r><a k='1'/></r>",
        "<s><a k='1'/></s>",
        "<s xmlns='urn:x'><a k='1'/></s>",
        "<s xmlns='urn:x' xmlns:p='urn:y'><a k='1'/></s>",
        "<s xmlns='urn:x' xmlns:p='urn:y'><a k='1' p:k='2'/><p:b><c/></p:b></s>",
        "<s xmlns='urn:x' xmlns:p='urn:y'><a k='1' p:k='2'/><p:b><c xmlns=''/><d/></p:b></s>",
    ] {
        pair.proxy.client.query(DOC, &request).await.unwrap();
        pair.proxy.put(xml).await;
        let expected = Pair::new(xml).await.origin;
        let expected = expected.client.query(DOC, &request).await.unwrap().results;
        let proxied = pair.proxy.client.query(DOC, &request).await.unwrap();
        assert_eq!(proxied.results, expected, "{xml}");
        pair.origin.kill().await;
        pair.revive(&[]).await;
        let stored = pair.origin.client.query(DOC, &request).await.unwrap();
        assert_eq!(stored.results, expected, "{xml}");
    }
}

#[tokio::test]
async fn random_versions_leave_every_answer_right() {
    let pair = Pair::new("<r/>").await;
    for (seed, mut rng) in seeds(25) {
        let mut document = Document::parse(rich_document(&mut rng, 4)).unwrap();
        let request = set(Queries::new(&mut rng, Dialect::Full).set(4));
        for _ in 0..6 {
            let file = document.to_file();
            pair.proxy.put(&file).await;
            let [direct, proxied] = pair.both().map(|server| server.client.query(DOC, &request));
            assert_eq!(proxied.await, direct.await, "seed {seed}");
            assert_eq!(pair.origin.client.get(DOC).await.unwrap().1, file);
            document = revised(&mut rng, &document);
        }
    }
}

#[tokio::test]
async fn diff_prints_the_change_for_a_person_and_for_update() {
    let pair = Pair::new(SHOP).await;
    let new = SHOP.replace("saw", "file").replace("<staff/>", "");
    let [old_file, new_file] = [("old.xml", SHOP), ("new.xml", &new)].map(|(name, xml)| {
        let path = pair.data.path().join(name);
        fs::write(&path, xml).unwrap();
        path.display().to_string()
    });
    let shown = output(&mut minview(&["diff", &old_file, &new_file])).await;
    for words in ["\n- saw\n+ file\n", "delete /shop/staff", "\n- <staff/>\n"] {
        assert_says(&shown, words);
    }
    let json = output(&mut minview(&["diff", "--json", &old_file, &new_file])).await;
    let mut update = minview(&["update", DOC, "-s", pair.proxy.url()]);
    assert_eq!(run(&mut update, &json).await.code, 0);
    assert_eq!(pair.origin.ask("/").await, [new]);
}
