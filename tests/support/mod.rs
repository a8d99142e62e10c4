//! The real binary as servers on free ports, and short ways to talk to them.
#![allow(dead_code, unused_imports, reason = "each test program uses a part")]

pub(crate) mod basex;
mod commands;
mod many;
mod subscriber;

use std::path::Path;
use std::time::{Duration, Instant};

pub(crate) use commands::*;
pub(crate) use many::*;
use minview_loadgen::{Process, Relay};
use minview_protocol::client::Options;
use minview_protocol::wire::{QueryRequest, UpdateReply, UpdateRequest};
use minview_protocol::{Client, Problem};
use minview_testkit::NAMESPACES;
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};
pub(crate) use subscriber::Subscriber;
use tempfile::TempDir;
use tokio::process::Command;

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_minview");
/// The name of the document, in a test that has just one.
pub(crate) const DOC: &str = "doc";
pub(crate) const SHOP: &str = r#"<shop><aisle id="n"><item price="5"><name>nail</name></item><item price="20"><name>saw</name></item></aisle><aisle id="s"><item price="50"><name>drill</name></item></aisle><staff/></shop>"#;
/// Only a test that fails waits this long.
const PATIENCE: Duration = Duration::from_secs(90);

pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) client: Client,
}

/// An origin that has [`DOC`], and a proxy. The link between them goes through a relay.
pub(crate) struct Pair {
    pub(crate) origin: Server,
    pub(crate) link: Relay,
    pub(crate) proxy: Server,
    pub(crate) data: TempDir,
}

pub(crate) fn minview(args: &[&str]) -> Command {
    Process::command(Path::new(PROGRAM), args)
}

pub(crate) fn origin_command(data: &Path, flags: &[&str]) -> Command {
    minview(&[&["origin", "--data", data.to_str().unwrap()], flags].concat())
}

impl Server {
    pub(crate) async fn start(command: &mut Command) -> Self {
        let process = soon(Process::start(command)).await.unwrap();
        Self {
            client: Client::new(&process.url, Options::default()).unwrap(),
            process,
        }
    }

    pub(crate) async fn origin(data: &Path, flags: &[&str]) -> Self {
        Self::start(&mut origin_command(data, flags)).await
    }

    /// Its link is not compressed, unless `flags` say so.
    pub(crate) async fn proxy(origin: &str, flags: &[&str]) -> Self {
        Self::start(
            minview(&[&["proxy", "--origin", origin], flags].concat())
                .env("MINVIEW_ORIGIN_COMPRESSION", "off"),
        )
        .await
    }

    pub(crate) fn url(&self) -> &str {
        &self.process.url
    }

    pub(crate) fn http(&self, method: Method, path: &str) -> RequestBuilder {
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .timeout(PATIENCE)
            .build()
            .unwrap();
        client.request(method, format!("{}{path}", self.url()))
    }

    /// The status and the JSON of a POST to one of [`DOC`]'s routes.
    pub(crate) async fn post(&self, route: &str, body: Value) -> (u16, Value) {
        status_and_json(
            self.http(Method::POST, &format!("/v1/docs/{DOC}/{route}"))
                .body(body.to_string()),
        )
        .await
    }

    pub(crate) async fn put(&self, xml: &str) -> u64 {
        self.client.put(DOC, xml.to_owned()).await.unwrap().version
    }

    pub(crate) async fn ask(&self, query: &str) -> Vec<String> {
        self.ask_with_status(query).await.0
    }

    /// The answer, and `Cache-Status`.
    pub(crate) async fn ask_with_status(&self, query: &str) -> (Vec<String>, String) {
        let (reply, status) = self
            .client
            .query_with_status(DOC, &set([query]))
            .await
            .unwrap();
        (reply.results[0].to_strings(), status)
    }

    pub(crate) async fn ask_at(&self, version: u64, query: &str) -> Vec<String> {
        let request = QueryRequest {
            min_version: Some(version),
            ..set([query])
        };
        self.client.query(DOC, &request).await.unwrap().results[0].to_strings()
    }

    pub(crate) async fn refusal(&self, query: &str) -> Problem {
        self.client.query(DOC, &set([query])).await.unwrap_err()
    }

    /// `ops` is one operation or a list.
    pub(crate) async fn try_update(&self, ops: Value) -> Result<UpdateReply, Problem> {
        self.client.update(DOC, &update(ops), None).await
    }

    /// Gives the new version.
    pub(crate) async fn update(&self, ops: Value) -> u64 {
        self.try_update(ops).await.unwrap().version
    }

    /// The sum of the series whose names and labels start so.
    pub(crate) async fn metric(&self, start: &str) -> f64 {
        let text = self
            .http(Method::GET, "/metrics")
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap();
        sum_of_series(&text, start)
    }

    pub(crate) async fn origin_requests(&self) -> f64 {
        self.metric("origin_requests_total").await
    }

    pub(crate) async fn kill(&mut self) {
        self.process.child.kill().await.unwrap();
    }

    pub(crate) async fn terminate(&self) {
        signal(self.process.child.id().unwrap(), "TERM").await;
    }
}

impl Pair {
    pub(crate) async fn new(xml: &str) -> Self {
        Self::with(xml, &[], &[]).await
    }

    /// One whose link shows the line of each request, so that a rule for the relay can pick by it.
    pub(crate) async fn in_http1(xml: &str, origin_flags: &[&str], proxy_flags: &[&str]) -> Self {
        Self::with(
            xml,
            origin_flags,
            &[proxy_flags, &["--origin-http2", "off"]].concat(),
        )
        .await
    }

    pub(crate) async fn with(xml: &str, origin_flags: &[&str], proxy_flags: &[&str]) -> Self {
        let data = tempfile::tempdir().unwrap();
        let origin = Server::origin(data.path(), origin_flags).await;
        origin.put(xml).await;
        let link = Relay::start(origin.process.address()).await.unwrap();
        Self {
            proxy: Server::proxy(&link.url(), proxy_flags).await,
            origin,
            link,
            data,
        }
    }

    pub(crate) fn both(&self) -> [&Server; 2] {
        [&self.origin, &self.proxy]
    }

    /// Starts the origin again, after it has ended.
    pub(crate) async fn revive(&mut self, flags: &[&str]) {
        self.origin = Server::origin(self.data.path(), flags).await;
        self.link.retarget(self.origin.process.address());
    }
}

/// With the prefixes that random queries use.
pub(crate) fn set(queries: impl IntoIterator<Item = impl Into<String>>) -> QueryRequest {
    QueryRequest {
        namespaces: NAMESPACES
            .map(|(prefix, uri)| (prefix.into(), uri.into()))
            .into(),
        ..QueryRequest::new(queries)
    }
}

pub(crate) fn update(ops: Value) -> UpdateRequest {
    let ops = serde_json::from_value(if ops.is_array() { ops } else { json!([ops]) }).unwrap();
    UpdateRequest {
        ops,
        namespaces: set([""]).namespaces,
        ..UpdateRequest::default()
    }
}

pub(crate) fn insert(target: &str, xml: &str) -> Value {
    json!({"op": "insert", "target": target, "xml": xml})
}

pub(crate) fn set_value(target: &str, value: impl ToString) -> Value {
    json!({"op": "set", "target": target, "value": value.to_string()})
}

pub(crate) async fn status_and_json(request: RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    (
        response.status().as_u16(),
        serde_json::from_slice(&response.bytes().await.unwrap()).unwrap(),
    )
}

/// Fails the test rather than let it hang.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future)
        .await
        .expect("it never came")
}

/// Asks again and again until `holds`.
pub(crate) async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < PATIENCE, "it never came to hold");
        tokio::task::yield_now().await;
    }
}

/// The sum of the metrics in `text` whose names begin with `minview_` and `start`.
pub(crate) fn sum_of_series(text: &str, start: &str) -> f64 {
    let series: Vec<&str> = text
        .lines()
        .filter(|line| line.starts_with(&format!("minview_{start}")))
        .collect();
    assert!(!series.is_empty(), "no {start} in {text}");
    series
        .iter()
        .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
        .sum()
}

#[track_caller]
pub(crate) fn assert_says(text: impl std::fmt::Display, words: &str) {
    assert!(
        text.to_string().contains(words),
        "`{words}` is not in: {text}"
    );
}
