//! Running a server: its signals, log and metrics.

use std::process::Stdio;

use minview_loadgen::Fate;
use reqwest::Method;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::support::*;

#[cfg(unix)]
#[tokio::test]
async fn sigterm_ends_the_streams_and_lets_requests_finish() {
    let mut pair = Pair::in_http1(SHOP, &[], &[]).await;
    let mut stream = pair
        .proxy
        .http(Method::GET, "/v1/docs/doc/watch?q=1")
        .send()
        .await
        .unwrap();
    pair.link.intercept(|_, request, _| {
        if request.contains("/extract") {
            Fate::Hold
        } else {
            Fate::Pass
        }
    });
    let stop = async {
        eventually(async || pair.proxy.metric("requests_in_flight").await == 1.0).await;
        pair.proxy.terminate().await;
        while stream.chunk().await.unwrap().is_some() {}
        pair.link.heal();
    };
    assert_eq!(
        tokio::join!(pair.proxy.ask("//staff"), stop).0,
        ["<staff/>"]
    );
    assert!(
        soon(pair.proxy.process.child.wait())
            .await
            .unwrap()
            .success()
    );
}

#[tokio::test]
async fn a_request_id_crosses_to_the_origins_log() {
    let data = tempfile::tempdir().unwrap();
    let mut origin =
        Server::start(origin_command(data.path(), &["--log", "debug"]).stderr(Stdio::piped()))
            .await;
    origin.put(SHOP).await;
    let proxy = Server::proxy(origin.url(), &[]).await;
    let response = proxy
        .http(Method::GET, "/v1/docs/doc/query?q=//name")
        .header("x-request-id", "trace-7")
        .send()
        .await
        .unwrap();
    assert_eq!(response.headers()["x-request-id"], "trace-7");
    let mut lines = BufReader::new(origin.process.child.stderr.take().unwrap()).lines();
    loop {
        let line: Value =
            serde_json::from_str(&soon(lines.next_line()).await.unwrap().unwrap()).unwrap();
        if line["path"] == "/v1/docs/doc/extract" {
            return assert_eq!(line["request_id"], "trace-7");
        }
    }
}

#[tokio::test]
async fn the_metrics_count_the_bytes_of_both_links() {
    let pair = Pair::new(&format!("<r><a>{}</a></r>", "x".repeat(100_000))).await;
    pair.proxy
        .client
        .query(DOC, &set(["//a", "/r"]))
        .await
        .unwrap();
    let counted = pair.proxy.metric("origin_link_").await;
    let metered = pair.link.bytes() as f64;
    assert!((counted - metered).abs() < 600.0, "{counted} for {metered}");

    // Bytes are counted once written, so only a later request on the same connection is sure to see them.
    let proxy = Server::proxy(pair.origin.url(), &[]).await;
    let requests = "GET /v1/docs/doc/query?q=//a HTTP/1.1\r\nHost: localhost\r\n\r\n\
        GET /metrics HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n";
    let mut socket = TcpStream::connect(proxy.process.address()).await.unwrap();
    socket.write_all(requests.as_bytes()).await.unwrap();
    let mut replies = String::new();
    socket.read_to_string(&mut replies).await.unwrap();
    let counted = sum_of_series(&replies, "client_link_bytes");
    assert!((100_000.0..102_000.0).contains(&counted), "{counted}");
}

#[tokio::test]
async fn every_sample_has_the_name_of_its_type_line() {
    let pair = Pair::new(SHOP).await;
    pair.proxy.ask("//name").await;
    let text = pair
        .proxy
        .http(Method::GET, "/metrics")
        .send()
        .await
        .unwrap()
        .text()
        .await
        .unwrap();
    let mut family = "";
    for line in text.lines().filter(|line| !line.starts_with("# HELP")) {
        match line.strip_prefix("# TYPE ") {
            Some(rest) => family = rest.split(' ').next().unwrap(),
            None => assert_eq!(line.split([' ', '{']).next(), Some(family)),
        }
    }
    assert_says(&text, "# TYPE minview_cache_outcomes_total counter");
}

#[tokio::test]
async fn a_proxy_that_its_origin_refuses_is_not_ready() {
    let pair = Pair::new(SHOP).await;
    pair.proxy.client.ready().await.unwrap();
    let guarded = Server::proxy(pair.origin.url(), &["--read-token", "t"]).await;
    assert_says(
        Server::proxy(guarded.url(), &[])
            .await
            .client
            .ready()
            .await
            .unwrap_err(),
        "--origin-token",
    );
}

#[tokio::test]
async fn a_wrong_flag_is_refused_with_its_cause() {
    for (flags, words) in [
        (
            &["--origin", "ftp://me:secret@127.0.0.1"][..],
            "--origin must have the form",
        ),
        (
            &["--origin", "http://{doc}.localhost/?query={xpath}"],
            "after the host",
        ),
        (&["--ttl", "soon"], "--ttl"),
        (&["--assume-dtd", "doc=/no/such.dtd"], "/no/such.dtd"),
        (&["--listen", "7401"], "a host and a port"),
    ] {
        let ended = soon(run(minview(&["proxy"]).args(flags), "")).await;
        assert!(
            ended.code == 2 && !ended.err.contains("secret"),
            "{ended:?}"
        );
        assert_says(ended.err, words);
    }
}

#[tokio::test]
async fn a_reply_that_fails_halfway_breaks_off_and_is_logged() {
    let data = tempfile::tempdir().unwrap();
    let mut command = origin_command(data.path(), &["--max-reply-size", "1MB"]);
    let mut origin = Server::start(command.stderr(Stdio::piped())).await;
    // Each node repeats the declaration, so the reply is far longer than its text.
    let uri = "u".repeat(100);
    origin
        .put(&format!(
            "<r xmlns:p='{uri}'>{}</r>",
            "<abcdef/>".repeat(100_000)
        ))
        .await;
    let request = origin.http(Method::GET, "/v1/docs/doc/query?q=/r/*");
    let response = request.send().await.unwrap();
    assert_eq!(response.status(), 200);
    assert!(response.bytes().await.is_err());
    let mut lines = BufReader::new(origin.process.child.stderr.take().unwrap()).lines();
    while !soon(lines.next_line())
        .await
        .unwrap()
        .unwrap()
        .contains("a reply is cut short")
    {}
}
