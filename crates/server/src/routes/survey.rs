//! Telling a proxy in which documents of a pattern some views [select nothing](minview_link::survey).

use std::pin::pin;

use futures_util::TryStreamExt;
use minview_link::survey::{Survey, is_blank};
use minview_protocol::{DocumentName, NamePattern, Result, Stamp, blocking};
use minview_xml::Decoder;

use super::inputs::Sent;
use crate::negotiate::accepted_coding;
use crate::shared::{Shared, State};
use crate::{Answers, Handled, QuerySet, body, many};

/// So many documents are tried first. If most of them have answers, a survey would save nothing.
const SAMPLE: usize = 16;

/// Tells a proxy which documents of a pattern have no answer, in a binary form
#[utoipa::path(
    post,
    path = "/v1/survey",
    request_body(content_type = "application/octet-stream"),
    responses(
        (status = 200, description = "The survey, or nothing if most documents have answers", content_type = "application/octet-stream"),
    ),
)]
pub(super) async fn survey(shared: State, Sent(headers, sent): Sent) -> Handled {
    let service = &shared.service;
    let (pattern, set) = blocking(move || decode(&sent)).await?;
    service.limits().check_count(set.queries.len(), "views")?;
    let held = service.hold(&pattern, false).await?;
    let members = service.members(&held, "", usize::MAX)?;
    let names: Vec<DocumentName> = members.into_iter().map(|(name, _)| name).collect();

    let sample = names.iter().step_by(names.len() / SAMPLE + 1).cloned();
    let (blank, others) = sort_out(&shared, sample.collect(), &set).await?;
    let mut reply = Vec::new();
    if blank.len() > others.len() {
        let (blank, others) = sort_out(&shared, names, &set).await?;
        reply = blocking(move || Ok(Survey::new(&blank, others).encode())).await?;
    }
    body::whole(
        "application/octet-stream",
        reply.into(),
        accepted_coding(&headers),
    )
    .await
}

fn decode(sent: &[u8]) -> Result<(NamePattern, QuerySet)> {
    let mut input = Decoder::new(sent);
    let pattern: NamePattern = input.string()?.parse()?;
    let set = QuerySet {
        queries: minview_link::decode_views(&mut input)?,
        pattern: Some(pattern.clone()),
        takes_text: true,
        ..QuerySet::default()
    };
    Ok((pattern, set))
}

/// The documents whose answers are all blank, with their states, and the names of the others.
async fn sort_out(
    shared: &Shared,
    names: Vec<DocumentName>,
    set: &QuerySet,
) -> Result<(Vec<(DocumentName, Stamp)>, Vec<DocumentName>)> {
    let mut blank = Vec::new();
    let mut others = Vec::new();
    let mut batches = pin!(many::batches(shared.service.clone(), names, set.clone()));
    while let Some(batch) = batches.try_next().await? {
        for (name, answers) in batch {
            match answers {
                Some(Answers { stamp, answers, .. }) if answers.iter().all(is_blank) => {
                    blank.push((name, stamp))
                }
                _ => others.push(name),
            }
        }
    }
    Ok((blank, others))
}
