//! Following a URL, by conditional GET.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use minview_link::Limits;
use minview_protocol::client::{Http, Options, Reply, Request, Upload, Url};
use minview_protocol::{DocumentName, Problem, Result};
use tokio::time::Instant;

use super::source::Following;
use super::version::{Latest, Target, commit};
use crate::documents::Documents;

const MAX_REDIRECTS: usize = 5;
const MAX_SILENCE: Duration = Duration::from_secs(30);
const MAX_DOWNLOAD_TIME: Duration = Duration::from_secs(3600);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(24 * 3600);
/// After failures in a row, the time between checks doubles up to this many times.
const MAX_DOUBLINGS: u32 = 4;
const USER_AGENT: &str = concat!("minview/", env!("CARGO_PKG_VERSION"));

pub(super) struct FollowedUrl {
    url: Url,
    http: Http,
    options: Options,
    /// The operator's headers. They go only to the URL's own scheme, host and port.
    secrets: HeaderMap,
    /// `If-None-Match` and `If-Modified-Since`, as far as they can be trusted.
    conditions: HeaderMap,
    latest: Latest,
    failures: u32,
    /// What the server said with `Retry-After`, and until when it is left alone.
    paused: Option<(Problem, Instant)>,
}

impl FollowedUrl {
    pub(super) fn new(
        name: &DocumentName,
        url: Url,
        following: &Following,
        limits: &Limits,
    ) -> Result<Self> {
        let mut secrets = HeaderMap::new();
        for (spelled, value) in &following.headers {
            let (document, header) = spelled.rsplit_once('/').unwrap_or((name.as_str(), spelled));
            // What is no name may be a secret in the wrong place, so no message shows it.
            let pair = HeaderName::try_from(header)
                .ok()
                .zip(HeaderValue::try_from(value).ok());
            let (header, mut value) = pair
                .ok_or_else(|| Problem::malformed("a --follow-header has the form NAME=VALUE"))?;
            value.set_sensitive(true);
            secrets.extend((document == name.as_str()).then_some((header, value)));
        }
        let options = Options {
            ca: following.ca.clone(),
            timeout: MAX_SILENCE,
            max_reply_size: limits.max_document_size,
            peer: "its server".into(),
            ..Options::default()
        };
        Ok(Self {
            http: Http::new(&url, options.clone())?,
            url,
            options,
            secrets,
            conditions: HeaderMap::new(),
            latest: Latest::default(),
            failures: 0,
            paused: None,
        })
    }

    /// The time until the next check.
    pub(super) fn delay(&self, poll: Duration) -> Duration {
        match &self.paused {
            Some((_, until)) => until.saturating_duration_since(Instant::now()).max(poll),
            None => poll * (1 << self.failures.saturating_sub(1).min(MAX_DOUBLINGS)),
        }
    }

    pub(super) async fn check(
        &mut self,
        documents: &Arc<Documents>,
        name: &DocumentName,
    ) -> Result<()> {
        self.paused.take_if(|(_, until)| *until <= Instant::now());
        if let Some((problem, _)) = &self.paused {
            return Err(problem.clone());
        }
        let known = self.latest.outcome();
        if known.is_none() {
            self.conditions.clear();
        }
        self.failures += 1;
        let too_slow = |_| Problem::timeout("its download took over an hour");
        let reply = tokio::time::timeout(MAX_DOWNLOAD_TIME, self.get())
            .await
            .map_err(too_slow)??;
        match (reply.status, known) {
            (StatusCode::OK, _) => {}
            (StatusCode::NOT_MODIFIED, Some(known)) if !self.conditions.is_empty() => {
                self.failures = 0;
                return known;
            }
            (status, _) => {
                let problem = Problem::upstream(format!("its server answered {status}"));
                self.paused = retry_after(&reply.headers)
                    .map(|pause| (problem.clone(), Instant::now() + pause));
                return Err(problem);
            }
        }
        self.failures = 0;
        self.conditions = conditions(&reply.headers);
        let upload = Upload {
            charset: reply.charset(),
            bytes: reply.body,
        };
        let mut latest = std::mem::take(&mut self.latest);
        let (documents, name, url) = (documents.clone(), name.clone(), self.url.clone());
        let outcome;
        (self.latest, outcome) = minview_protocol::blocking(move || {
            let target = Target {
                documents: &documents,
                name: &name,
                file_name: url.path(),
            };
            let outcome = match latest.offer(target, &upload) {
                Ok(Some(offer)) => commit(vec![(&mut latest, offer)]).into_iter().collect(),
                other => other.map(drop),
            };
            Ok((latest, outcome))
        })
        .await?;
        outcome
    }

    async fn get(&self) -> Result<Reply> {
        let mut url = self.url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let mut headers = self.conditions.clone();
            headers.insert(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));
            let http = if url.origin() == self.url.origin() {
                headers.extend(self.secrets.clone());
                self.http.clone()
            } else {
                Http::new(&url, self.options.clone())?
            };
            let reply = http
                .send_once(Request::get(url.clone()).with_headers(headers))
                .await
                .map_err(named_limit)?;
            if !reply.status.is_redirection() || reply.status == StatusCode::NOT_MODIFIED {
                return Ok(reply);
            }
            let next =
                text(&reply.headers, header::LOCATION).and_then(|location| url.join(location).ok());
            let is_as_safe = |next: &Url| next.scheme() == "https" || next.scheme() == url.scheme();
            url = next.filter(is_as_safe).ok_or_else(|| {
                Problem::upstream("it redirects to no URL, or to a less secure one")
            })?;
        }
        Err(Problem::upstream(format!(
            "it redirects more than {MAX_REDIRECTS} times"
        )))
    }
}

/// The client knows its limit by the flag of a proxy.
fn named_limit(problem: Problem) -> Problem {
    match problem.limit {
        Some(_) => Problem::upstream("it is too large").of_limit("max-document-size"),
        None => problem,
    }
}

/// nginx and eXist-db give a file that is written again within the second the same date, and nginx
/// the same tag. So validators count only if their second was well over when they were sent.
fn conditions(headers: &HeaderMap) -> HeaderMap {
    let sent = date(headers, header::DATE).unwrap_or_else(SystemTime::now);
    if date(headers, header::LAST_MODIFIED)
        .is_some_and(|modified| sent < modified + Duration::from_secs(2))
    {
        return HeaderMap::new();
    }
    let pairs = [
        (header::ETAG, header::IF_NONE_MATCH),
        (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE),
    ];
    pairs
        .into_iter()
        .filter_map(|(validator, condition)| Some((condition, headers.get(validator)?.clone())))
        .collect()
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let seconds = text(headers, header::RETRY_AFTER)?
        .parse()
        .ok()
        .map(Duration::from_secs);
    let now = date(headers, header::DATE).unwrap_or_else(SystemTime::now);
    let pause = seconds.or_else(|| date(headers, header::RETRY_AFTER)?.duration_since(now).ok())?;
    Some(pause.min(MAX_RETRY_AFTER))
}

fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(text(headers, name)?).ok()
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}
