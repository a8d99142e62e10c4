//! The views that a proxy asks for.

use ahash::AHashMap;
use minview_link::batch::{Batch, Part};
use minview_link::limits::check_size;
use minview_link::patch::{self, Offer, Otherwise};
use minview_protocol::coding::Coding;
use minview_protocol::{DocumentName, Problem, Result, Stamp, blocking};
use minview_views::extract::Request;
use minview_views::{Query, base_reply};
use minview_xml::{Decoder, Encoder};
use minview_xpath::Expr;

use super::inputs::{Named, Sent, parameter};
use crate::Handled;
use crate::negotiate::accepted_coding;
use crate::shared::State;
use crate::{Answers, QuerySet, Service, body};
use axum::http::Uri;
use minview_protocol::wire::When;

/// Gives a proxy the copy, path and data extractions of views, in a binary form
#[utoipa::path(
    post,
    path = "/v1/docs/{doc}/extract",
    params(("doc" = String, Path)),
    request_body(content_type = "application/octet-stream"),
    responses(
        (status = 200, description = "The extractions", content_type = "application/octet-stream"),
    ),
)]
pub(super) async fn extract(
    shared: State,
    Named(name): Named,
    uri: Uri,
    Sent(headers, sent): Sent,
) -> Handled {
    let service = &*shared.service;
    let (at, request, offer) = body::sized(sent.len(), move || decode(&sent)).await?;
    service.limits().check_count(request.views.len(), "views")?;
    let queries = queries_of(&request);
    let base = match &offer {
        Some(offer) => base(service, &name, &queries, offer).await,
        None => None,
    };
    let digests = match offer
        .filter(|_| base.is_none())
        .map(|offer| offer.otherwise)
    {
        Some(Otherwise::Ask) => {
            let mut out = Encoder::default();
            out.string(patch::NO_BASE);
            return body::whole(
                "application/octet-stream",
                out.into_bytes().into(),
                Coding::Identity,
            )
            .await;
        }
        Some(Otherwise::Digests(digests)) => Some(digests),
        _ => None,
    };
    let when = at
        .filter(|_| parameter(&uri, "past").is_some())
        .map(|at| When::Version(at.version));
    let set = QuerySet {
        queries,
        at,
        when,
        ..QuerySet::default()
    };
    let Answers {
        stamp,
        answers,
        document,
        report,
    } = service.query(&name, set).await?;
    if report.is_some_and(|report| report.is_stale) {
        return Err(Problem::upstream("the origin has failed"));
    } else if at.is_some_and(|at| at != stamp) {
        return Err(Problem::conflict("that version is no longer at hand"));
    }
    let limit = service.limits().max_reply_size;
    let coding = if base.is_some() {
        Coding::Identity
    } else {
        accepted_coding(&headers)
    };
    let reply = blocking(move || {
        let mut out = Encoder::default();
        if base.is_none() && digests.is_none() {
            out.string(&stamp.to_string());
        }
        request.encode_reply(&answers, document.as_deref(), &mut out);
        let reply = out.into_bytes();
        check_size("the reply", reply.len(), limit, "max-reply-size")?;
        let (mark, patch) = match (base, digests) {
            (Some(base), _) => (
                patch::MARK,
                patch::make(&base, &reply).map_err(Problem::internal)?,
            ),
            (_, Some(digests)) => (
                patch::DIGESTS_MARK,
                patch::make_from_digests(digests, &reply).map_err(Problem::malformed)?,
            ),
            _ => return Ok(reply),
        };
        let mut out = Encoder::default();
        out.string(&format!("{mark}{stamp}"));
        Ok([out.into_bytes(), patch].concat())
    });
    body::whole("application/octet-stream", reply.await?.into(), coding).await
}

/// The same for many documents
#[utoipa::path(
    post,
    path = "/v1/extract",
    request_body(content_type = "application/octet-stream"),
    responses(
        (status = 200, description = "The extractions", content_type = "application/octet-stream"),
    ),
)]
pub(super) async fn extract_batch(shared: State, Sent(headers, sent): Sent) -> Handled {
    let service = &*shared.service;
    let (documents, questions) = blocking(move || {
        let Batch {
            documents,
            questions,
            ..
        } = Batch::decode(&sent)?;
        let questions = questions
            .iter()
            .map(|question| decode_question(&mut Decoder::new(question)));
        Ok((documents, questions.collect::<Result<Vec<_>>>()?))
    })
    .await?;

    for (request, _) in &questions {
        service.limits().check_count(request.views.len(), "views")?;
    }

    // Documents that differ only in what the proxy holds of them are answered together.
    let mut groups = AHashMap::<Vec<Query>, Vec<usize>>::new();
    for (index, (_, _, question)) in documents.iter().enumerate() {
        groups
            .entry(queries_of(&questions[*question].0))
            .or_default()
            .push(index);
    }
    let mut found: Vec<Option<(Answers, Option<Vec<u8>>)>> = vec![None; documents.len()];
    for (queries, indexes) in groups {
        let asked = indexes
            .iter()
            .map(|&index| (documents[index].0.clone(), Some(documents[index].1)))
            .collect();
        let shared_queries = queries
            .iter()
            .map(|query| query.shared_by(indexes.len()))
            .collect();
        let outcomes = service
            .query_each(
                asked,
                QuerySet {
                    queries: shared_queries,
                    ..QuerySet::default()
                },
            )
            .await?;
        for (index, outcome) in indexes.into_iter().zip(outcomes) {
            let (name, at, question) = &documents[index];
            let Some(answers) = outcome.ok().filter(|answers| answers.stamp == *at) else {
                continue;
            };
            let base = match &questions[*question].1 {
                Some(offer) => base(service, name, &queries, offer).await,
                None => None,
            };
            let needs_digests = base.is_none()
                && questions[*question]
                    .1
                    .as_ref()
                    .is_some_and(|offer| offer.otherwise == Otherwise::Ask);
            found[index] = (!needs_digests).then_some((answers, base));
        }
    }

    let limit = service.limits().max_reply_size;
    let reply = blocking(move || {
        let mut out = Encoder::default();
        let mut size = 0;
        for ((_, _, question), found) in documents.iter().zip(found) {
            let Some((answers, base)) = found else {
                Part::Failed.encode(&mut out);
                continue;
            };
            let mut views = Encoder::default();
            questions[*question].0.encode_reply(
                &answers.answers,
                answers.document.as_deref(),
                &mut views,
            );
            let views = views.into_bytes();
            size += views.len();
            check_size("the reply", size, limit, "max-reply-size")?;
            match base {
                Some(base) => Part::Patch(
                    patch::make(&base, &views)
                        .map_err(Problem::internal)?
                        .into(),
                ),
                None => Part::Views(views.into()),
            }
            .encode(&mut out);
        }
        Ok(out.into_bytes())
    });
    body::whole(
        "application/octet-stream",
        reply.await?.into(),
        accepted_coding(&headers),
    )
    .await
}

fn queries_of(request: &Request) -> Vec<Query> {
    request.views.iter().map(|(view, _)| view.clone()).collect()
}

fn decode(sent: &[u8]) -> Result<(Option<Stamp>, Request, Option<Offer>)> {
    let mut input = Decoder::new(sent);
    let at = Some(input.string()?)
        .filter(|at| !at.is_empty())
        .map(str::parse)
        .transpose()?;
    let (request, offer) = decode_question(&mut input)?;
    Ok((at, request, offer))
}

fn decode_question(input: &mut Decoder<'_>) -> Result<(Request, Option<Offer>)> {
    // The proxy has applied its own limits, and a view may be longer than the query that it serves.
    let parse = |_, text: &str, bindings: &_| Expr::parse(text, bindings).map_err(Problem::from);
    Ok((Request::decode(input, parse)?, Offer::decode(input).ok()))
}

/// The base that the proxy has, if this server can make the very same.
async fn base(
    service: &dyn Service,
    name: &DocumentName,
    views: &[Query],
    offer: &Offer,
) -> Option<Vec<u8>> {
    if !offer.views.is_sorted_by(|a, b| a < b) {
        return None;
    }
    let views: Vec<Query> = offer
        .views
        .iter()
        .map(|&index| views.get(index).cloned())
        .collect::<Option<_>>()?;
    let Answers {
        answers, document, ..
    } = service
        .earlier(name, offer.version.parse().ok()?, views.clone())
        .await?;
    let document = document?;
    let checksum = offer.checksum;
    let reply = blocking(move || {
        let reply = base_reply(&views, &answers, &document);
        Ok((crc32fast::hash(&reply) == checksum).then_some(reply))
    });
    reply.await.ok()?
}
