//! Query sets and subscriptions over many documents.

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::http::{HeaderMap, Uri};
use bytes::Bytes;
use minview_protocol::wire::{ManyReply, ManyRequest};
use minview_protocol::{Problem, Result};

use super::inputs::{Parameters, Sent, parameter};
use super::watch::subscribe;
use crate::Handled;
use crate::admission::Admission;
use crate::lists::{self, Variables};
use crate::many::ManySet;
use crate::negotiate::{Format, accepted_coding};
use crate::query_set::{QuerySet, request_in_url, when_in_url};
use crate::reply_headers::{digest_of_versions, digest_tag, with_tag};
use crate::shared::{Shared, State};
use crate::{Scope, body, render, reply_headers, values};

/// Answers a query set for each document that matches a pattern
#[utoipa::path(
    get,
    path = "/v1/query",
    operation_id = "get_query_many",
    params(
        ("docs" = String, Query, description = "The pattern", example = "**"),
        ("after" = Option<String>, Query, description = "Starts after this name"),
        ("limit" = Option<u32>, Query, description = "The most documents in the reply"),
        Parameters,
    ),
    responses(
        (
            status = 200,
            description = "The answers",
            content((ManyReply = "application/json"), (String = "application/xml")),
        ),
        (status = 304, description = "They are as the `ETag` says"),
    ),
)]
pub(super) async fn get_query(shared: State, uri: Uri, headers: HeaderMap) -> Handled {
    answer(
        &shared,
        many_set(&shared, uri.clone(), None).await?,
        &uri,
        &headers,
        Some(&headers),
    )
    .await
}

/// Answers a query set for each document that matches a pattern
#[utoipa::path(
    post,
    path = "/v1/query",
    operation_id = "post_query_many",
    request_body = ManyRequest,
    responses((
        status = 200,
        description = "The answers",
        content((ManyReply = "application/json"), (String = "application/xml")),
    )),
)]
pub(super) async fn post_query(shared: State, uri: Uri, Sent(headers, sent): Sent) -> Handled {
    answer(
        &shared,
        many_set(&shared, Uri::default(), Some(sent)).await?,
        &uri,
        &headers,
        None,
    )
    .await
}

/// Streams `snapshot`, `delta` and `deleted` events for each document that matches a pattern
#[utoipa::path(
    get,
    path = "/v1/watch",
    operation_id = "get_watch_many",
    params(
        ("docs" = String, Query, description = "The pattern", example = "**"),
        Parameters,
        ("Last-Event-ID" = Option<String>, Header, description = "Resumes after this event"),
    ),
    responses((status = 200, description = "Server-sent events", content_type = "text/event-stream")),
)]
pub(super) async fn get_watch(
    shared: State,
    admission: Extension<Admission>,
    uri: Uri,
    headers: HeaderMap,
) -> Handled {
    watch(
        &shared,
        many_set(&shared, uri, None).await?,
        &headers,
        admission.0,
    )
    .await
}

/// Streams `snapshot`, `delta` and `deleted` events for each document that matches a pattern
#[utoipa::path(
    post,
    path = "/v1/watch",
    operation_id = "post_watch_many",
    request_body = ManyRequest,
    params(("Last-Event-ID" = Option<String>, Header, description = "Resumes after this event")),
    responses((status = 200, description = "Server-sent events", content_type = "text/event-stream")),
)]
pub(super) async fn post_watch(
    shared: State,
    admission: Extension<Admission>,
    Sent(headers, sent): Sent,
) -> Handled {
    watch(
        &shared,
        many_set(&shared, Uri::default(), Some(sent)).await?,
        &headers,
        admission.0,
    )
    .await
}

/// `conditions` has the headers of a GET.
async fn answer(
    shared: &Shared,
    mut set: ManySet,
    uri: &Uri,
    headers: &HeaderMap,
    conditions: Option<&HeaderMap>,
) -> Handled {
    set.set.takes_text = !values::are_wanted(uri);
    let held = shared.service.hold(&set.pattern, set.set.fresh).await?;
    let mut page = set.answer(&shared.service, &held).await?;
    shared.metrics.answer_bytes.inc_by(page.text_size as u64);
    let report = page.report.take();
    let format = Format::accepted(headers);
    let form = format.form(values::are_wanted(uri))?;
    let coding = accepted_coding(headers);
    // Documents with no answers are not in the reply, so their versions do not matter.
    let versions = page
        .documents
        .iter()
        .map(|found| (&found.name, found.stamp));
    let digest = digest_of_versions(versions) ^ u64::from(page.has_more);
    let tag = digest_tag(digest, format.tag_suffix());
    let limit = body::max_streamed(shared.service.limits());
    let parts = render::streamed(coding, limit, move |out| render::page(&page, form, out)).await?;
    let mut response = body::respond(format.content_type(), Body::from_stream(parts), coding);
    report.inspect(|report| reply_headers::report(response.headers_mut(), report));
    Ok(with_tag(response, tag, conditions))
}

async fn watch(
    shared: &Shared,
    set: ManySet,
    headers: &HeaderMap,
    admission: Admission,
) -> Handled {
    if set.limit.is_some() || !set.after.is_empty() {
        return Err(Problem::malformed(
            "a subscription has no pages, so it takes no `after` or `limit`",
        ));
    }
    subscribe(
        shared,
        Scope::Pattern(set.pattern),
        set.set,
        headers,
        admission,
    )
    .await
}

/// The query set of a POST, or else of the URL.
async fn many_set(shared: &Arc<Shared>, uri: Uri, sent: Option<Bytes>) -> Result<ManySet> {
    let service = shared.service.clone();
    minview_protocol::blocking(move || {
        let (request, variables) = match sent {
            Some(sent) => lists::beside(&sent, body::parse_json)?,
            None => request_of(&uri)?,
        };
        ManySet::parse(&request, variables, service.limits())
    })
    .await
}

fn request_of(uri: &Uri) -> Result<(ManyRequest, Variables)> {
    QuerySet {
        when: when_in_url(uri.query().unwrap_or_default())?,
        ..QuerySet::default()
    }
    .of_the_present()?;
    let docs = parameter(uri, "docs")
        .ok_or_else(|| Problem::malformed("give the pattern as a parameter `docs`"))?;
    let (set, variables) = request_in_url(uri.query().unwrap_or_default())?;
    let mut request = ManyRequest::new(docs, set);
    request.after = parameter(uri, "after");
    let limit = parameter(uri, "limit")
        .map(|limit| limit.parse())
        .transpose();
    request.limit = limit.map_err(|_| Problem::malformed("`limit` must be a whole number"))?;
    Ok((request, variables))
}
