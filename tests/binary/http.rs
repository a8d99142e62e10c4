//! The interface, which is the same at an origin and at a proxy.

use std::io::Read;

use minview_testkit::{Dialect, Queries, rich_document, seeds};
use reqwest::Method;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn replies_have_the_documented_form() {
    let pair =
        Pair::new(r#"<s xmlns="urn:shop"><item price="12">a &amp; b</item><item price="3"/></s>"#)
            .await;
    let queries = [
        "//p:item[@price > $min]",
        "//@price",
        "//text()",
        "count(//p:item)",
        "0 div 0",
        "-1 div 0",
        "string(/)",
        "true()",
    ];
    for server in pair.both() {
        let request =
            json!({"queries": queries, "namespaces": {"p": "urn:shop"}, "variables": {"min": 10}});
        let (status, reply) = server.post("query", request).await;
        assert_eq!((status, &reply["version"]), (200, &json!(1)));
        assert_eq!(
            reply["results"],
            json!([
                {"type": "nodes", "nodes": [r#"<item xmlns="urn:shop" price="12">a &amp; b</item>"#]},
                {"type": "nodes", "nodes": [r#"price="12""#, r#"price="3""#]},
                {"type": "nodes", "nodes": ["a &amp; b"]},
                {"type": "number", "value": 2},
                {"type": "number", "value": "NaN"},
                {"type": "number", "value": "-Infinity"},
                {"type": "string", "value": "a & b"},
                {"type": "boolean", "value": true},
            ])
        );
        let get = server.http(
            Method::GET,
            "/v1/docs/doc/query?q=//p:item[2]&q=1&ns=p=urn:shop",
        );
        let xml = get
            .header("accept", "application/xml")
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap();
        assert_says(&xml, r#"<node><item xmlns="urn:shop" price="3"/></node>"#);
        minview_xml::Document::parse(xml).unwrap();
    }
}

#[tokio::test]
async fn random_sets_get_the_origins_answers_through_a_chain_of_proxies() {
    let pair = Pair::with("<r/>", &[], &["--origin-compression", "on"]).await;
    let second = Server::proxy(pair.proxy.url(), &[]).await;
    for (seed, mut rng) in seeds(25) {
        second.put(&rich_document(&mut rng, 4)).await;
        for round in 0..8 {
            let request = set(Queries::new(&mut rng, Dialect::Full).set(5));
            let server = if round % 3 == 0 { &pair.proxy } else { &second };
            let (found, expected) = tokio::join!(
                server.client.query(DOC, &request),
                pair.origin.client.query(DOC, &request)
            );
            assert_eq!(
                found.unwrap(),
                expected.unwrap(),
                "seed {seed}: {:?}",
                request.queries
            );
        }
    }
}

#[tokio::test]
async fn errors_name_their_cause_and_place() {
    let pair = Pair::new(SHOP).await;
    for server in pair.both() {
        let (status, problem) = server
            .post("query", json!({"queries": ["/", "//é[@b = ]"]}))
            .await;
        assert_eq!(
            (status, &problem["query"], &problem["offset"]),
            (400, &json!(1), &json!(9))
        );
        assert_says(server.refusal("//q:a").await, "`q`");
        assert_says(
            &server.post("query", json!({"querys": []})).await.1,
            "querys",
        );
        let response = server
            .http(Method::PUT, "/v1/docs/doc")
            .body("<a>\n <b></a>")
            .send()
            .await
            .unwrap();
        assert_eq!(
            response.headers()["content-type"],
            "application/problem+json"
        );
        let problem = server.client.put(DOC, "<a>\n <b></a>").await.unwrap_err();
        assert_eq!((problem.status, problem.line), (400, Some(2)));
        assert_eq!(
            server
                .client
                .query("none", &set(["/"]))
                .await
                .unwrap_err()
                .status,
            404
        );
        assert_eq!(server.ask("count(//item)").await, ["3"]);
    }
}

#[tokio::test]
async fn versions_rise_across_a_delete_and_old_views_never_answer() {
    let pair = Pair::new(SHOP).await;
    assert_eq!(pair.proxy.ask("name(/*)").await, ["shop"]);
    let replaced = pair.origin.put("<other/>").await;
    assert_eq!(pair.proxy.ask_at(replaced, "name(/*)").await, ["other"]);
    pair.proxy.client.delete(DOC).await.unwrap();
    assert_eq!(pair.proxy.refusal("name(/*)").await.status, 404);
    assert_eq!(pair.proxy.client.documents().await.unwrap().documents, []);
    assert_eq!(pair.origin.put("<third/>").await, replaced + 2);
    assert_eq!(pair.proxy.ask("name(/*)").await, ["third"]);
    let listed = pair
        .proxy
        .client
        .documents()
        .await
        .unwrap()
        .documents
        .remove(0);
    assert_eq!(
        (&*listed.name, listed.version, listed.size),
        (DOC, Some(replaced + 2), Some(8))
    );
}

#[tokio::test]
async fn documents_come_in_any_common_encoding() {
    let pair = Pair::new(SHOP).await;
    let utf16: Vec<u8> = "\u{FEFF}<a>é€</a>"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for (bytes, content_type) in [
        (utf16, "application/xml"),
        (
            b"<?xml version='1.0' encoding='windows-1252'?><a>\xE9\x80</a>".to_vec(),
            "application/xml",
        ),
        (b"<a>\xE9\xA4</a>".to_vec(), "text/xml; charset=ISO-8859-15"),
    ] {
        let put = pair
            .proxy
            .http(Method::PUT, "/v1/docs/doc")
            .header("content-type", content_type)
            .body(bytes);
        assert_eq!(status_and_json(put).await.0, 200);
        assert_eq!(pair.proxy.ask("/a").await, ["<a>é€</a>"]);
    }
}

#[tokio::test]
async fn an_unchanged_reply_is_a_304() {
    let pair = Pair::new(SHOP).await;
    for (server, path) in pair.both().into_iter().flat_map(|server| {
        [
            (server, "/v1/docs/doc/query?q=//name"),
            (server, "/v1/docs/doc"),
        ]
    }) {
        let tag = server
            .http(Method::GET, path)
            .send()
            .await
            .unwrap()
            .headers()["etag"]
            .clone();
        let again = async || {
            server
                .http(Method::GET, path)
                .header("if-none-match", &tag)
                .send()
                .await
                .unwrap()
                .status()
        };
        assert_eq!(again().await, 304);
        pair.proxy.update(insert("//staff", "<name/>")).await;
        assert_eq!(again().await, 200);
    }
}

#[tokio::test]
async fn replies_of_any_size_are_compressed_on_request() {
    let pair = Pair::new(&format!("<r>{}</r>", "<a>some text</a>".repeat(50_000))).await;
    for query in ["//a[position() < 500]", "//a"] {
        let get = || {
            pair.proxy
                .http(Method::GET, &format!("/v1/docs/doc/query?q={query}"))
        };
        let plain = get().send().await.unwrap();
        let zipped = get()
            .header("accept-encoding", "gzip")
            .send()
            .await
            .unwrap();
        assert_eq!(zipped.headers()["content-encoding"], "gzip");
        let mut text = String::new();
        flate2::read::GzDecoder::new(&*zipped.bytes().await.unwrap())
            .read_to_string(&mut text)
            .unwrap();
        assert_eq!(text, plain.text().await.unwrap());
    }
}

#[tokio::test]
async fn every_described_route_exists() {
    let pair = Pair::new(SHOP).await;
    let (_, description) = status_and_json(pair.proxy.http(Method::GET, "/openapi.json")).await;
    let paths = description["paths"].as_object().unwrap();
    assert!(paths.contains_key("/v1/docs/{doc}/watch"));
    for (path, method) in paths.iter().flat_map(|(path, item)| {
        item.as_object()
            .unwrap()
            .keys()
            .map(move |method| (path, method))
    }) {
        let response = pair
            .proxy
            .http(
                method.to_uppercase().parse().unwrap(),
                &path.replace("{doc}", "none"),
            )
            .send()
            .await
            .unwrap();
        // An origin that keeps no history says so with 422.
        assert!(
            matches!(response.status().as_u16(), ..405 | 422),
            "{method} {path}"
        );
        assert!(
            !response.text().await.unwrap().contains("there is no route"),
            "{method} {path}"
        );
    }
}

#[tokio::test]
async fn a_misspelled_promise_is_refused_and_a_stray_parameter_is_not() {
    let pair = Pair::new(SHOP).await;
    for (parameter, status) in [
        ("min-version=9", 400),
        ("minVersion=9", 400),
        ("Fresh=true", 400),
        ("_=123", 200),
    ] {
        let request = pair
            .proxy
            .http(Method::GET, &format!("/v1/docs/doc/query?q=1&{parameter}"));
        assert_eq!(status_and_json(request).await.0, status, "{parameter}");
    }
}

#[tokio::test]
async fn a_large_file_comes_back_as_it_was_in_every_coding() {
    let xml = format!(
        "<r>\r\n{}</r>\r\n",
        "<a k=\"é\">text</a>\r\n".repeat(50_000)
    );
    let pair = Pair::new(&xml).await;
    for server in pair.both() {
        assert!(server.client.get(DOC).await.unwrap().1 == xml);
        let plain = server
            .http(Method::GET, "/v1/docs/doc")
            .send()
            .await
            .unwrap();
        assert!(plain.bytes().await.unwrap() == xml);
    }
}
