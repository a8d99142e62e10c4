//! What the origin link carries beside the answers, and how many sockets it takes.

use std::time::Duration;

use minview_link::feed::EventKind;
use reqwest::{Method, Version};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::Command;

use crate::support::*;

fn rows() -> String {
    let row = |k| format!("<i id='i{k}'><n>name {k}</n></i>");
    format!("<r>{}<x/></r>", (0..2000).map(row).collect::<String>())
}

fn content(count: usize) -> String {
    format!("<big>{}</big>", "<b>some text here</b>".repeat(count))
}

#[tokio::test]
async fn large_content_crosses_only_if_a_view_needs_it() {
    for count in [1000, 30_000] {
        for (target, view, times) in [("/r/x", "//n", 0), ("/r", "//n", 0), ("/r/x", "/r/x", 1)] {
            let pair = Pair::new(&rows()).await;
            pair.proxy.ask(view).await;
            let before = pair.link.bytes();
            let version = pair.origin.update(insert(target, &content(count))).await;
            assert!(pair.proxy.ask_at(version, view).await == pair.origin.ask(view).await);
            let bytes = (pair.link.bytes() - before) as usize;
            assert!(
                bytes < 2000 + times * content(count).len(),
                "{bytes} for {view}"
            );
        }
    }
}

#[tokio::test]
async fn a_proxys_changes_still_have_whole_operations() {
    let pair = Pair::new(&rows()).await;
    let client = &pair.proxy.client;
    let head = client.head(DOC, false).await.unwrap();
    let mut changes = client
        .changes(DOC, Some(head), Duration::from_secs(9))
        .await
        .unwrap();
    pair.origin.update(insert("/r/x", &content(1000))).await;
    let event = loop {
        if let Some(event) = soon(changes.next()).await.unwrap() {
            break event;
        }
    };
    assert!(matches!(event.kind, EventKind::Change { .. }) && event.frame.len() > 20_000);
}

#[tokio::test]
async fn a_small_miss_and_readiness_cost_next_to_nothing() {
    let pair = Pair::with(&rows(), &[], &["--origin-compression", "on"]).await;
    pair.proxy.ask("/r/x").await;
    let before = pair.link.bytes();
    for k in 0..100 {
        assert_eq!(
            pair.proxy
                .ask(&format!("/r/i[@id = 'i{}']", 17 * k))
                .await
                .len(),
            1
        );
    }
    let each = (pair.link.bytes() - before) / 100;
    assert!(each < 300, "{each}");
    let before = pair.proxy.origin_requests().await;
    pair.proxy.client.ready().await.unwrap();
    assert_eq!(pair.proxy.origin_requests().await, before);
}

#[tokio::test]
async fn one_http2_connection_carries_many_streams_and_is_guarded() {
    let pair = Pair::new(SHOP).await;
    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .http2_prior_knowledge();
    let address = pair.proxy.process.address().parse().unwrap();
    let client = client
        .resolve("elsewhere.example", address)
        .build()
        .unwrap();
    let url = format!("{}/v1/docs/{DOC}/watch?q=//name", pair.proxy.url());
    let mut streams = Vec::new();
    for _ in 0..20 {
        streams.push(client.get(&url).send().await.unwrap());
    }
    for stream in &mut streams {
        assert_eq!(stream.version(), Version::HTTP_2);
        assert!(
            stream
                .chunk()
                .await
                .unwrap()
                .unwrap()
                .starts_with(b"event: snapshot")
        );
    }
    let rebound = client
        .get(url.replace("127.0.0.1", "elsewhere.example"))
        .send()
        .await;
    assert_eq!(rebound.unwrap().status(), 403);
}

#[tokio::test]
async fn a_server_with_no_descriptors_left_says_so_and_goes_on() {
    let data = tempfile::tempdir().unwrap();
    let script = r#"ulimit -n 40; exec "$0" origin --listen 127.0.0.1:0 --data "$1""#;
    let mut command = Command::new("sh");
    command.kill_on_drop(true);
    let origin =
        Server::start(command.args(["-c", script, PROGRAM, data.path().to_str().unwrap()])).await;
    origin.put(SHOP).await;
    let mut open = Vec::new();
    let refusal = loop {
        let socket = open.push_mut(TcpStream::connect(origin.process.address()).await.unwrap());
        socket
            .write_all(b"GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n")
            .await
            .unwrap();
        let mut reply = [0; 1000];
        let length = soon(socket.read(&mut reply)).await.unwrap();
        if !reply.starts_with(b"HTTP/1.1 200") {
            break String::from_utf8_lossy(&reply[..length]).into_owned();
        }
    };
    assert_says(refusal, "Too many open files");
    assert_eq!(origin.ask("count(//item)").await, ["3"]);
    drop(open);
    eventually(async || {
        origin
            .http(Method::GET, "/healthz")
            .send()
            .await
            .is_ok_and(|reply| reply.status() == 200)
    })
    .await;
}
