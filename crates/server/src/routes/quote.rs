//! What views would cost, for a proxy that thinks of fetching them.

use bytes::Bytes;
use minview_link::quotes::Inquiry;
use minview_protocol::coding::Coding;
use minview_protocol::{Problem, Result, blocking};
use minview_views::Query;
use minview_views::family::{Quote, Sample};
use minview_xml::Encoder;

use super::inputs::Sent;
use crate::negotiate::accepted_coding;
use crate::shared::State;
use crate::{Answers, Handled, Pricing, QuerySet, Service, body};

/// About this much of each view is compressed. More would compress no better.
const SAMPLE_SIZE: usize = 512 << 10;
/// Of a pattern's documents, this many runs of this many neighbours are looked at.
const RUNS: usize = 4;
const RUN_LENGTH: usize = 24;

/// Tells a proxy about how many bytes some views would take, in a binary form
#[utoipa::path(
    post,
    path = "/v1/quote",
    request_body(content_type = "application/octet-stream"),
    responses(
        (status = 200, description = "The estimates", content_type = "application/octet-stream"),
    ),
)]
pub(super) async fn quote(shared: State, Sent(headers, sent): Sent) -> Handled {
    let service = &*shared.service;
    let inquiry = body::sized(sent.len(), move || Inquiry::decode(&sent)).await?;
    service.limits().check_count(inquiry.views.len(), "views")?;
    let quotes = match service.pricing(&inquiry).await? {
        Pricing::BySample => by_sample(service, inquiry, accepted_coding(&headers)).await?,
        Pricing::Quoted(quotes) => quotes,
        Pricing::Unknown => Vec::new(),
    };
    let mut out = Encoder::default();
    quotes.iter().for_each(|quote| quote.encode(&mut out));
    body::whole(
        "application/octet-stream",
        out.into_bytes().into(),
        Coding::Identity,
    )
    .await
}

async fn by_sample(service: &dyn Service, inquiry: Inquiry, coding: Coding) -> Result<Vec<Quote>> {
    let (sampled, documents) = evaluate(service, &inquiry).await?;
    let quote = move |(index, view): (usize, &Query)| {
        let mut sample = Sample::default();
        for answers in &sampled {
            sample.add(view, &answers.answers[index], SAMPLE_SIZE / sampled.len());
        }
        let on_link = coding.compress(Bytes::copy_from_slice(sample.reply()));
        Ok(sample.quote(on_link.map_err(Problem::internal)?.len(), documents))
    };
    blocking(move || inquiry.views.iter().enumerate().map(quote).collect()).await
}

/// The answers of some of the documents, and how many there are in all.
async fn evaluate(service: &dyn Service, inquiry: &Inquiry) -> Result<(Vec<Answers>, usize)> {
    let set = QuerySet {
        queries: inquiry.views.clone(),
        ..QuerySet::default()
    };
    if !inquiry.is_pattern {
        return Ok((
            vec![service.query(&inquiry.documents.parse()?, set).await?],
            1,
        ));
    }
    let held = service.hold(&inquiry.documents.parse()?, false).await?;
    let members = service.members(&held, "", usize::MAX)?;
    let parts = members.chunks(members.len().div_ceil(RUNS).max(1));
    let runs = parts.flat_map(|part| part.iter().take(RUN_LENGTH));
    let sampled = runs.map(|(name, _)| (name.clone(), None)).collect();
    let outcomes = service.query_each(sampled, set).await?;
    Ok((outcomes.into_iter().flatten().collect(), members.len()))
}
