//! Query sets, their explanations, and the views that a proxy asks for.

use std::collections::BTreeMap;

use axum::Extension;
use axum::body::Body;
use axum::http::{HeaderMap, Uri};
use axum::response::Response;

use minview_link::{Limits, Update};
use minview_protocol::coding::{Coding, WORTH_COMPRESSING};
use minview_protocol::wire::{Explanation, QueryReply, QueryRequest, TableRequest, UpdateJson};
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use serde::de::IgnoredAny;

use super::age;
use super::inputs::{Named, Parameters, Sent, query_set};
use crate::Handled;
use crate::negotiate::{Format, accepted_coding};
use crate::ready_replies::{Key, Ready};
use crate::render::{MAX_WHOLE, Reply};
use crate::shared::{Shared, State};
use crate::table::Table;
use crate::{Answers, QuerySet, body, lists, render, reply_headers, values};

/// Answers a query set
#[utoipa::path(
    get,
    path = "/v1/docs/{doc}/query",
    params(("doc" = String, Path), Parameters),
    responses(
        (
            status = 200,
            description = "The answers",
            content((QueryReply = "application/json"), (String = "application/xml")),
        ),
        (status = 304, description = "They are as the `ETag` says"),
    ),
)]
pub(super) async fn get_query(
    shared: State,
    Named(name): Named,
    context: Context,
    uri: Uri,
    headers: HeaderMap,
) -> Handled {
    let (stamp, response) = answer(
        &shared,
        name,
        query_set(&shared, uri, None).await?,
        &headers,
        context,
    )
    .await?;
    Ok(reply_headers::tagged(
        response,
        stamp,
        Format::accepted(&headers),
        Some(&headers),
    ))
}

/// Answers a query set
#[utoipa::path(
    post,
    path = "/v1/docs/{doc}/query",
    params(("doc" = String, Path)),
    request_body = QueryRequest,
    responses(
        (
            status = 200,
            description = "The answers",
            content((QueryReply = "application/json"), (String = "application/xml")),
        ),
    ),
)]
pub(super) async fn post_query(
    shared: State,
    Named(name): Named,
    context: Context,
    Sent(headers, sent): Sent,
) -> Handled {
    let (stamp, response) = answer(
        &shared,
        name,
        query_set(&shared, Uri::default(), Some(sent)).await?,
        &headers,
        context,
    )
    .await?;
    Ok(reply_headers::tagged(
        response,
        stamp,
        Format::accepted(&headers),
        None,
    ))
}

type Context = (Option<Extension<Key>>, Uri);

async fn answer(
    shared: &Shared,
    name: DocumentName,
    set: QuerySet,
    headers: &HeaderMap,
    (key, uri): Context,
) -> Result<(Stamp, Response)> {
    let format = Format::accepted(headers);
    let form = format.form(values::are_wanted(&uri))?;
    let coding = accepted_coding(headers);
    let limits = shared.service.limits();
    let age = age::confirm(shared, &name, &uri).await?;
    let set = QuerySet {
        takes_text: !values::are_wanted(&uri),
        ..set
    };
    let may_keep = !set.fresh && set.when.is_none() && age.is_none();
    let Answers {
        stamp,
        answers,
        report,
        ..
    } = shared.service.query(&name, set).await?;
    let (answers, text_size) = body::check_reply_size(answers, limits).await?;
    shared.metrics.answer_bytes.inc_by(text_size as u64);
    let write = move |out: &mut Reply| render::results(stamp, &answers, form, out);
    let mut response = if text_size > MAX_WHOLE {
        let parts = render::streamed(coding, body::max_streamed(limits), write).await?;
        body::respond(format.content_type(), Body::from_stream(parts), coding)
    } else {
        let (body, coding) = body::sized(text_size, move || {
            let text = Reply::whole(text_size, write);
            let coding = if text.len() < WORTH_COMPRESSING {
                Coding::Identity
            } else {
                coding
            };
            Ok((
                coding.compress(text.into()).map_err(Problem::internal)?,
                coding,
            ))
        })
        .await?;
        if let Some(Extension(key)) = key.filter(|_| may_keep) {
            shared.replies.keep(
                key,
                Ready {
                    name,
                    stamp,
                    body: body.clone(),
                    coding,
                    text_size,
                    is_proxy: report.is_some(),
                },
            );
        }
        body::respond(format.content_type(), body.into(), coding)
    };
    report.inspect(|report| reply_headers::report(response.headers_mut(), report));
    response.headers_mut().extend(age.unwrap_or_default());
    Ok((stamp, response))
}

/// A query set, a table or an update.
#[derive(utoipa::ToSchema, serde::Deserialize)]
#[serde(untagged)]
#[expect(dead_code, reason = "it describes what `explain` reads")]
enum Explainable {
    Queries(QueryRequest),
    Table(TableRequest),
    Update(UpdateJson),
}

/// Says how a query set or a table would be answered, or what an update would mean for each cached view
#[utoipa::path(
    post,
    path = "/v1/docs/{doc}/explain",
    params(("doc" = String, Path)),
    request_body = Explainable,
    responses((status = 200, description = "The explanation", body = Explanation)),
)]
pub(super) async fn explain(
    shared: State,
    Named(name): Named,
    Sent(headers, sent): Sent,
) -> Handled {
    let service = &shared.service;
    let (limits, bytes) = (service.limits().clone(), sent.clone());
    let asked = body::sized(sent.len(), move || Asked::read(&bytes, &limits)).await?;
    let explanation = match asked {
        Asked::Update(update) => service.rehearse(&name, *update).await?,
        Asked::Table(set) => service.explain(&name, set).await?,
        Asked::Queries => {
            let set = query_set(&shared, Uri::default(), Some(sent)).await?;
            service.explain(&name, set.of_the_present()?).await?
        }
    };
    body::json(&explanation, &headers).await
}

/// What a body asks to have explained.
enum Asked {
    Update(Box<Update>),
    /// The query for its cells.
    Table(QuerySet),
    Queries,
}

impl Asked {
    fn read(body: &[u8], limits: &Limits) -> Result<Self> {
        let fields: BTreeMap<String, IgnoredAny> = body::parse_json(body)?;
        if fields.contains_key("ops") {
            return Ok(Self::Update(lists::update_in(body, limits)?.into()));
        } else if !fields.contains_key("rows") {
            return Ok(Self::Queries);
        }
        // The route names the document, so `docs` may be left out.
        let request = if fields.contains_key("docs") {
            body::parse_json(body)?
        } else {
            let start = body.iter().position(|&byte| byte == b'{').unwrap_or(0);
            body::parse_json(&[b"{\"docs\":\"**\",", &body[start + 1..]].concat())?
        };
        let table = Table::parse(&request, limits)?;
        Ok(Self::Table(QuerySet {
            queries: vec![table.query],
            fresh: table.fresh,
            ..QuerySet::default()
        }))
    }
}
