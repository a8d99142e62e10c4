//! Tokens, browsers, TLS and names.

use std::fs;

use minview_protocol::Client;
use minview_protocol::client::Options;
use reqwest::Method;

use crate::support::*;

fn with_token(server: &Server, token: &str) -> Client {
    Client::new(
        server.url(),
        Options {
            token: Some(token.into()),
            ..Options::default()
        },
    )
    .unwrap()
}

async fn guarded_origin(data: &tempfile::TempDir) -> Server {
    let file = data.path().join("tokens");
    fs::write(&file, "old\nwriter\n").unwrap();
    let mut command = origin_command(data.path(), &["--write-token-file", file.to_str().unwrap()]);
    let origin = Server::start(command.env("MINVIEW_READ_TOKEN", "reader")).await;
    with_token(&origin, "writer").put(DOC, SHOP).await.unwrap();
    origin
}

#[tokio::test]
async fn each_token_has_its_own_rights_and_cached_answers_need_them_too() {
    let data = tempfile::tempdir().unwrap();
    let origin = guarded_origin(&data).await;
    let proxy = Server::proxy(
        origin.url(),
        &[
            "--origin-token",
            "old",
            "--read-token",
            "reader",
            "--write-token",
            "writer",
        ],
    )
    .await;
    let names = set(["//name"]);
    let write = update(set_value("//staff", 1));
    for server in [&origin, &proxy] {
        with_token(server, "reader")
            .query(DOC, &names)
            .await
            .unwrap();
        for stranger in [
            server.client.clone(),
            with_token(server, "read"),
            with_token(server, "readers"),
        ] {
            assert_eq!(stranger.query(DOC, &names).await.unwrap_err().status, 401);
            assert_eq!(
                stranger
                    .watch(DOC, names.clone())
                    .await
                    .err()
                    .unwrap()
                    .status,
                401
            );
        }
        let reader = with_token(server, "reader");
        assert_eq!(
            reader.update(DOC, &write, None).await.unwrap_err().status,
            403
        );
        assert_eq!(reader.put(DOC, "<r/>").await.unwrap_err().status, 403);
        assert_eq!(reader.set_dtd(DOC, None).await.unwrap_err().status, 403);
        assert_eq!(
            reader
                .notify(DOC, &Default::default())
                .await
                .unwrap_err()
                .status,
            403
        );
        with_token(server, "writer")
            .update(DOC, &write, None)
            .await
            .unwrap();
        for (path, status) in [
            ("/healthz", 200),
            ("/metrics", 401),
            ("/v1/docs/doc/watch?q=1&access_token=reader", 200),
        ] {
            assert_eq!(
                server
                    .http(Method::GET, path)
                    .send()
                    .await
                    .unwrap()
                    .status(),
                status,
                "{path}"
            );
        }
    }
}

#[tokio::test]
async fn the_proxys_token_is_not_lent_to_its_clients() {
    let data = tempfile::tempdir().unwrap();
    let origin = guarded_origin(&data).await;
    let ended = soon(run(
        &mut minview(&[
            "proxy",
            "--origin",
            origin.url(),
            "--origin-token",
            "writer",
        ]),
        "",
    ))
    .await;
    assert_says(ended.err, "--no-auth");
    let open = Server::proxy(origin.url(), &["--origin-token", "writer", "--no-auth"]).await;
    assert_eq!(open.ask("//staff").await, ["<staff/>"]);
    assert_eq!(
        open.try_update(set_value("//staff", 1))
            .await
            .unwrap_err()
            .status,
        401
    );
    with_token(&open, "writer")
        .update(DOC, &update(set_value("//staff", 1)), None)
        .await
        .unwrap();
    let tokenless = Server::proxy(origin.url(), &[]).await;
    assert_says(
        with_token(&tokenless, "reader")
            .query(DOC, &set(["/"]))
            .await
            .unwrap_err(),
        "--origin-token",
    );
}

#[tokio::test]
async fn a_server_does_not_open_itself_to_all_by_mistake() {
    let data = tempfile::tempdir().unwrap();
    let mut command = origin_command(data.path(), &["--listen", "0.0.0.0:0"]);
    assert_says(
        soon(run(command.env("MINVIEW_WRITE_TOKEN", ""), ""))
            .await
            .err,
        "--no-auth",
    );
    let empty = data.path().join("empty");
    fs::write(&empty, "\n").unwrap();
    assert_says(
        soon(run(minview(&["proxy", "--read-token-file"]).arg(empty), ""))
            .await
            .err,
        "holds no token",
    );
}

#[tokio::test]
async fn a_web_page_cannot_use_a_loopback_server_until_it_is_allowed() {
    let pair = Pair::with(
        SHOP,
        &[],
        &[
            "--cors-origin",
            "https://app.example",
            "--allow-host",
            "xml.example",
        ],
    )
    .await;
    let get = async |server: &Server, name, value| {
        server
            .http(Method::GET, "/v1/docs/doc/query?q=/")
            .header(name, value)
            .send()
            .await
            .unwrap()
    };
    for server in pair.both() {
        assert_eq!(get(server, "origin", server.url()).await.status(), 200);
        for (name, value) in [
            ("origin", "https://evil.example"),
            ("origin", "null"),
            ("host", "evil.example"),
            ("sec-fetch-site", "cross-site"),
        ] {
            let response = get(server, name, value).await;
            assert!(
                response.status() == 403
                    && !response
                        .headers()
                        .contains_key("access-control-allow-origin"),
                "{value}"
            );
        }
        let write = server
            .http(Method::DELETE, "/v1/docs/doc")
            .header("origin", "https://evil.example");
        assert_eq!(status_and_json(write).await.0, 403);
    }
    assert_eq!(
        get(&pair.proxy, "host", "xml.example:80").await.status(),
        200
    );
    assert_eq!(
        get(&pair.proxy, "origin", "https://app.example")
            .await
            .headers()["access-control-allow-origin"],
        "https://app.example"
    );
}

#[tokio::test]
async fn tls_serves_and_reaches_an_origin_with_a_private_ca() {
    let data = tempfile::tempdir().unwrap();
    let file = |name: &str, text: String| {
        fs::write(data.path().join(name), text).unwrap();
        data.path().join(name).to_str().unwrap().to_owned()
    };
    let authority = || {
        let mut params = rcgen::CertificateParams::default();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(rcgen::DnType::CommonName, "a private CA");
        rcgen::CertifiedIssuer::self_signed(params, rcgen::KeyPair::generate().unwrap()).unwrap()
    };
    let issuer = authority();
    let key = rcgen::KeyPair::generate().unwrap();
    let certificate = rcgen::CertificateParams::new(["127.0.0.1".into()])
        .unwrap()
        .signed_by(&key, &issuer)
        .unwrap();
    let flags = [
        "--tls-cert",
        &file("cert.pem", certificate.pem()),
        "--tls-key",
        &file("key.pem", key.serialize_pem()),
    ];
    let origin = minview_loadgen::Process::start(&mut origin_command(data.path(), &flags))
        .await
        .unwrap();
    assert!(origin.url.starts_with("https://"));
    let proxy = Server::proxy(&origin.url, &["--origin-ca", &file("ca.pem", issuer.pem())]).await;
    proxy.put(SHOP).await;
    assert_eq!(proxy.ask("//staff").await, ["<staff/>"]);
    let misled = Server::proxy(
        &origin.url,
        &["--origin-ca", &file("other.pem", authority().pem())],
    )
    .await;
    assert_says(misled.refusal("//staff").await, "certificate");
}

#[tokio::test]
async fn a_name_is_never_a_path_and_a_variable_is_never_syntax() {
    let pair = Pair::new(SHOP).await;
    for name in ["..%2Fout", "a%5Cb", "a%00b", "%FF"] {
        assert_eq!(
            status_and_json(
                pair.proxy
                    .http(Method::PUT, &format!("/v1/docs/{name}"))
                    .body("<r/>")
            )
            .await
            .0,
            400,
            "{name}"
        );
    }
    let name = "é ?#%2F&..";
    pair.proxy.client.put(name, "<odd/>").await.unwrap();
    assert_eq!(
        pair.origin.client.documents().await.unwrap().documents[1].name,
        name
    );
    assert_eq!(fs::read_dir(pair.data.path()).unwrap().count(), 2);
    let request = serde_json::json!({"queries": ["//name[. = $v]", "$v"], "variables": {"v": "'] | //*[\"x"}});
    let results = pair.proxy.post("query", request).await.1["results"].clone();
    assert_eq!(
        (
            results[0]["nodes"].to_string(),
            results[1]["value"].as_str()
        ),
        ("[]".into(), Some("'] | //*[\"x"))
    );
}

#[tokio::test]
async fn no_external_entity_or_dtd_is_read() {
    let pair = Pair::new(SHOP).await;
    let bait = minview_loadgen::Relay::start(pair.origin.process.address())
        .await
        .unwrap();
    pair.proxy
        .put(&format!("<!DOCTYPE r SYSTEM '{}/r.dtd'><r/>", bait.url()))
        .await;
    let entity = format!(
        "<!DOCTYPE r [<!ENTITY e SYSTEM '{}/e'>]><r>&e;</r>",
        bait.url()
    );
    assert_says(
        pair.proxy.client.put(DOC, entity).await.unwrap_err(),
        "external",
    );
    let module = format!("<!ENTITY % m SYSTEM '{}/m'>%m;", bait.url());
    assert_eq!(
        pair.proxy
            .client
            .set_dtd(DOC, Some(module))
            .await
            .unwrap_err()
            .status,
        400
    );
    assert_eq!(bait.bytes(), 0);
}
