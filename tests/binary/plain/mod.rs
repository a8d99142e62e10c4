//! The proxy in front of a plain XPath server.

mod strangers;
pub(crate) mod sxd;

use minview_loadgen::{Fate, Way};
use minview_protocol::wire::{Notice, QueryRequest};
use minview_testkit::{Dialect, Queries, parse_query, plain_document, seeds};
use minview_xml::Document;
use minview_xpath::{Answer, evaluate};
use serde_json::json;
use sxd::PlainOrigin;

use crate::support::*;

async fn start(xml: &str, flags: &[&str]) -> (PlainOrigin, Server) {
    let origin = PlainOrigin::start(xml).await;
    let proxy = Server::proxy(&origin.url(), flags).await;
    (origin, proxy)
}

#[tokio::test]
async fn random_sets_get_exact_answers_in_document_order() {
    let (origin, proxy) = start("<r/>", &[]).await;
    for (seed, mut rng) in seeds(40) {
        let xml = plain_document(&mut rng, 3);
        origin.replace(&xml);
        proxy.client.notify(DOC, &Notice::default()).await.unwrap();
        let document = std::sync::Arc::new(Document::parse(xml).unwrap());
        for _ in 0..4 {
            let mut queries = Queries::new(&mut rng, Dialect::Downward).set(5);
            // sxd compares node-sets wrongly by anything but `=`.
            queries.retain(|query| !query.contains(['<', '>', '!']));
            for (query, result) in queries.iter().zip(
                proxy
                    .client
                    .query(DOC, &set(&queries))
                    .await
                    .unwrap()
                    .results,
            ) {
                let expected =
                    Answer::new(evaluate(&parse_query(query), &document), &document).to_strings();
                assert_eq!(
                    result.to_strings(),
                    expected,
                    "seed {seed}: {query} of {queries:?}"
                );
            }
        }
    }
}

#[tokio::test]
async fn nested_answers_cross_the_link_once_and_answer_later_queries() {
    let (origin, proxy) = start(
        &format!("<r><a><b><a k='1'>{}</a></b></a></r>", "x".repeat(50_000)),
        &[],
    )
    .await;
    let reply = proxy.client.query(DOC, &set(["//a", "//b"])).await.unwrap();
    assert_eq!(
        [
            reply.results[0].to_strings().len(),
            reply.results[1].to_strings().len()
        ],
        [2, 1]
    );
    assert_eq!(
        proxy.ask_with_status("//a/@k").await,
        (vec![r#"k="1""#.into()], "minview; hit; detail=views".into())
    );
    assert!(origin.link.bytes() < 55_000);
}

#[tokio::test]
async fn prefixes_and_variables_are_written_out_and_stay_text() {
    let (_origin, proxy) = start(
        r#"<r><a xmlns="urn:p" k="'] | //*[&quot;&amp;#">1</a><a k="2"/></r>"#,
        &[],
    )
    .await;
    let long = format!("count(//*[@k = '{}'])", "x".repeat(10_000));
    let queries = ["//p:a[@k = $text]/text()", "//@k[. = $number]", &long];
    let request = json!({"queries": queries, "namespaces": {"p": "urn:p"}, "variables": {"text": "'] | //*[\"&#", "number": 2}});
    let results = proxy.post("query", request).await.1["results"].clone();
    assert_eq!(
        [
            &results[0]["nodes"],
            &results[1]["nodes"],
            &results[2]["value"]
        ],
        [&json!(["1"]), &json!([r#"k="2""#]), &json!(0)]
    );
}

#[tokio::test]
async fn a_name_cannot_change_the_origins_url() {
    let (_origin, proxy) = start(SHOP, &[]).await;
    for name in ["doc?query=1&x=", "doc#", "%64oc"] {
        assert_eq!(
            proxy
                .client
                .query(name, &set(["/shop"]))
                .await
                .unwrap_err()
                .status,
            404,
            "{name}"
        );
    }
}

#[tokio::test]
async fn a_notice_or_fresh_brings_a_write_that_was_made_elsewhere() {
    let (origin, proxy) = start(SHOP, &[]).await;
    let staff = "/shop/staff";
    proxy
        .client
        .query(DOC, &set([staff, "/shop/aisle"]))
        .await
        .unwrap();
    origin.replace(&SHOP.replace("<staff/>", "<staff>1</staff>"));
    assert_eq!(proxy.ask(staff).await, ["<staff/>"]);
    assert_eq!(
        proxy
            .post("notify", json!({"ops": [set_value(staff, 1)]}))
            .await
            .0,
        200
    );
    assert_eq!(proxy.ask(staff).await, ["<staff>1</staff>"]);
    assert_eq!(proxy.ask_with_status("/shop/aisle").await.1, "minview; hit");
    origin.replace("<shop/>");
    let reply = proxy
        .client
        .query(
            DOC,
            &QueryRequest {
                fresh: true,
                ..set([staff])
            },
        )
        .await
        .unwrap();
    assert_eq!(reply.results[0].to_strings(), [""; 0]);
    assert_eq!(
        proxy
            .try_update(set_value(staff, 2))
            .await
            .unwrap_err()
            .status,
        422
    );
}

#[tokio::test]
async fn views_expire_and_subscribers_get_the_difference() {
    let (origin, proxy) = start(SHOP, &["--ttl", "100ms"]).await;
    let mut subscriber = Subscriber::new(&proxy, set(["//name"])).await;
    proxy.ask("//staff").await;
    origin.replace(&SHOP.replace("saw", "axe").replace("<staff/>", ""));
    let minview_protocol::client::WatchEvent::Delta(delta) = subscriber.next().await else {
        panic!("a snapshot")
    };
    assert_eq!(
        json!(delta.changes),
        json!([{"query": 0, "splices": [{"at": 1, "remove": 1, "insert": ["<name>axe</name>"]}]}])
    );
    eventually(async || proxy.ask("//staff").await.is_empty()).await;
}

#[tokio::test]
async fn a_rejected_query_is_the_clients_error_and_a_cut_reply_is_not_kept() {
    let (origin, proxy) = start(SHOP, &[]).await;
    assert_eq!(proxy.refusal("//forbidden").await.status, 422);
    origin.link.intercept(|way, _, bytes| {
        bytes.truncate(bytes.len() - if way == Way::Down { 10 } else { 0 });
        if way == Way::Down {
            Fate::Cut
        } else {
            Fate::Pass
        }
    });
    assert_eq!(proxy.refusal("//name").await.status, 502);
    origin.link.heal();
    assert_eq!(proxy.ask("//name").await.len(), 3);
}

#[tokio::test]
async fn an_assumed_dtd_spares_requests() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("shop.dtd"), crate::dtd::DTD).unwrap();
    let (origin, proxy) = start(
        SHOP,
        &[
            "--assume-dtd",
            &format!("doc={}/shop.dtd", folder.path().display()),
        ],
    )
    .await;
    proxy.client.head(DOC, false).await.unwrap();
    let after_exam = origin.link.bytes();
    assert_eq!(proxy.ask("//staff/item").await, [""; 0]);
    assert_eq!(origin.link.bytes(), after_exam);
}

#[tokio::test]
async fn functions_and_tables_are_evaluated_in_the_proxy() {
    let (origin, proxy) = start(SHOP, &[]).await;
    let search = async |word| {
        proxy
            .ask(&format!("//item[matches(name, '{word}', 'i')]/@price"))
            .await
    };
    assert_eq!(search("^S").await, [r#"price="20""#]);
    let before = origin.link.bytes();
    assert_eq!(search("L$").await, [r#"price="5""#, r#"price="50""#]);
    assert_eq!(origin.link.bytes(), before);
    let columns = [("aisle", "upper-case(../@id)")];
    let request = minview_protocol::wire::TableRequest::new(DOC, "/shop/aisle/item[1]", columns);
    let (page, _) = proxy.client.table(&request).await.unwrap();
    assert_eq!(
        json!(page.rows),
        json!([{"_doc": DOC, "aisle": "N"}, {"_doc": DOC, "aisle": "S"}])
    );
    assert_eq!(proxy.refusal("lower-case(id('n'))").await.status, 422);
}
