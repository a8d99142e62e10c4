//! Requests to any HTTP server: credentials, compression, limits, retries and the count of bytes.

use std::borrow::Cow;
use std::io;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use bytesize::ByteSize;
use futures_util::future::OptionFuture;
use http::{HeaderMap, HeaderValue, header};
use reqwest::Url;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::pool::{Carrier, Pool, root_cause};
use super::token::Token;
use super::{Backoff, Reply, Request, Traffic};
use crate::coding::{Coding, Decompressor, WORTH_COMPRESSING, checksum};
use crate::headers::{CHECKSUM, REQUEST_ID};
use crate::{Caller, Problem, ProblemKind, Result, blocking};

const TRIES: usize = 3;
/// About what frames and coded headers add to a message in HTTP/2, which the library does not tell.
const HTTP2_HEAD: usize = 50;
/// An upload may take a second longer for each of these.
const SLOWEST_UPLOAD: usize = 16 << 10;
/// A larger body is sent in parts of this size, to tell of its progress.
const PART: usize = 256 << 10;

/// How to reach a server.
#[derive(Clone, Debug)]
pub struct Options {
    /// A bearer token.
    pub token: Option<String>,
    /// Certificates in PEM to trust, in place of the system's.
    pub ca: Option<Vec<u8>>,
    /// Whether bodies may be compressed.
    pub compression: bool,
    /// The longest silence.
    pub timeout: Duration,
    /// The largest reply, once decompressed.
    pub max_reply_size: ByteSize,
    /// What messages call the server.
    pub peer: Cow<'static, str>,
    /// Counts the bytes of headers and bodies as they are sent.
    pub traffic: Traffic,
}

impl Default for Options {
    fn default() -> Self {
        let timeout = Duration::from_secs(120);
        let max_reply_size = ByteSize::gib(4);
        Self {
            token: None,
            ca: None,
            compression: true,
            timeout,
            max_reply_size,
            peer: "the server".into(),
            traffic: Traffic::default(),
        }
    }
}

/// A reply whose body is still arriving.
pub(crate) struct Arriving {
    pub(crate) response: reqwest::Response,
    decompressor: Decompressor,
    http: Http,
    /// Set if it is better to ask again than to wait on a connection that may be dead.
    pool: Option<Arc<Pool>>,
}

/// A pool of connections. Redirects are never followed.
#[derive(Clone, Debug)]
pub struct Http {
    pool: Arc<RwLock<Arc<Pool>>>,
    carrier: Option<Arc<dyn Carrier>>,
    /// A permit for each request that may be in flight, event streams aside.
    turns: Option<Arc<Semaphore>>,
    #[doc(hidden)]
    pub options: Arc<Options>,
    /// Sent with every request. They are marked as sensitive, so `Debug` does not show them.
    headers: Arc<HeaderMap>,
    token: Token,
}

impl Http {
    /// For the server at `url`.
    pub fn new(url: &Url, options: Options) -> Result<Self> {
        let pool = Pool::new(url.clone(), &options, false)?;
        Ok(Self {
            pool: Arc::new(RwLock::new(pool.into())),
            carrier: None,
            turns: None,
            options: options.into(),
            headers: Arc::default(),
            token: Token::default(),
        })
    }

    /// One that uses HTTP/2 if a request for `health` shows that it can.
    pub(super) fn with_http2(self, health: Url) -> Result<Self> {
        let pool = Pool::new(health, &self.options, true)?;
        Ok(Self {
            pool: Arc::new(RwLock::new(pool.into())),
            ..self
        })
    }

    /// One that opens no socket, and gives its requests to `carrier`.
    pub(super) fn with_carrier(self, carrier: Arc<dyn Carrier>) -> Self {
        Self {
            carrier: Some(carrier),
            ..self
        }
    }

    /// One that has at most `limit` requests in flight, event streams aside. Others wait.
    #[doc(hidden)]
    pub fn with_concurrency(self, limit: usize) -> Self {
        Self {
            turns: Some(Semaphore::new(limit.min(Semaphore::MAX_PERMITS)).into()),
            ..self
        }
    }

    /// Waits until one more request may be in flight. It counts as one while the result lives.
    #[doc(hidden)]
    pub async fn turn(&self) -> Option<SemaphorePermit<'_>> {
        self.turns.as_ref()?.acquire().await.ok()
    }

    /// Makes later requests use new connections. A small request that is safe to repeat is sent
    /// again once it has waited in vain for `patience` on an old one.
    #[doc(hidden)]
    pub fn replace_connections(&self, patience: Duration) -> Result<()> {
        let new = self.pool().replaced(&self.options, patience)?;
        *self.pool.write().unwrap_or_else(PoisonError::into_inner) = new;
        Ok(())
    }

    fn pool(&self) -> Arc<Pool> {
        let pool = self.pool.read();
        pool.unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The same pool, which sends `token` once that is set.
    #[doc(hidden)]
    pub fn with_token(self, token: Token) -> Self {
        Self { token, ..self }
    }

    /// The same pool, where every request has `headers` too.
    #[doc(hidden)]
    pub fn with_headers(self, mut headers: HeaderMap) -> Self {
        headers
            .values_mut()
            .for_each(|value| value.set_sensitive(true));
        Self {
            headers: headers.into(),
            ..self
        }
    }

    /// Sends a request and reads its reply, of any status. It tries again after a failure where
    /// that is safe.
    pub async fn send(&self, request: Request) -> Result<Reply> {
        let request = self.pack(request).await?;
        let mut backoff = Backoff::default();
        for _ in 1..TRIES {
            match self.try_send(&request).await {
                Err((problem, was_sent))
                    if problem.kind() == ProblemKind::Upstream
                        && problem.limit.is_none()
                        && (request.may_repeat || !was_sent) => {}
                Ok(reply)
                    if matches!(reply.status.as_u16(), 429 | 503)
                        && (request.may_repeat || request.is_native) => {}
                outcome => return outcome.map_err(|(problem, _)| problem),
            }
            tokio::time::sleep(backoff.next_delay()).await;
        }
        self.try_send(&request)
            .await
            .map_err(|(problem, _)| problem)
    }

    /// Sends a request once, and reads its reply.
    #[doc(hidden)]
    pub async fn send_once(&self, request: Request) -> Result<Reply> {
        let _turn = self.turn().await;
        self.open(request).await?.rest().await
    }

    /// Sends a request once, and gives its reply as it arrives.
    pub(crate) async fn open(&self, request: Request) -> Result<Arriving> {
        self.start(&self.pack(request).await?)
            .await
            .map_err(|(problem, _)| problem)
    }

    /// The error that the server has done `what`.
    #[doc(hidden)]
    pub fn fault(&self, what: impl std::fmt::Display) -> Problem {
        Problem::upstream(format!("{} {what}", self.options.peer))
    }

    async fn pack(&self, mut request: Request) -> Result<Request> {
        let caller = Caller::current();
        let headers = &mut request.headers;
        headers.extend(HeaderMap::clone(&self.headers));
        let own = self
            .token
            .get()
            .or(self.options.token.clone())
            .map(|token| HeaderValue::from_str(&format!("Bearer {token}")))
            .transpose();
        let own = own.map_err(|_| Problem::malformed("a token must be printable ASCII"))?;
        if let Some(mut credentials) = caller.unchecked.filter(|_| request.writes).unwrap_or(own) {
            credentials.set_sensitive(true);
            headers.insert(header::AUTHORIZATION, credentials);
        }
        headers.extend(caller.request_id.map(|id| (REQUEST_ID, id)));
        headers.extend(self.options.compression.then(|| {
            (
                header::ACCEPT_ENCODING,
                HeaderValue::from_static("zstd, gzip"),
            )
        }));
        if !request.is_native || request.body.is_empty() {
            return Ok(request);
        }
        let is_worth_it = self.options.compression && request.body.len() >= WORTH_COMPRESSING;
        let pack = move || {
            let coding = if is_worth_it {
                Coding::Zstd
            } else {
                Coding::Identity
            };
            let sum = checksum(&request.body);
            coding.mark(&mut request.headers);
            Request {
                body: coding.compress(request.body).map_err(Problem::internal)?,
                ..request
            }
            .with_header(CHECKSUM, &sum)
        };
        if is_worth_it {
            blocking(pack).await
        } else {
            pack()
        }
    }

    /// A failure says whether the server may have got the request.
    async fn try_send(&self, request: &Request) -> Result<Reply, (Problem, bool)> {
        let _turn = self.turn().await;
        let reply = self
            .start(request)
            .await?
            .rest()
            .await
            .map_err(|problem| (problem, true))?;
        let is_whole = match reply.headers.get(CHECKSUM) {
            Some(sent) => *sent == checksum(&reply.body),
            None => {
                !(request.is_native
                    && reply.status.is_success()
                    && reply.status != 204
                    && reply
                        .headers
                        .get(header::CONTENT_TYPE)
                        .is_none_or(|kind| kind != "application/json"))
            }
        };
        if is_whole {
            Ok(reply)
        } else {
            Err((self.fault("sent a reply that fails its checksum"), true))
        }
    }

    async fn start(&self, request: &Request) -> Result<Arriving, (Problem, bool)> {
        let pool = self.pool();
        // A large body may itself be what keeps the link busy.
        if !request.may_repeat || request.body.len() > PART {
            return self.start_on(&pool, request).await;
        }
        tokio::select! {
            biased;
            reply = self.start_on(&pool, request) => Ok(Arriving { pool: Some(pool.clone()), ..reply? }),
            () = pool.until_given_up() => Err((self.dead_connection(), true)),
        }
    }

    async fn start_on(&self, pool: &Pool, request: &Request) -> Result<Arriving, (Problem, bool)> {
        let Request {
            method,
            url,
            headers,
            body,
            progress,
            ..
        } = request.clone();
        let size = body.len();
        let http2 = match pool.http2.as_ref().filter(|_| !request.is_alone) {
            Some(http2) => http2.client(self.options.timeout).await,
            None => None,
        };
        let head = match http2 {
            Some(_) => HTTP2_HEAD + url.path().len(),
            None => header_size(&headers) + url.as_str().len() + 32,
        };
        let mut builder = http2
            .unwrap_or(&pool.http1)
            .request(method, url)
            .headers(headers);
        builder = match progress {
            Some(progress) => {
                let part = move |at: usize| {
                    progress(100 * size.min(at + PART) / size);
                    io::Result::Ok(body.slice(at..size.min(at + PART)))
                };
                let parts = futures_util::stream::iter((0..size).step_by(PART).map(part));
                builder
                    .header(header::CONTENT_LENGTH, size)
                    .body(reqwest::Body::wrap_stream(parts))
            }
            None => builder.body(body),
        };
        let patience = self.options.timeout + Duration::from_secs((size / SLOWEST_UPLOAD) as u64);
        let response = tokio::time::timeout(patience, self.exchange(pool, builder))
            .await
            .map_err(|_| (self.silence(patience), true))??;
        self.options.traffic.requests.inc();
        let reply_head = http2.map_or_else(|| header_size(response.headers()) + 20, |_| HTTP2_HEAD);
        self.options.traffic.count(head + size, reply_head);
        let decompressor = Coding::used(response.headers()).and_then(|coding| {
            Decompressor::new(coding, self.options.max_reply_size.as_u64()).ok()
        });
        let decompressor =
            decompressor.ok_or_else(|| (self.fault("used an unknown content coding"), true))?;
        Ok(Arriving {
            response,
            decompressor,
            http: self.clone(),
            pool: None,
        })
    }

    async fn exchange(
        &self,
        pool: &Pool,
        builder: reqwest::RequestBuilder,
    ) -> Result<reqwest::Response, (Problem, bool)> {
        let failure = |error: reqwest::Error| {
            pool.http2.iter().for_each(|http2| http2.forget());
            let (was_sent, what) = if error.is_connect() {
                (false, "cannot be reached")
            } else {
                (true, "gave no whole reply")
            };
            let cause = root_cause(&error.without_url());
            (self.fault(format!("{what}: {cause}")), was_sent)
        };
        let Some(carrier) = &self.carrier else {
            return builder.send().await.map_err(failure);
        };
        let reply = carrier.carry(builder.build().map_err(failure)?, pool.number);
        reply.await.map_err(|error| (self.fault(error), true))
    }

    fn dead_connection(&self) -> Problem {
        self.fault("has gone silent on this connection")
    }

    fn silence(&self, time: Duration) -> Problem {
        Problem::timeout(format!(
            "{} sent nothing for {}",
            self.options.peer,
            humantime::format_duration(time)
        ))
    }

    /// The error for a reply that cannot be decompressed.
    #[doc(hidden)]
    pub fn unreadable(&self, error: io::Error) -> Problem {
        if error.kind() == io::ErrorKind::FileTooLarge {
            return self
                .fault(format!("sent more than {}", self.options.max_reply_size))
                .of_limit("max-origin-reply-size");
        }
        self.fault(format!("sent a garbled reply: {error}"))
    }
}

impl Arriving {
    /// Waits for more of the body, and gives all that has not been taken out. `None` is its end.
    pub(crate) async fn more(&mut self, patience: Duration) -> Result<Option<&mut Vec<u8>>> {
        let http = &self.http;
        let given_up = OptionFuture::from(self.pool.as_deref().map(Pool::until_given_up));
        let part = tokio::select! {
            biased;
            part = self.response.chunk() => part,
            Some(()) = given_up => return Err(http.dead_connection()),
            () = tokio::time::sleep(patience) => return Err(http.silence(patience)),
        };
        let Some(part) = part.map_err(|error| {
            http.fault(format!(
                "cut its reply short: {}",
                root_cause(&error.without_url())
            ))
        })?
        else {
            return Ok(None);
        };
        let unreadable = |error| http.unreadable(error);
        let before = self.decompressor.push(&[]).map_err(unreadable)?.len();
        let body = self.decompressor.push(&part).map_err(unreadable)?;
        http.options.traffic.count_received(super::LinkBytes {
            on_link: part.len() as u64,
            uncompressed: (body.len() - before) as u64,
        });
        Ok(Some(body))
    }

    pub(crate) async fn rest(mut self) -> Result<Reply> {
        while self.more(self.http.options.timeout).await?.is_some() {}
        let body = self
            .decompressor
            .finish()
            .map_err(|error| self.http.unreadable(error))?;
        Ok(Reply {
            status: self.response.status(),
            headers: std::mem::take(self.response.headers_mut()),
            body,
        })
    }
}

fn header_size(headers: &HeaderMap) -> usize {
    headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len() + 4)
        .sum()
}
