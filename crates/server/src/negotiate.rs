//! Choosing a reply's type and coding from what the client accepts.

use axum::http::{HeaderMap, HeaderName, HeaderValue, header};
use headers_accept::Accept;
use mediatype::names::{APPLICATION, CSV, JSON, Q, TEXT, XML};
use mediatype::{MediaType, ReadParams};
use minview_protocol::coding::Coding;

use crate::render::Form;

/// The forms of a reply to a query set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Format {
    Json,
    Xml,
}

const JSON_TYPE: MediaType<'_> = MediaType::new(APPLICATION, JSON);
const XML_TYPES: [MediaType<'_>; 2] = [MediaType::new(APPLICATION, XML), MediaType::new(TEXT, XML)];

impl Format {
    /// JSON, unless `Accept` prefers XML.
    pub(crate) fn accepted(headers: &HeaderMap) -> Self {
        if prefers(headers, &XML_TYPES) {
            Self::Xml
        } else {
            Self::Json
        }
    }

    /// What its entity tags end with.
    pub(crate) fn tag_suffix(self) -> &'static str {
        if self == Self::Xml { ".xml" } else { "" }
    }

    /// How nodes are written. String values are not XML, so they come only in JSON.
    pub(crate) fn form(self, wants_values: bool) -> minview_protocol::Result<Form> {
        match (self, wants_values) {
            (Self::Json, false) => Ok(Form::Json),
            (Self::Json, true) => Ok(Form::Values),
            (Self::Xml, false) => Ok(Form::Xml),
            (Self::Xml, true) => Err(minview_protocol::Problem::malformed(
                "`values` are given only as JSON",
            )),
        }
    }

    pub(crate) fn content_type(self) -> &'static str {
        if self == Self::Json {
            "application/json"
        } else {
            "application/xml; charset=utf-8"
        }
    }
}

/// Whether `Accept` prefers CSV to JSON.
pub(crate) fn prefers_csv(headers: &HeaderMap) -> bool {
    prefers(headers, &[MediaType::new(TEXT, CSV)])
}

/// Whether `Accept` weighs one of `offers` higher than JSON.
fn prefers(headers: &HeaderMap, offers: &[MediaType<'_>]) -> bool {
    // Nearly every request has one of these, which need no parsing.
    if texts(headers, header::ACCEPT).all(|value| matches!(value, "*/*" | "application/json")) {
        return false;
    }
    // `q` is known only in lower case.
    let items = texts(headers, header::ACCEPT).collect::<Vec<_>>().join(",");
    let Ok(accept) = items.to_ascii_lowercase().parse::<Accept>() else {
        return false;
    };
    // The library's own choice goes by the order of the items, and overlooks `q=0`.
    let weight = |offer: &MediaType<'_>| {
        let fitting = accept.media_types().filter(|item| {
            (item.ty() == offer.ty || item.ty() == "*")
                && (item.subty() == offer.subty || item.subty() == "*")
        });
        let most_specific = fitting.min_by_key(|item| (item.ty() == "*", item.subty() == "*"));
        most_specific.map_or(0.0, weight_of)
    };
    offers
        .iter()
        .any(|offer| weight(offer) > weight(&JSON_TYPE))
}

/// The coding that `Accept-Encoding` weighs highest. Of equals it is the one that compresses best.
pub(crate) fn accepted_coding(headers: &HeaderMap) -> Coding {
    // What browsers, libraries and our own client send needs no parsing.
    match headers
        .get(header::ACCEPT_ENCODING)
        .map(HeaderValue::as_bytes)
    {
        None => return Coding::Identity,
        Some(b"zstd, gzip" | b"gzip, deflate, br, zstd") => return Coding::Zstd,
        Some(b"gzip" | b"gzip, deflate") => return Coding::Gzip,
        Some(_) => {}
    }
    // Codings have the grammar of subtypes, with the same `*` and `q`. So they are read as those.
    let items = texts(headers, header::ACCEPT_ENCODING)
        .flat_map(|text| text.split(','))
        .map(str::trim);
    let as_types: Vec<String> = items
        .filter(|item| !item.is_empty())
        .map(|item| format!("coding/{item}"))
        .collect();
    let Ok(accept) = as_types.join(",").parse::<Accept>() else {
        return Coding::Identity;
    };
    let weight = |name: &str| {
        // They are sorted, with `*` last.
        let listed = accept
            .media_types()
            .find(|item| item.subty() == name || item.subty() == "*");
        listed.map_or(0.0, weight_of)
    };
    let mut best: (Coding, f32) = (Coding::Identity, weight("identity"));
    for (coding, name) in [(Coding::Gzip, "gzip"), (Coding::Zstd, "zstd")] {
        if weight(name) > 0.0 && weight(name) >= best.1 {
            best = (coding, weight(name));
        }
    }
    best.0
}

fn weight_of(item: &mediatype::MediaTypeBuf) -> f32 {
    item.get_param(Q)
        .and_then(|q| q.as_str().parse().ok())
        .unwrap_or(1.0)
}

fn texts(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    headers
        .get_all(name)
        .into_iter()
        .filter_map(|value| value.to_str().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(name: header::HeaderName, value: &str) -> HeaderMap {
        HeaderMap::from_iter([(name, value.parse().unwrap())])
    }

    #[test]
    fn types_are_chosen_by_wildcard_and_weight() {
        for (accept, format) in [
            ("application/*", Format::Json),
            ("text/*", Format::Xml),
            ("application/xml", Format::Xml),
            ("application/xml; charset=utf-8", Format::Xml),
            ("application/xml;q=0.5, */*", Format::Json),
            ("application/json;q=0, */*", Format::Xml),
            ("text/html, application/xml;q=0.9, */*;q=0.8", Format::Xml),
            ("image/png", Format::Json),
            ("nonsense", Format::Json),
        ] {
            assert_eq!(
                Format::accepted(&with(header::ACCEPT, accept)),
                format,
                "{accept}"
            );
        }
    }

    #[test]
    fn codings_are_chosen_by_wildcard_and_weight() {
        for (accept, coding) in [
            ("gzip, deflate, br, zstd", Coding::Zstd),
            ("zstd;q=0.1, gzip", Coding::Gzip),
            ("zstd; q=0.1, GZIP; Q=0.5", Coding::Gzip),
            ("*", Coding::Zstd),
            ("zstd;q=0, *", Coding::Gzip),
            ("identity, gzip;q=0.5", Coding::Identity),
            ("compress, gzip", Coding::Gzip),
            ("*;q=0", Coding::Identity),
            ("", Coding::Identity),
        ] {
            assert_eq!(
                accepted_coding(&with(header::ACCEPT_ENCODING, accept)),
                coding,
                "{accept}"
            );
        }
    }
}
