//! The headers that say which version a reply is of, and where it came from.

use std::fmt::Display;
use std::hash::{DefaultHasher, Hash, Hasher};

use axum::body::Body;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::Response;
use minview_protocol::wire::Outcome;
use minview_protocol::{DocumentName, Stamp};

use crate::negotiate::Format;
use crate::{FamilyReport, Report};

pub(crate) const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
const ORIGIN_BYTES: HeaderName = HeaderName::from_static("minview-origin-bytes");
const UNCOMPRESSED_BYTES: HeaderName = HeaderName::from_static("minview-origin-bytes-uncompressed");

/// Adds the `ETag`. Given the headers of a GET that has this version already, it makes the reply a
/// 304.
pub(crate) fn tagged(
    response: Response,
    stamp: Stamp,
    format: Format,
    request: Option<&HeaderMap>,
) -> Response {
    with_tag(response, entity_tag(stamp, format), request)
}

pub(crate) fn entity_tag(stamp: Stamp, format: Format) -> HeaderValue {
    weak_tag(stamp, format.tag_suffix())
}

/// The tag of a reply about many documents. `suffix` tells its formats apart.
pub(crate) fn digest_tag(digest: u64, suffix: &str) -> HeaderValue {
    weak_tag(format_args!("{digest:x}"), suffix)
}

/// It is the same on every replica.
pub(crate) fn digest_of_versions<'a>(
    versions: impl Iterator<Item = (&'a DocumentName, Stamp)>,
) -> u64 {
    let mut hasher = DefaultHasher::new();
    versions.for_each(|(name, stamp)| (name.as_str(), stamp).hash(&mut hasher));
    hasher.finish()
}

fn weak_tag(version: impl Display, suffix: &str) -> HeaderValue {
    HeaderValue::from_str(&format!("W/\"{version}{suffix}\""))
        .unwrap_or(HeaderValue::from_static("W/\"\""))
}

/// The same for any tag.
pub(crate) fn with_tag(
    mut response: Response,
    tag: HeaderValue,
    request: Option<&HeaderMap>,
) -> Response {
    fn opaque(tag: &[u8]) -> &[u8] {
        tag.strip_prefix(b"W/").unwrap_or(tag)
    }
    let mut known = request
        .into_iter()
        .flat_map(|headers| headers.get_all(header::IF_NONE_MATCH))
        .flat_map(|tags| {
            tags.as_bytes()
                .split(|&b| b == b',')
                .map(<[u8]>::trim_ascii)
        });
    if known.any(|known| known == b"*" || opaque(known) == opaque(tag.as_bytes())) {
        *response.status_mut() = StatusCode::NOT_MODIFIED;
        *response.body_mut() = Body::empty();
        response.headers_mut().remove(header::CONTENT_ENCODING);
    }
    response.headers_mut().insert(header::ETAG, tag);
    response
        .headers_mut()
        .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    response
}

/// Adds `Cache-Status`, as RFC 9211 has it.
pub(crate) fn report(
    headers: &mut HeaderMap,
    Report {
        outcome,
        reason,
        origin_bytes,
        is_stale,
        family,
    }: &Report,
) {
    let status = match (outcome, reason) {
        _ if *is_stale => "hit; ttl=-1; detail=stale".into(),
        (Outcome::Hit, _) => "hit".into(),
        (Outcome::Views, _) => "hit; detail=views".into(),
        (_, reason) => format!(
            "fwd={}; stored; detail={}",
            outcome.name(),
            reason.unwrap_or("shared")
        ),
    };
    let family = family.map(FamilyReport::parameters).unwrap_or_default();
    headers.extend(
        HeaderValue::from_str(&format!("minview; {status}{family}"))
            .ok()
            .map(|status| (CACHE_STATUS, status)),
    );
    if origin_bytes.on_link > 0 {
        headers.insert(ORIGIN_BYTES, origin_bytes.on_link.into());
        headers.insert(UNCOMPRESSED_BYTES, origin_bytes.uncompressed.into());
    }
}
