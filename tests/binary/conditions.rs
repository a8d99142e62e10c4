//! Conditional writes, and names with parts.

use futures_util::future::join_all;
use minview_loadgen::{Fate, Way};
use minview_protocol::Conditions;
use reqwest::Method;
use serde_json::json;

use crate::support::*;

const PATH: &str = "/v1/docs/doc";

async fn tag(server: &Server, coding: &str) -> String {
    let reply = server
        .http(Method::GET, PATH)
        .header("accept-encoding", coding)
        .send()
        .await
        .unwrap();
    reply.headers()["etag"].to_str().unwrap().into()
}

#[tokio::test]
async fn a_write_is_made_only_if_its_condition_holds() {
    let pair = Pair::new(SHOP).await;
    let tier = Server::proxy(pair.proxy.url(), &[]).await;
    let update = json!({"ops": [insert("/*", "<x/>")]}).to_string();
    for server in [&pair.origin, &tier] {
        for (method, route, body) in [
            (Method::PUT, "", "<r/>"),
            (Method::POST, "/update", &update),
            (Method::DELETE, "", ""),
        ] {
            server.put(SHOP).await;
            let old = tag(server, "identity").await;
            server.update(insert("/*", "<y/>")).await;
            let current = tag(server, "gzip").await;
            let send = async |name: &str, value: &str| {
                let request = server
                    .http(method.clone(), &format!("{PATH}{route}"))
                    .header(name, value);
                status_and_json(request.body(body.to_owned())).await.0
            };
            for (name, value) in [
                ("if-match", &*old),
                ("if-match", &format!("W/{current}")),
                ("if-none-match", "*"),
                ("if-none-match", &current),
            ] {
                assert_eq!(
                    send(name, value).await,
                    412,
                    "{method} with {name}: {value}"
                );
            }
            assert_eq!(tag(server, "gzip").await, current);
            assert_eq!(
                send("if-match", &format!("{old}, {current}")).await,
                200,
                "{method}"
            );
        }
        assert_eq!(
            status_and_json(
                server
                    .http(Method::PUT, PATH)
                    .header("if-match", "*")
                    .body("<r/>")
            )
            .await
            .0,
            412
        );
        assert_eq!(
            status_and_json(
                server
                    .http(Method::PUT, PATH)
                    .header("if-none-match", "*")
                    .body("<r/>")
            )
            .await
            .0,
            201
        );
    }
}

#[tokio::test]
async fn of_many_editors_with_one_tag_just_one_writes() {
    let pair = Pair::new(SHOP).await;
    let conditions = Conditions::unchanged_since(pair.proxy.client.get(DOC).await.unwrap().0);
    let edit = async |index: usize| {
        pair.both()[index % 2]
            .client
            .only_if(conditions.clone())
            .put(DOC, format!("<r{index}/>"))
            .await
    };
    let statuses = join_all((0..16).map(edit))
        .await
        .into_iter()
        .filter_map(|outcome| Some(outcome.err()?.status));
    assert_eq!(statuses.collect::<Vec<_>>(), [412; 15]);
}

#[tokio::test]
async fn a_condition_is_never_sent_to_an_origin_that_would_ignore_it() {
    let pair = Pair::in_http1(SHOP, &[], &["--origin-compression", "off"]).await;
    // The status of the first release names no features. A JSON reply may lack its checksum.
    pair.link.intercept(|way, request, bytes| {
        if way == Way::Down && request.starts_with("GET /v1/status") {
            let text = String::from_utf8_lossy(bytes).replace("features", "whatever");
            bytes.copy_from_slice(text.replace("minview-check", "another-check").as_bytes());
        }
        assert!(
            way == Way::Down || !request.contains("if-match"),
            "{request}"
        );
        Fate::Pass
    });
    let editor = pair.proxy.client.only_if(Conditions::unchanged_since(
        pair.proxy.client.get(DOC).await.unwrap().0,
    ));
    assert_says(editor.put(DOC, "<r/>").await.unwrap_err(), "upgrade it");
    editor
        .update(DOC, &update(insert("/*", "<x/>")), None)
        .await
        .unwrap();
    assert_eq!(
        editor
            .update(DOC, &update(insert("/*", "<x/>")), None)
            .await
            .unwrap_err()
            .status,
        412
    );
    assert_eq!(editor.delete(DOC).await.unwrap_err().status, 412);
}

#[tokio::test]
async fn each_coding_has_its_own_tag_and_a_304_says_what_it_varies_by() {
    let pair = Pair::new(SHOP).await;
    for server in pair.both() {
        let tag_of_gzip = tag(server, "gzip").await;
        assert_ne!(tag_of_gzip, tag(server, "identity").await);
        let request = server
            .http(Method::GET, PATH)
            .header("accept-encoding", "gzip");
        let reply = request
            .header("if-none-match", format!("W/{tag_of_gzip}"))
            .send()
            .await
            .unwrap();
        assert_eq!(reply.status(), 304);
        assert_eq!(reply.headers()["etag"], tag_of_gzip);
        assert_says(reply.headers()["vary"].to_str().unwrap(), "Accept-Encoding");
    }
}

#[tokio::test]
async fn a_name_may_have_parts_and_survives_a_restart() {
    let mut pair = Pair::new(SHOP).await;
    for name in ["%2Fa", "a%2F", "a%2F%2Fb", "a%2F.%2Fb", "a%2F.."] {
        let request = pair
            .proxy
            .http(Method::PUT, &format!("/v1/docs/{name}"))
            .body("<r/>");
        assert_eq!(status_and_json(request).await.0, 400, "{name}");
    }
    pair.proxy.client.put("doc/query", "<part/>").await.unwrap();
    pair.origin.kill().await;
    pair.revive(&[]).await;
    for server in pair.both() {
        assert_eq!(
            server
                .client
                .query("doc/query", &set(["/*"]))
                .await
                .unwrap()
                .results[0]
                .to_strings(),
            ["<part/>"]
        );
    }
}
