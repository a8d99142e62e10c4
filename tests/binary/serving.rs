//! A server that is left running: slow readers, browsers, signals and outbound proxies.

use std::fs;

use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

#[tokio::test]
async fn a_reader_that_stalls_holds_its_place_until_it_is_cut_off() {
    let xml = format!(
        "<r>{}</r>",
        "<a>some text that fills the buffers</a>".repeat(500_000)
    );
    let flags = ["--max-requests", "1", "--max-stall", "2s"];
    let pair = Pair::with(&xml, &[], &flags).await;
    for path in ["", "/query?q=/r"] {
        let mut socket = TcpStream::connect(pair.proxy.process.address())
            .await
            .unwrap();
        socket
            .write_all(
                format!("GET /v1/docs/{DOC}{path} HTTP/1.1\r\nhost: localhost\r\n\r\n").as_bytes(),
            )
            .await
            .unwrap();
        socket.read_exact(&mut [0; 100]).await.unwrap();
        let status = async || {
            pair.proxy
                .http(Method::GET, "/v1/status")
                .send()
                .await
                .unwrap()
                .status()
        };
        assert_eq!(status().await, 503);
        eventually(async || status().await == 200).await;
        let mut rest = Vec::new();
        let _may_be_reset = socket.read_to_end(&mut rest).await;
        assert!(rest.len() < xml.len());
    }
    assert!(pair.proxy.client.get(DOC).await.unwrap().1 == xml);
}

#[tokio::test]
async fn an_event_source_is_told_to_come_back() {
    let mut pair = Pair::new(SHOP).await;
    pair.origin.kill().await;
    let watch = || pair.proxy.http(Method::GET, "/v1/docs/doc/watch?q=/");
    assert_eq!(watch().send().await.unwrap().status(), 502);
    let reply = watch()
        .header("accept", "text/event-stream")
        .send()
        .await
        .unwrap();
    assert_eq!(reply.status(), 200);
    assert_says(reply.text().await.unwrap(), "retry: ");
}

#[tokio::test]
async fn a_hangup_reloads_tokens_and_the_certificate_or_keeps_the_old() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name).display().to_string();
    let issue = || {
        let issued = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        fs::write(path("cert"), issued.cert.pem()).unwrap();
        fs::write(path("key"), issued.signing_key.serialize_pem()).unwrap();
        issued.cert.pem()
    };
    let first = issue();
    fs::write(path("tokens"), "one").unwrap();
    let flags = [
        "--tls-cert",
        &path("cert"),
        "--tls-key",
        &path("key"),
        "--write-token-file",
        &path("tokens"),
    ];
    let mut command = origin_command(folder.path(), &flags);
    let mut origin = Server::start(
        command
            .env("MINVIEW_LOG", "warn")
            .stderr(std::process::Stdio::piped()),
    )
    .await;
    let log = origin.process.child.stderr.take().unwrap();
    let client = |ca: &str, token: &str| {
        let options = minview_protocol::client::Options {
            ca: Some(ca.into()),
            token: Some(token.into()),
            ..Default::default()
        };
        minview_protocol::Client::new(origin.url(), options).unwrap()
    };
    client(&first, "one").put(DOC, SHOP).await.unwrap();
    let mut watch = client(&first, "one")
        .watch(DOC, set(["//staff"]))
        .await
        .unwrap();
    watch.next(|_| {}).await.unwrap();

    let second = issue();
    fs::write(path("tokens"), "two").unwrap();
    let pid = origin.process.child.id().unwrap();
    signal(pid, "HUP").await;
    eventually(async || client(&second, "two").status().await.is_ok()).await;
    assert_eq!(
        client(&second, "one").status().await.unwrap_err().status,
        401
    );

    fs::write(path("tokens"), "").unwrap();
    fs::write(path("key"), "no key").unwrap();
    signal(pid, "HUP").await;
    assert!(line_after(log, "stays as it was").await.is_some());
    client(&second, "two")
        .update(DOC, &update(set_value("//staff", 1)), None)
        .await
        .unwrap();
    soon(watch.next(|problem| panic!("{problem}")))
        .await
        .unwrap();
}

#[tokio::test]
async fn readiness_goes_through_the_outbound_proxy() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let outbound = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            let mut request = [0; 1000];
            let length = socket.read(&mut request).await.unwrap();
            assert!(request[..length].starts_with(b"GET http://origin.invalid/"));
            socket
                .write_all(b"HTTP/1.1 404 Not Found\r\nconnection: close\r\n\r\n")
                .await
                .unwrap();
        }
    });
    let mut command = minview(&[
        "proxy",
        "--origin",
        "http://origin.invalid/{doc}?query={xpath}",
    ]);
    let proxy = Server::start(
        command
            .env("HTTP_PROXY", outbound)
            .env_remove("NO_PROXY")
            .env_remove("no_proxy"),
    )
    .await;
    proxy.client.ready().await.unwrap();
}
