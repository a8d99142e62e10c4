//! Whole documents and their DTDs.

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri};
use axum::response::IntoResponse;

use bytes::Bytes;
use minview_link::limits::check_size;
use minview_protocol::client::Upload;
use minview_protocol::coding::{Coding, charset};
use minview_protocol::wire::{DocumentList, Written};
use minview_protocol::{Conditions, Problem, ProblemKind, Result, Stamp, blocking};

use super::inputs::{Named, Sent, parameter};
use crate::Handled;
use crate::negotiate::{Format, accepted_coding};
use crate::part::{Keep, Part};
use crate::reply_headers::{self, entity_tag, with_tag};
use crate::shared::{Shared, State};
use crate::{QuerySet, body, render};

const XML: &str = "application/xml; charset=utf-8";

/// Names, versions and sizes
#[utoipa::path(
    get,
    path = "/v1/docs",
    params(("match" = Option<String>, Query, description = "A pattern for the names")),
    responses((status = 200, description = "All documents", body = DocumentList)),
)]
pub(super) async fn list(shared: State, uri: Uri, headers: HeaderMap) -> Handled {
    let pattern = parameter(&uri, "match")
        .map(|pattern| pattern.parse())
        .transpose()?;
    body::json(&shared.service.list(pattern.as_ref()).await?, &headers).await
}

/// The whole document, in UTF-8, or with `keep` a part of it
#[utoipa::path(
    get,
    path = "/v1/docs/{doc}",
    params(
        ("doc" = String, Path),
        ("keep" = Option<Vec<String>>, Query, description = "XPath for nodes to keep, with their ancestors"),
        ("ns" = Option<Vec<String>>, Query, description = "`prefix=uri`"),
        ("var" = Option<Vec<String>>, Query, description = "`name=text`"),
        ("list" = Option<Vec<String>>, Query, description = "`name=text`, one for each member of a list"),
    ),
    responses(
        (status = 200, description = "The document", body = String, content_type = "application/xml"),
        (status = 304, description = "It is as the `ETag` says"),
    ),
)]
pub(super) async fn get(
    shared: State,
    Named(name): Named,
    uri: Uri,
    headers: HeaderMap,
) -> Handled {
    if let Some(text) = uri.query().map(str::to_owned) {
        let service = shared.service.clone();
        if let Some(keep) = blocking(move || Keep::in_url(&text, service.limits())).await? {
            let part = keep.find(&*shared.service, &name).await?;
            return respond_with_part(&shared, part, &headers).await;
        }
    }
    let coding = accepted_coding(&headers);
    if headers.contains_key(axum::http::header::IF_NONE_MATCH) {
        let head = shared.service.query(&name, QuerySet::default()).await?;
        let empty = body::respond(XML, Body::empty(), coding);
        let mut response = with_tag(empty, strong_tag(head.stamp, coding), Some(&headers));
        if response.status() == StatusCode::NOT_MODIFIED {
            head.report
                .inspect(|report| reply_headers::report(response.headers_mut(), report));
            return Ok(response);
        }
    }
    let (stamp, file, report) = shared.service.get(&name).await?;
    let mut response = file.respond(XML, coding).await?;
    report.inspect(|report| reply_headers::report(response.headers_mut(), report));
    Ok(with_tag(response, strong_tag(stamp, coding), None))
}

async fn respond_with_part(shared: &Shared, mut part: Part, headers: &HeaderMap) -> Handled {
    let coding = accepted_coding(headers);
    let report = part.report.take();
    // It is weak, so that no write can take a part for the whole.
    let tag = entity_tag(part.stamp, Format::Json);
    let empty = body::respond(XML, Body::empty(), coding);
    let mut response = with_tag(empty, tag.clone(), Some(headers));
    if response.status() != StatusCode::NOT_MODIFIED {
        let (size, part) = blocking(move || Ok((part.arrange(), part))).await?;
        check_size(
            "the reply",
            size,
            shared.service.limits().max_reply_size,
            "max-reply-size",
        )?;
        shared.metrics.answer_bytes.inc_by(size as u64);
        let full = render::respond(XML, coding, size, move |out| part.write(out)).await?;
        response = with_tag(full, tag, None);
    }
    report.inspect(|report| reply_headers::report(response.headers_mut(), report));
    Ok(response)
}

/// A strong tag must differ between codings, and every release's client reads it as a stamp.
/// Zeros in front of the epoch do both.
fn strong_tag(stamp: Stamp, coding: Coding) -> HeaderValue {
    let zeros = "0".repeat(coding as usize);
    HeaderValue::from_str(&format!("\"{zeros}{stamp}\""))
        .unwrap_or(HeaderValue::from_static("\"\""))
}

/// Stores a document, in any common encoding. A form with `document` and `dtd` stores both at once
#[utoipa::path(
    put,
    path = "/v1/docs/{doc}",
    params(("doc" = String, Path)),
    request_body(
        content = String,
        content_type = "application/xml",
        example = "<shop><item/></shop>",
    ),
    responses(
        (status = 200, description = "Replaced", body = Written),
        (status = 201, description = "Created", body = Written),
    ),
)]
pub(super) async fn put(
    shared: State,
    Named(name): Named,
    headers: HeaderMap,
    sent: Body,
) -> Handled {
    let bytes = body::read(
        &headers,
        sent,
        shared.service.limits().max_document_size,
        "max-document-size",
    )
    .await?;
    let (upload, dtd) = document_and_dtd(&headers, bytes).await?;
    let (written, is_new) = shared
        .service
        .put(&name, upload, dtd, Conditions::from_headers(&headers))
        .await?;
    Ok((
        if is_new {
            StatusCode::CREATED
        } else {
            StatusCode::OK
        },
        body::json(&written, &headers).await?,
    )
        .into_response())
}

/// The body of a PUT, which is a document or a form.
async fn document_and_dtd(headers: &HeaderMap, bytes: Bytes) -> Result<(Upload, Option<String>)> {
    let content_type = headers
        .get(axum::http::header::CONTENT_TYPE)
        .and_then(|value| value.to_str().ok());
    let Some(boundary) = content_type.and_then(|value| multer::parse_boundary(value).ok()) else {
        return Ok((
            Upload {
                bytes,
                charset: charset(headers),
            },
            None,
        ));
    };
    let wrong = |cause: &dyn std::fmt::Display| {
        Problem::malformed(format!(
            "a form has the parts `document` and `dtd`: {cause}"
        ))
    };
    let mut form = multer::Multipart::new(
        futures_util::stream::iter([std::io::Result::Ok(bytes)]),
        boundary,
    );
    let mut document = None;
    let mut dtd = None;
    while let Some(part) = form.next_field().await.map_err(|error| wrong(&error))? {
        let name = part.name().unwrap_or_default().to_owned();
        let charset = charset(part.headers());
        let bytes = part.bytes().await.map_err(|error| wrong(&error))?;
        match name.as_str() {
            "document" => document = Some(Upload { bytes, charset }),
            "dtd" => dtd = Some(minview_xml::decode_text(&bytes, charset.as_deref())?),
            _ => return Err(wrong(&format_args!("`{name}` is neither"))),
        }
    }
    Ok((document.ok_or_else(|| wrong(&"the first is missing"))?, dtd))
}

/// Removes a document and its DTD
#[utoipa::path(
    delete,
    path = "/v1/docs/{doc}",
    params(("doc" = String, Path)),
    responses((status = 200, description = "Removed", body = Written)),
)]
pub(super) async fn delete(shared: State, Named(name): Named, headers: HeaderMap) -> Handled {
    body::json(
        &shared
            .service
            .delete(&name, Conditions::from_headers(&headers))
            .await?,
        &headers,
    )
    .await
}

/// The DTD that the document must satisfy
#[utoipa::path(
    get,
    path = "/v1/docs/{doc}/dtd",
    params(("doc" = String, Path)),
    responses(
        (
            status = 200,
            description = "The DTD",
            body = String,
            content_type = "application/xml-dtd",
        ),
    ),
)]
pub(super) async fn get_dtd(shared: State, Named(name): Named, headers: HeaderMap) -> Handled {
    let text = shared.service.dtd(&name).await?.ok_or_else(|| {
        Problem::of_kind(
            ProblemKind::NoDtd,
            format!("the document `{name}` has no DTD"),
        )
    })?;
    body::whole(
        "application/xml-dtd; charset=utf-8",
        text.to_string().into(),
        accepted_coding(&headers),
    )
    .await
}

/// Attaches a DTD, which the document must satisfy from then on
#[utoipa::path(
    put,
    path = "/v1/docs/{doc}/dtd",
    params(("doc" = String, Path)),
    request_body(
        content = String,
        content_type = "text/plain",
        example = "<!ELEMENT shop (item*)> <!ELEMENT item EMPTY>",
    ),
    responses((status = 200, description = "Attached", body = Written)),
)]
pub(super) async fn put_dtd(
    shared: State,
    Named(name): Named,
    Sent(headers, bytes): Sent,
) -> Handled {
    let charset = charset(&headers);
    let text = body::sized(bytes.len(), move || {
        Ok(minview_xml::decode_text(&bytes, charset.as_deref())?)
    })
    .await?;
    body::json(
        &shared
            .service
            .set_dtd(&name, Some(text), Conditions::from_headers(&headers))
            .await?,
        &headers,
    )
    .await
}

/// Takes the DTD off
#[utoipa::path(
    delete,
    path = "/v1/docs/{doc}/dtd",
    params(("doc" = String, Path)),
    responses((status = 200, description = "Taken off", body = Written)),
)]
pub(super) async fn delete_dtd(shared: State, Named(name): Named, headers: HeaderMap) -> Handled {
    body::json(
        &shared
            .service
            .set_dtd(&name, None, Conditions::from_headers(&headers))
            .await?,
        &headers,
    )
    .await
}
