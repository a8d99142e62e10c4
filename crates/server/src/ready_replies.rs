//! Small replies to query sets, kept ready by the bytes of their requests.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::Request;
use axum::http::{HeaderValue, Method, header};
use axum::response::Response;
use bytes::Bytes;
use minview_protocol::coding::Coding;
use minview_protocol::{DocumentName, Result, Stamp};
use prometheus_client::metrics::counter::Counter;

use crate::memory::{Charge, Memory};
use crate::negotiate::{Format, accepted_coding};
use crate::reply_headers::{CACHE_STATUS, entity_tag, with_tag};
use crate::{Service, body};

/// After this a request goes the whole way once more, which keeps its views from looking unused.
const MAX_AGE: Duration = Duration::from_secs(2);
const MAX_REQUEST: u64 = 16 << 10;
/// The replies may take one part in this many of the server's memory.
const SHARE_OF_MEMORY: usize = 8;
/// If this many of a reply fit in that part, making room for it can wait.
const MANY_REPLIES: usize = 1024;

/// All of a request that its reply depends on.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    uri: axum::http::Uri,
    body: Option<Bytes>,
    format: Format,
    coding: Coding,
}

pub(crate) struct Ready {
    pub(crate) name: DocumentName,
    pub(crate) stamp: Stamp,
    pub(crate) body: Bytes,
    pub(crate) coding: Coding,
    pub(crate) text_size: usize,
    pub(crate) is_proxy: bool,
}

struct Kept {
    ready: Ready,
    tag: HeaderValue,
    made: Instant,
    _charge: Charge,
}

pub(crate) enum Lookup {
    Ready(Response),
    /// The request, with its [`Key`] if its reply may be kept.
    Missed(Request),
}

pub(crate) struct ReadyReplies {
    service: Arc<dyn Service>,
    answer_bytes: Counter,
    kept: moka::sync::Cache<Key, Arc<Kept>, ahash::RandomState>,
    memory: Arc<Memory>,
}

impl ReadyReplies {
    pub(crate) fn new(service: Arc<dyn Service>, answer_bytes: Counter) -> Self {
        let memory = service.memory();
        let builder = moka::sync::Cache::builder()
            .max_capacity((memory.limit() / SHARE_OF_MEMORY) as u64)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        let kept = builder
            .weigher(|key, kept: &Arc<Kept>| size(key, &kept.ready) as u32)
            .build_with_hasher(Default::default());
        Self {
            service,
            answer_bytes,
            kept,
            memory,
        }
    }

    pub(crate) fn keep(&self, mut key: Key, ready: Ready) {
        // These are slices of the connection's buffer, which must not be held on to.
        key.body = key.body.map(|body| Bytes::copy_from_slice(&body));
        key.uri = key.uri.to_string().parse().unwrap_or_default();
        let tag = entity_tag(ready.stamp, key.format);
        let size = size(&key, &ready);
        let _charge = self.memory.charge(size);
        self.kept.insert(
            key,
            Kept {
                ready,
                tag,
                made: Instant::now(),
                _charge,
            }
            .into(),
        );
        // moka evicts only after dozens of inserts. Meanwhile large replies would push out views.
        if size > self.memory.limit() / SHARE_OF_MEMORY / MANY_REPLIES {
            self.kept.run_pending_tasks();
        }
    }

    /// The reply to a query set that was answered a moment ago at the version that is still
    /// current.
    pub(crate) async fn look_up(&self, request: Request) -> Result<Lookup> {
        let size = hyper::body::Body::size_hint(request.body()).exact();
        let is_small = size.is_some_and(|size| size <= MAX_REQUEST)
            && !request.headers().contains_key(header::CONTENT_ENCODING);
        if !(request.uri().path().ends_with("/query")
            && matches!(*request.method(), Method::GET | Method::POST)
            && is_small)
        {
            return Ok(Lookup::Missed(request));
        }
        let (mut parts, sent) = request.into_parts();
        let limit = self.service.limits().max_request_size;
        let body = if parts.method == Method::POST {
            Some(body::read(&parts.headers, sent, limit, "max-request-size").await?)
        } else {
            None
        };
        let key = Key {
            uri: parts.uri.clone(),
            body,
            format: Format::accepted(&parts.headers),
            coding: accepted_coding(&parts.headers),
        };
        let is_current = |kept: &Arc<Kept>| {
            kept.made.elapsed() < MAX_AGE
                && self
                    .service
                    .confirm_reply(&kept.ready.name, kept.ready.stamp)
        };
        let Some(kept) = self.kept.get(&key).filter(is_current) else {
            let body = key.body.clone().unwrap_or_default();
            parts.extensions.insert(key);
            return Ok(Lookup::Missed(Request::from_parts(parts, body.into())));
        };
        self.answer_bytes.inc_by(kept.ready.text_size as u64);
        let mut response = body::respond(
            key.format.content_type(),
            kept.ready.body.clone().into(),
            kept.ready.coding,
        );
        if kept.ready.is_proxy {
            response
                .headers_mut()
                .insert(CACHE_STATUS, HeaderValue::from_static("minview; hit"));
        }
        Ok(Lookup::Ready(with_tag(
            response,
            kept.tag.clone(),
            key.body.is_none().then_some(&parts.headers),
        )))
    }
}

fn size(key: &Key, ready: &Ready) -> usize {
    512 + key.uri.query().map_or(0, str::len)
        + key.body.as_ref().map_or(0, Bytes::len)
        + ready.body.len()
}
