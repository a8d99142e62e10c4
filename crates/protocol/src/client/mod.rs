//! A client for an origin or a proxy.

mod backoff;
mod dtd;
mod events;
mod frames;
mod http2;
mod link;
mod many;
mod message;
mod past;
mod pool;
mod table;
mod token;
mod traffic;
mod transport;

use std::sync::Arc;
use std::time::Duration;

pub use backoff::Backoff;
use bytes::Bytes;
pub use events::{Changes, Watch, WatchEvent};
#[doc(hidden)]
pub use frames::{Frame, Frames};
use http::{HeaderMap, Method, StatusCode, header};
pub use many::{ManyEvent, ManyWatch};
pub use message::{Reply, Request, Upload};
#[doc(hidden)]
pub use pool::Carrier;
pub use reqwest::Url;
use serde::Serialize;
use serde::de::DeserializeOwned;
#[doc(hidden)]
pub use token::Token;
#[doc(hidden)]
pub use traffic::LinkBytes;
pub use traffic::{Counter, Traffic};
pub use transport::{Http, Options};

use crate::headers::{IDEMPOTENCY_KEY, LAST_EVENT_ID};
use crate::wire::{
    DocumentList, Explanation, FullStatus, Notice, NoticeBody, QueryReply, QueryRequest,
    SourceList, Status, UpdateBody, UpdateReply, UpdateRequest, Updated, Written,
};
use crate::{Conditions, DocumentName, Problem, Result, Stamp};

/// A client for an origin or a proxy. Its clones share their connections.
#[derive(Clone, Debug)]
pub struct Client {
    base: Url,
    http: Http,
    conditions: Conditions,
    /// For the query string of each request that has none.
    parameter: Option<&'static str>,
    /// Lists to add to the variables of each request.
    lists: Option<std::sync::Arc<table::Lists>>,
}

impl Client {
    /// For the server at `url`, such as `http://127.0.0.1:7401`.
    pub fn new(url: &str, options: Options) -> Result<Self> {
        let base = Url::parse(url)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https") && url.query().is_none());
        let base = base.ok_or_else(|| {
            Problem::malformed("a server's URL has the form http://host:port or https://host:port")
        })?;
        Ok(Self {
            http: Http::new(&base, options)?,
            base,
            conditions: Conditions::default(),
            parameter: None,
            lists: None,
        })
    }

    /// A client whose writes are made only if `conditions` hold, and otherwise fail with 412.
    pub fn only_if(&self, conditions: Conditions) -> Self {
        Self {
            conditions,
            ..self.clone()
        }
    }

    /// A client that sends `headers` with every request.
    #[doc(hidden)]
    pub fn with_headers(self, headers: HeaderMap) -> Self {
        Self {
            http: self.http.with_headers(headers),
            ..self
        }
    }

    /// A client that sends `token` once that is set.
    #[doc(hidden)]
    pub fn with_token(self, token: Token) -> Self {
        Self {
            http: self.http.with_token(token),
            ..self
        }
    }

    /// A client that uses HTTP/2 where the server has it.
    #[doc(hidden)]
    pub fn with_http2(self) -> Result<Self> {
        let health = self.request("healthz").url;
        Ok(Self {
            http: self.http.with_http2(health)?,
            ..self
        })
    }

    /// A client that opens no socket, and gives its requests to `carrier`.
    #[doc(hidden)]
    pub fn with_carrier(self, carrier: Arc<dyn Carrier>) -> Self {
        Self {
            http: self.http.with_carrier(carrier),
            ..self
        }
    }

    /// A client that has at most `limit` requests in flight, event streams aside.
    #[doc(hidden)]
    pub fn with_concurrency(self, limit: usize) -> Self {
        Self {
            http: self.http.with_concurrency(limit),
            ..self
        }
    }

    /// Its connections.
    #[doc(hidden)]
    pub fn http(&self) -> &Http {
        &self.http
    }

    /// All documents.
    pub async fn documents(&self) -> Result<DocumentList> {
        self.json(self.request("v1/docs")).await
    }

    /// What the server is, and what it has saved.
    pub async fn status(&self) -> Result<Status> {
        self.json(self.request("v1/status")).await
    }

    /// The status with all that this release adds to it.
    #[doc(hidden)]
    pub async fn full_status(&self) -> Result<FullStatus> {
        self.json(self.request("v1/status")).await
    }

    /// The sources that the origin follows, and which are bad.
    pub async fn sources(&self) -> Result<SourceList> {
        self.json(self.request("v1/sources")).await
    }

    /// Whether the server's status lists this feature.
    #[doc(hidden)]
    pub async fn has_feature(&self, feature: &str) -> Result<bool> {
        Ok(self
            .full_status()
            .await?
            .features
            .iter()
            .any(|own| own == feature))
    }

    /// A client whose queries give the string value of each node in place of its XML.
    pub async fn for_values(&self) -> Result<Self> {
        if !self.has_feature(FullStatus::VALUES).await? {
            return Err(Problem::impossible(
                "the server's release gives no string values; upgrade it",
            ));
        }
        Ok(Self {
            parameter: Some("values=true"),
            ..self.clone()
        })
    }

    /// Whether the server can serve.
    pub async fn ready(&self) -> Result<()> {
        self.send(self.request("readyz")).await.map(drop)
    }

    /// A whole document.
    pub async fn get(&self, document: &str) -> Result<(Stamp, Bytes)> {
        let reply = self.send(self.about(document, "")?).await?;
        Ok((self.stamp_of(&reply)?, reply.body))
    }

    /// The latest state of a document. With `fresh`, a proxy checks with its origin first.
    pub async fn head(&self, document: &str, fresh: bool) -> Result<Stamp> {
        Ok(self.head_by(document, fresh, "/query").await?.0)
    }

    /// The same by this form of the route. It gives the reply's headers too.
    #[doc(hidden)]
    pub async fn head_by(
        &self,
        document: &str,
        fresh: bool,
        route: &str,
    ) -> Result<(Stamp, HeaderMap)> {
        let request = QueryRequest {
            fresh,
            ..QueryRequest::default()
        };
        let reply = self.send(self.post(document, route, &request)?).await?;
        if cache_status(&reply).contains("stale") {
            return Err(self.http.fault("has lost its own origin"));
        }
        Ok((self.stamp_of(&reply)?, reply.headers))
    }

    /// Stores a document.
    pub async fn put(&self, document: &str, xml: impl Into<Bytes>) -> Result<Written> {
        Ok(self
            .upload(
                document,
                Upload {
                    bytes: xml.into(),
                    charset: None,
                },
                None,
            )
            .await?
            .0)
    }

    /// The same, and says whether it is new. `progress` is told how many percent have been sent.
    pub async fn upload(
        &self,
        document: &str,
        upload: Upload,
        progress: Option<Arc<dyn Fn(usize) + Send + Sync>>,
    ) -> Result<(Written, bool)> {
        let content_type = upload.charset.map_or("application/xml".into(), |charset| {
            format!("application/xml; charset={charset}")
        });
        let mut request = write(
            Method::PUT,
            self.about(document, "")?
                .with_body(&content_type, upload.bytes),
        );
        request.progress = progress;
        let reply = self.send(request).await?;
        Ok((self.parse(&reply)?, reply.status == StatusCode::CREATED))
    }

    /// Removes a document.
    pub async fn delete(&self, document: &str) -> Result<Written> {
        self.json(write(Method::DELETE, self.about(document, "")?))
            .await
    }

    /// Answers a query set.
    pub async fn query(&self, document: &str, request: &QueryRequest) -> Result<QueryReply> {
        self.json(self.post(document, "/query", request)?).await
    }

    /// The same, with the `Cache-Status` header.
    pub async fn query_with_status(
        &self,
        document: &str,
        request: &QueryRequest,
    ) -> Result<(QueryReply, String)> {
        let reply = self.send(self.post(document, "/query", request)?).await?;
        Ok((self.parse(&reply)?, cache_status(&reply).into()))
    }

    /// What the server would do for a [`QueryRequest`] or an [`UpdateRequest`].
    pub async fn explain(
        &self,
        document: &str,
        request: &(impl Serialize + Sync),
    ) -> Result<Explanation> {
        self.json(self.post(document, "/explain", request)?).await
    }

    /// Makes an update. It is sent with an idempotency `key`, or a new one, so that it is safe to
    /// repeat.
    pub async fn update(
        &self,
        document: &str,
        request: &UpdateRequest,
        key: Option<&str>,
    ) -> Result<UpdateReply> {
        Ok(self.send_update(document, request, key).await?.reply)
    }

    /// The same, with the fields that later releases have added.
    pub async fn update_with(
        &self,
        document: &str,
        body: &UpdateBody,
        key: Option<&str>,
    ) -> Result<Updated> {
        self.send_update(document, body, key).await
    }

    async fn send_update(
        &self,
        document: &str,
        request: &(impl Serialize + Sync),
        key: Option<&str>,
    ) -> Result<Updated> {
        let key = key.map_or_else(|| format!("{:x}", fastrand::u128(..)), str::to_owned);
        let mut request = write(Method::POST, self.post(document, "/update", request)?)
            .with_header(IDEMPOTENCY_KEY, &key)?;
        request.may_repeat = true;
        self.json(request).await
    }

    /// Announces a write that was made at a plain or BaseX origin directly.
    pub async fn notify(&self, document: &str, notice: &Notice) -> Result<Written> {
        self.json(write(Method::POST, self.post(document, "/notify", notice)?))
            .await
    }

    /// The same, with the fields that later releases have added.
    pub async fn notify_with(&self, document: &str, notice: &NoticeBody) -> Result<Written> {
        self.json(write(Method::POST, self.post(document, "/notify", notice)?))
            .await
    }

    /// Subscribes to a query set.
    pub async fn watch(&self, document: &str, request: QueryRequest) -> Result<Watch> {
        let frames = Some(self.open_watch(document, &request, None).await?);
        Ok(Watch {
            client: self.clone(),
            document: document.into(),
            request,
            frames,
            last_id: None,
        })
    }

    async fn open_watch(
        &self,
        document: &str,
        request: &QueryRequest,
        last_id: Option<&str>,
    ) -> Result<Frames> {
        self.stream(
            self.post(document, "/watch", request)?,
            last_id,
            self.http.options.timeout,
        )
        .await
    }

    /// Opens an event stream. It fails after a silence of `patience`.
    #[doc(hidden)]
    pub async fn stream(
        &self,
        request: Request,
        last_id: Option<&str>,
        patience: Duration,
    ) -> Result<Frames> {
        let request = last_id.into_iter().try_fold(request, |request, id| {
            request.with_header(LAST_EVENT_ID, id)
        })?;
        let reply = self.http.open(request).await?;
        if reply.response.status().is_success() {
            Ok(Frames::new(reply, patience))
        } else {
            Err(self.refusal(&reply.rest().await?))
        }
    }

    /// A GET of a path below the base URL.
    #[doc(hidden)]
    pub fn request(&self, path: &str) -> Request {
        let (path, query) = path
            .split_once('?')
            .map_or((path, None), |(path, query)| (path, Some(query)));
        let mut url = self.base.clone();
        url.set_path(&format!(
            "{}/{path}",
            self.base.path().trim_end_matches('/')
        ));
        url.set_query(query.or(self.parameter));
        let mut request = Request::get(url);
        request.is_native = true;
        request
    }

    /// A GET of a path below a document.
    #[doc(hidden)]
    pub fn about(&self, document: &str, rest: &str) -> Result<Request> {
        Ok(self.request(&format!(
            "v1/docs/{}{rest}",
            document.parse::<DocumentName>()?.encoded()
        )))
    }

    fn post(&self, document: &str, rest: &str, body: &impl Serialize) -> Result<Request> {
        Ok(self
            .about(document, rest)?
            .with_body("application/json", self.json_of(body)?))
    }

    /// A POST of JSON.
    #[doc(hidden)]
    pub fn post_to(&self, path: &str, body: &impl Serialize) -> Result<Request> {
        let body = self.json_of(body)?;
        Ok(self.request(path).with_body("application/json", body))
    }

    /// Sends a request. A status other than success is an error.
    #[doc(hidden)]
    pub async fn send(&self, mut request: Request) -> Result<Reply> {
        if request.writes {
            self.conditions.write(&mut request.headers);
        }
        let reply = self.http.send(request).await?;
        if reply.status.is_success() {
            Ok(reply)
        } else {
            Err(self.refusal(&reply))
        }
    }

    async fn json<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        self.parse(&self.send(request).await?)
    }

    fn parse<T: DeserializeOwned>(&self, reply: &Reply) -> Result<T> {
        serde_json::from_slice(&reply.body)
            .map_err(|error| self.http.fault(format!("sent a garbled reply: {error}")))
    }

    fn stamp_of(&self, reply: &Reply) -> Result<Stamp> {
        let stamp = reply
            .headers
            .get(header::ETAG)
            .and_then(|tag| tag.to_str().ok()?.split('"').nth(1)?.parse().ok());
        stamp.ok_or_else(|| self.http.fault("sent a reply without its version"))
    }

    fn refusal(&self, reply: &Reply) -> Problem {
        let problem = serde_json::from_slice::<Problem>(&reply.body)
            .ok()
            .filter(|problem| reply.status == problem.status);
        problem.unwrap_or_else(|| {
            self.http.fault(format!(
                "answered {}, and not as minview does",
                reply.status
            ))
        })
    }
}

fn cache_status(reply: &Reply) -> &str {
    reply
        .headers
        .get("cache-status")
        .and_then(|status| status.to_str().ok())
        .unwrap_or_default()
}

fn write(method: Method, mut request: Request) -> Request {
    request.method = method;
    request.writes = true;
    request.may_repeat = false;
    request
}
