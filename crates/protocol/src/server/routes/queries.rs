//! Query sets, their explanations, and the views that a proxy asks for.

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::http::{HeaderMap, Uri};
use axum::response::Response;
use bytes::Bytes;
use minview_views::extract;
use minview_xml::{Decoder, Encoder};
use minview_xpath::Answer;

use super::replies::{self, Format, Key, Ready};
use super::{Named, Sent};
use crate::coding::{Coding, WORTH_COMPRESSING};
use crate::limits::check_size;
use crate::server::guard::Passage;
use crate::server::{Shared, State, body, render};
use crate::service::{Answers, QuerySet, Update};
use crate::wire::{Explanation, Order, QueryReply, QueryRequest, UpdateRequest};
use crate::{DocumentName, Limits, Problem, Result, Stamp, blocking};

/// A reply with more text than this is streamed.
const MAX_WHOLE: usize = 512 << 10;

/// A query set in a URL.
#[derive(utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "it describes what `QueryRequest::from_query_string` reads")]
pub(super) struct Parameters {
    /// One for each query
    #[param(min_items = 1, example = json!(["count(//*)"]))]
    q: Vec<String>,
    /// `prefix=uri`
    ns: Option<Vec<String>>,
    /// `name=text`
    var: Option<Vec<String>>,
    #[param(inline)]
    order: Option<Order>,
    #[param(format = "uint64")]
    min_version: Option<u64>,
    fresh: Option<bool>,
}

/// The query set of a POST, or else of the URL.
pub(super) async fn query_set(shared: &Arc<Shared>, uri: Uri, sent: Option<Bytes>) -> Result<QuerySet> {
    let (service, size) = (shared.service.clone(), sent.as_ref().map_or(uri.query().map_or(0, str::len), Bytes::len));
    // A `$` can stand for much more.
    let has_variables = sent.as_ref().is_some_and(|sent| sent.contains(&b'$'));
    body::sized(if has_variables { 16 * size } else { size }, move || {
        let request = sent.map_or_else(
            || QueryRequest::from_query_string(uri.query().unwrap_or_default()),
            |sent| body::parse_json(&sent),
        )?;
        request.parse(service.limits())
    })
    .await
}

/// Answers a query set
#[utoipa::path(get, path = "/v1/docs/{doc}/query", params(("doc" = String, Path), Parameters), responses(
    (status = 200, description = "The answers", content((QueryReply = "application/json"), (String = "application/xml"))),
    (status = 304, description = "They are as the `ETag` says"),
))]
pub(super) async fn get_query(
    shared: State,
    Named(name): Named,
    context: Context,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response> {
    let (stamp, response) = answer(&shared, name, query_set(&shared, uri, None).await?, &headers, context).await?;
    Ok(replies::tagged(response, stamp, Format::accepted(&headers), Some(&headers)))
}

/// Answers a query set
#[utoipa::path(post, path = "/v1/docs/{doc}/query", params(("doc" = String, Path)), request_body = QueryRequest,
    responses((status = 200, description = "The answers", content((QueryReply = "application/json"), (String = "application/xml")))),
)]
pub(super) async fn post_query(
    shared: State,
    Named(name): Named,
    context: Context,
    Sent(headers, sent): Sent,
) -> Result<Response> {
    let (stamp, response) =
        answer(&shared, name, query_set(&shared, Uri::default(), Some(sent)).await?, &headers, context).await?;
    Ok(replies::tagged(response, stamp, Format::accepted(&headers), None))
}

type Context = (Extension<Passage>, Option<Extension<Key>>);

async fn answer(
    shared: &Shared,
    name: DocumentName,
    set: QuerySet,
    headers: &HeaderMap,
    (passage, key): Context,
) -> Result<(Stamp, Response)> {
    let (format, coding, limits) = (Format::accepted(headers), Coding::accepted(headers), shared.service.limits());
    let may_keep = !set.fresh;
    let Answers { stamp, answers, report, .. } = shared.service.query(&name, set).await?;
    let (answers, text_size) = check_reply_size(answers, limits).await?;
    shared.metrics.answer_bytes.inc_by(text_size as u64);
    let mut response = if text_size > MAX_WHOLE {
        // Escapes and namespace declarations make the reply longer than its text.
        let limit = bytesize::ByteSize(limits.max_reply_size.as_u64().saturating_mul(4));
        let parts = body::streamed(coding, limit, move |out| {
            let _slot = passage;
            write(format, stamp, &answers, out)
        });
        body::respond(format.content_type(), Body::from_stream(parts), coding)
    } else {
        let (body, coding) = body::sized(text_size, move || {
            let mut text = Vec::with_capacity(text_size + text_size / 8 + 128);
            write(format, stamp, &answers, &mut text).map_err(Problem::internal)?;
            let coding = if text.len() < WORTH_COMPRESSING { Coding::Identity } else { coding };
            Ok((coding.compress(text.into()).map_err(Problem::internal)?, coding))
        })
        .await?;
        if let Some(Extension(key)) = key.filter(|_| may_keep) {
            shared
                .replies
                .keep(key, Ready { name, stamp, body: body.clone(), coding, text_size, is_proxy: report.is_some() });
        }
        body::respond(format.content_type(), body.into(), coding)
    };
    report.inspect(|report| replies::report(response.headers_mut(), report));
    Ok((stamp, response))
}

fn write(format: Format, stamp: Stamp, answers: &[Answer], out: &mut impl std::io::Write) -> std::io::Result<()> {
    if format == Format::Json { render::json(stamp, answers, out) } else { render::xml(stamp, answers, out) }
}

/// Gives the answers back with the size of their text, unless that is past the limit.
pub(crate) async fn check_reply_size(answers: Vec<Answer>, limits: &Limits) -> Result<(Vec<Answer>, usize)> {
    let limit = limits.max_reply_size;
    let nodes = answers.iter().map(|answer| if let Answer::Nodes(nodes) = answer { nodes.len() } else { 1 }).sum();
    body::sized(nodes, move || {
        let add = |size, answer: &Answer| {
            Ok(size + answer.text_size())
                .and_then(|size| check_size("the reply", size, limit, "max-reply-size").map(|()| size))
        };
        answers.iter().try_fold(0, add).map(|size| (answers, size))
    })
    .await
}

/// A query set or an update.
#[derive(utoipa::ToSchema, serde::Deserialize)]
#[serde(untagged)]
#[expect(dead_code, reason = "it describes what `explain` reads")]
enum Explainable {
    Queries(QueryRequest),
    Update(UpdateRequest),
}

/// Says how a query set would be answered, or what an update would mean for each cached view
#[utoipa::path(post, path = "/v1/docs/{doc}/explain", params(("doc" = String, Path)), request_body = Explainable,
    responses((status = 200, description = "The explanation", body = Explanation)),
)]
pub(super) async fn explain(shared: State, Named(name): Named, Sent(headers, sent): Sent) -> Result<Response> {
    let (service, bytes) = (shared.service.clone(), sent.clone());
    let update = body::sized(sent.len(), move || {
        let fields: std::collections::BTreeMap<String, serde::de::IgnoredAny> = body::parse_json(&bytes)?;
        fields.contains_key("ops").then(|| Update::parse(body::parse_json(&bytes)?, service.limits())).transpose()
    });
    let explanation = match update.await? {
        Some(update) => shared.service.rehearse(&name, update).await?,
        None => shared.service.explain(&name, query_set(&shared, Uri::default(), Some(sent)).await?).await?,
    };
    body::json(&explanation, &headers).await
}

/// Gives a proxy the copy, path and data extractions of views, in a binary form
#[utoipa::path(post, path = "/v1/docs/{doc}/extract", params(("doc" = String, Path)),
    request_body(content_type = "application/octet-stream"),
    responses((status = 200, description = "The extractions", content_type = "application/octet-stream")),
)]
pub(super) async fn extract(shared: State, Named(name): Named, Sent(headers, sent): Sent) -> Result<Response> {
    let (at, request) = body::sized(sent.len(), move || {
        let (mut input, limits) = (Decoder::new(&sent), Limits::lifted());
        let at: Option<Stamp> = Some(input.string()?).filter(|at| !at.is_empty()).map(str::parse).transpose()?;
        Ok((at, extract::Request::decode(&mut input, |_, text, bindings| limits.parse_query(text, bindings))?))
    })
    .await?;
    let queries = request.views.iter().map(|(view, _)| view.clone()).collect();
    let set = QuerySet { queries, at, ..QuerySet::default() };
    let Answers { stamp, answers, document, report } = shared.service.query(&name, set).await?;
    if report.is_some_and(|report| report.is_stale) {
        return Err(Problem::upstream("the origin has failed"));
    } else if at.is_some_and(|at| at != stamp) {
        return Err(Problem::conflict("that version is no longer at hand"));
    }
    let limit = shared.service.limits().max_reply_size;
    let reply = blocking(move || {
        let mut out = Encoder::default();
        out.string(&stamp.to_string());
        request.encode_reply(&answers, document.as_deref(), &mut out);
        let reply = out.into_bytes();
        check_size("the reply", reply.len(), limit, "max-reply-size").map(|()| reply)
    });
    body::whole("application/octet-stream", reply.await?.into(), Coding::accepted(&headers)).await
}
