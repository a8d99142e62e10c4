//! Followed URLs.

use std::io::Write;
use std::sync::{Arc, Mutex};

use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;
use reqwest::StatusCode;
use tokio::net::TcpListener;

use super::{Following, counter};
use crate::support::*;

/// A web server that gives one reply to all, and keeps the headers of each request.
#[derive(Clone, Default)]
struct Site {
    url: String,
    reply: Arc<Mutex<(StatusCode, HeaderMap, Vec<u8>)>>,
    requests: Arc<Mutex<Vec<HeaderMap>>>,
}

impl Site {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/c.xml", listener.local_addr().unwrap());
        let site = Self {
            url,
            ..Self::default()
        };
        let served = site.clone();
        let routes = axum::Router::new().fallback(async move |headers| served.answer(headers));
        tokio::spawn(async { axum::serve(listener, routes).await });
        site
    }

    fn answer(&self, request: HeaderMap) -> Response {
        let (status, headers, body) = self.reply.lock().unwrap().clone();
        let tag = request.get("if-none-match");
        let is_known = tag.is_some() && tag == headers.get("etag");
        self.requests.lock().unwrap().push(request);
        if is_known {
            return StatusCode::NOT_MODIFIED.into_response();
        }
        (status, headers, body).into_response()
    }

    fn serve(&self, status: u16, headers: &[(&'static str, &str)], body: impl Into<Vec<u8>>) {
        let pair = |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
        let headers = headers.iter().map(pair).collect();
        *self.reply.lock().unwrap() = (status.try_into().unwrap(), headers, body.into());
    }

    fn last_header(&self, name: &str) -> Option<String> {
        let requests = self.requests.lock().unwrap();
        Some(requests.last()?.get(name)?.to_str().unwrap().into())
    }

    fn request_count(&self) -> usize {
        self.requests.lock().unwrap().len()
    }
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn a_validator_is_trusted_only_once_its_second_is_over() {
    let site = Site::start().await;
    let sent_at = |date| {
        let modified = ("last-modified", "Mon, 01 Jun 2026 10:00:00 GMT");
        [("etag", "\"same\""), modified, ("date", date)]
    };
    site.serve(200, &sent_at("Mon, 01 Jun 2026 10:00:00 GMT"), counter(1));
    let following = Following::new(&site.url, &[]).await;
    site.serve(200, &sent_at("Mon, 01 Jun 2026 10:00:05 GMT"), counter(2));
    assert_eq!(following.read(DOC, true).await, Ok(2));
    assert_eq!(following.read(DOC, true).await, Ok(2));
    assert_eq!(site.last_header("if-none-match").unwrap(), "\"same\"");

    let before = site.request_count();
    join_all((0..40).map(|_| following.origin.client.head(DOC, true))).await;
    assert!(site.request_count() - before < 40, "no check was shared");
}

#[tokio::test]
async fn a_redirect_is_followed_without_the_secret_and_not_for_ever() {
    let first = Site::start().await;
    let second = Site::start().await;
    first.serve(302, &[("location", &second.url)], "");
    second.serve(200, &[], counter(1));
    let source = format!("{}?key=hidden", first.url);
    let following = Following::new(&source, &["--follow-header", "X-Key=hidden"]).await;
    assert_eq!(following.read(DOC, true).await, Ok(1));
    assert_eq!(first.last_header("x-key").unwrap(), "hidden");
    assert_eq!(second.last_header("x-key"), None);

    second.serve(302, &[("location", &first.url)], "");
    assert_eq!(following.read(DOC, true).await, Err(502));
    let status = following.origin.client.full_status().await.unwrap();
    let status = serde_json::to_string(&status).unwrap();
    assert_says(&status, "redirects more than");
    assert!(!status.contains("hidden"));
}

#[tokio::test]
async fn a_server_that_says_retry_after_is_left_alone() {
    let site = Site::start().await;
    site.serve(200, &[], counter(1));
    let following = Following::new(&site.url, &[]).await;
    site.serve(429, &[("retry-after", "3600")], "");
    assert_eq!(following.read(DOC, true).await, Err(502));
    let requests = site.request_count();
    assert_eq!(following.read(DOC, true).await, Err(502));
    assert_eq!(site.request_count(), requests);
    assert_eq!(following.read(DOC, false).await, Ok(1));
}

#[tokio::test]
async fn compressed_sources_are_read_within_the_limit() {
    let site = Site::start().await;
    site.serve(200, &[], gzip(&counter(1)));
    let following = Following::new(&site.url, &["--max-document-size", "10kB"]).await;
    assert_eq!(following.read(DOC, true).await, Ok(1));
    let coded = [("content-encoding", "gzip")];
    site.serve(200, &coded, gzip(&counter(2)));
    assert_eq!(following.read(DOC, true).await, Ok(2));
    for headers in [&coded[..], &[]] {
        site.serve(200, headers, gzip(&(counter(3) + &" ".repeat(20_000))));
        assert_eq!(following.read(DOC, true).await, Err(502));
        assert_says(following.fault().await, "max-document-size");
    }
}
