//! Replies to query sets: their headers, and the small ones kept ready by the bytes of their requests.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use axum::response::Response;
use bytes::Bytes;

use crate::coding::{Coding, quality};
use crate::server::{Charge, Memory, Shared, body};
use crate::service::Report;
use crate::wire::Outcome;
use crate::{DocumentName, Result, Stamp};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
const ORIGIN_BYTES: HeaderName = HeaderName::from_static("minview-origin-bytes");
/// After this a request goes the whole way once more, which keeps its views from looking unused.
const MAX_AGE: Duration = Duration::from_secs(2);
const MAX_REQUEST: u64 = 16 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Format {
    Json,
    Xml,
}

impl Format {
    pub(super) fn accepted(headers: &HeaderMap) -> Self {
        let Some(accept) = headers.get(header::ACCEPT).and_then(|accept| accept.to_str().ok()) else {
            return Self::Json;
        };
        let xml = quality(accept, "application/xml").max(quality(accept, "text/xml"));
        if xml > quality(accept, "application/json") { Self::Xml } else { Self::Json }
    }

    pub(super) fn content_type(self) -> &'static str {
        if self == Self::Json { "application/json" } else { "application/xml; charset=utf-8" }
    }
}

/// All of a request that its reply depends on.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Key {
    uri: axum::http::Uri,
    body: Option<Bytes>,
    format: Format,
    coding: Coding,
}

pub(super) struct Ready {
    pub(super) name: DocumentName,
    pub(super) stamp: Stamp,
    pub(super) body: Bytes,
    pub(super) coding: Coding,
    pub(super) text_size: usize,
    pub(super) is_proxy: bool,
}

struct Kept {
    ready: Ready,
    tag: HeaderValue,
    made: Instant,
    _charge: Charge,
}

pub(in crate::server) struct Replies {
    kept: moka::sync::Cache<Key, Arc<Kept>, ahash::RandomState>,
    memory: Arc<Memory>,
}

impl Replies {
    pub(in crate::server) fn new(memory: Arc<Memory>) -> Self {
        let builder = moka::sync::Cache::builder()
            .max_capacity(memory.limit() as u64 / 8)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        let kept = builder
            .weigher(|key, kept: &Arc<Kept>| size(key, &kept.ready) as u32)
            .build_with_hasher(Default::default());
        Self { kept, memory }
    }

    pub(super) fn keep(&self, mut key: Key, ready: Ready) {
        // These are slices of the connection's buffer, which must not be held on to.
        key.body = key.body.map(|body| Bytes::copy_from_slice(&body));
        key.uri = key.uri.to_string().parse().unwrap_or_default();
        let (tag, _charge) = (entity_tag(ready.stamp, key.format), self.memory.charge(size(&key, &ready)));
        self.kept.insert(key, Kept { ready, tag, made: Instant::now(), _charge }.into());
    }
}

fn size(key: &Key, ready: &Ready) -> usize {
    512 + key.uri.query().map_or(0, str::len) + key.body.as_ref().map_or(0, Bytes::len) + ready.body.len()
}

/// The reply to a query set that was answered a moment ago at the version that is still current. Any other request
/// comes back, with its [`Key`] if its reply may be kept.
pub(in crate::server) async fn ready_reply(shared: &Shared, request: Request) -> Result<Result<Response, Request>> {
    let size = hyper::body::Body::size_hint(request.body()).exact();
    let is_small =
        size.is_some_and(|size| size <= MAX_REQUEST) && !request.headers().contains_key(header::CONTENT_ENCODING);
    if !(request.uri().path().ends_with("/query")
        && matches!(*request.method(), Method::GET | Method::POST)
        && is_small)
    {
        return Ok(Err(request));
    }
    let (mut parts, sent) = request.into_parts();
    let limit = shared.service.limits().max_request_size;
    let body = if parts.method == Method::POST {
        Some(body::read(&parts.headers, sent, limit, "max-request-size").await?)
    } else {
        None
    };
    let key = Key {
        uri: parts.uri.clone(),
        body,
        format: Format::accepted(&parts.headers),
        coding: Coding::accepted(&parts.headers),
    };
    let is_current = |kept: &Arc<Kept>| {
        kept.made.elapsed() < MAX_AGE && shared.service.confirm_reply(&kept.ready.name, kept.ready.stamp)
    };
    let Some(kept) = shared.replies.kept.get(&key).filter(is_current) else {
        let body = key.body.clone().unwrap_or_default();
        parts.extensions.insert(key);
        return Ok(Err(Request::from_parts(parts, body.into())));
    };
    shared.metrics.answer_bytes.inc_by(kept.ready.text_size as u64);
    let mut response = body::respond(key.format.content_type(), kept.ready.body.clone().into(), kept.ready.coding);
    if kept.ready.is_proxy {
        response.headers_mut().insert(CACHE_STATUS, HeaderValue::from_static("minview; hit"));
    }
    Ok(Ok(with_tag(response, kept.tag.clone(), key.body.is_none().then_some(&parts.headers))))
}

/// Adds the `ETag`. Given the headers of a GET that has this version already, it makes the reply a 304.
pub(super) fn tagged(response: Response, stamp: Stamp, format: Format, request: Option<&HeaderMap>) -> Response {
    with_tag(response, entity_tag(stamp, format), request)
}

fn entity_tag(stamp: Stamp, format: Format) -> HeaderValue {
    let tag = format!("W/\"{stamp}{}\"", if format == Format::Xml { ".xml" } else { "" });
    HeaderValue::from_str(&tag).unwrap_or(HeaderValue::from_static("W/\"\""))
}

/// The same for any tag.
pub(super) fn with_tag(mut response: Response, tag: HeaderValue, request: Option<&HeaderMap>) -> Response {
    fn opaque(tag: &[u8]) -> &[u8] {
        tag.strip_prefix(b"W/").unwrap_or(tag)
    }
    let mut known = request
        .into_iter()
        .flat_map(|headers| headers.get_all(header::IF_NONE_MATCH))
        .flat_map(|tags| tags.as_bytes().split(|&b| b == b',').map(<[u8]>::trim_ascii));
    if known.any(|known| known == b"*" || opaque(known) == opaque(tag.as_bytes())) {
        (*response.status_mut(), *response.body_mut()) = (StatusCode::NOT_MODIFIED, Body::empty());
        response.headers_mut().remove(header::CONTENT_ENCODING);
    }
    response.headers_mut().insert(header::ETAG, tag);
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    response
}

/// Adds `Cache-Status`, as RFC 9211 has it.
pub(super) fn report(headers: &mut HeaderMap, Report { outcome, reason, origin_bytes, is_stale }: &Report) {
    let status = match (outcome, reason) {
        _ if *is_stale => "hit; ttl=-1; detail=stale".into(),
        (Outcome::Hit, _) => "hit".into(),
        (Outcome::Views, _) => "hit; detail=views".into(),
        (_, reason) => format!("fwd={}; stored; detail={}", outcome.name(), reason.unwrap_or("shared")),
    };
    headers.extend(HeaderValue::from_str(&format!("minview; {status}")).ok().map(|status| (CACHE_STATUS, status)));
    headers.extend((*origin_bytes > 0).then(|| (ORIGIN_BYTES, (*origin_bytes).into())));
}
