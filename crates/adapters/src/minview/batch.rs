//! Fetching the views of many documents in one request, or two if some need their paths first.

use std::sync::Arc;

use bytes::Bytes;
use minview_link::batch::{self, Batch, Part};
use minview_link::{LinkClient, patch};
use minview_protocol::{Result, blocking};
use minview_views::Supply;
use minview_views::extract::{Reply, Request, Selection};

use crate::abilities::Wanted;

/// One document on its way.
struct Asked {
    index: usize,
    wanted: Wanted,
    request: Arc<Request>,
    question: Bytes,
    /// What the first request selected, if this is the second.
    selections: Vec<Selection>,
}

/// No reply for one document may be larger than `limit`.
pub(super) async fn fetch(
    client: &LinkClient,
    wanted: Vec<Wanted>,
    limit: u64,
) -> Result<Vec<Option<Supply>>> {
    let mut supplies: Vec<Option<Supply>> = wanted.iter().map(|_| None).collect();
    let mut asked = blocking(move || Ok(first_requests(wanted))).await?;
    while !asked.is_empty() {
        let mut batch = Batch::default();
        for Asked {
            wanted, question, ..
        } in &asked
        {
            batch.push(wanted.name.clone(), wanted.at, question.clone());
        }
        let parts = client.extract_batch(&batch).await?;
        (asked, supplies) = blocking(move || {
            let read = |(asked, part): (Asked, Part)| asked.read(part, limit, &mut supplies);
            Ok((
                asked.into_iter().zip(parts).filter_map(read).collect(),
                supplies,
            ))
        })
        .await?;
    }
    Ok(supplies)
}

fn first_requests(all: Vec<Wanted>) -> Vec<Asked> {
    let mut asked: Vec<Asked> = Vec::with_capacity(all.len());
    for (index, wanted) in all.into_iter().enumerate() {
        let next = match asked
            .last()
            .filter(|last| Arc::ptr_eq(&last.wanted.plan, &wanted.plan))
        {
            Some(last) => Asked {
                index,
                wanted,
                request: last.request.clone(),
                question: last.question.clone(),
                selections: Vec::new(),
            },
            None => Asked::new(index, wanted.plan.request(), wanted, Vec::new()),
        };
        asked.push(next);
    }
    asked
}

impl Asked {
    fn new(index: usize, request: Request, wanted: Wanted, selections: Vec<Selection>) -> Self {
        Self {
            index,
            question: batch::question(&request, wanted.plan.base()),
            request: request.into(),
            wanted,
            selections,
        }
    }

    /// Fills in its supply, or gives its second request. After a fault it does neither.
    fn read(mut self, part: Part, limit: u64, supplies: &mut [Option<Supply>]) -> Option<Self> {
        let plan = &self.wanted.plan;
        let views = match part {
            Part::Views(views) => views,
            Part::Patch(patch) => patch::apply(&plan.base()?.reply, &patch, limit)
                .ok()?
                .into(),
            Part::Failed => return None,
        };
        let reply = plan.read_reply(&self.request, &views, &self.selections);
        let Reply { selections, copies } = reply.ok()?;
        let is_first = self.selections.is_empty();
        self.selections.extend(selections);
        if copies.is_none()
            && is_first
            && let Some(second) = plan.second_request(&self.selections)
        {
            return Some(Self::new(self.index, second, self.wanted, self.selections));
        }
        supplies[self.index] = Some(Supply::of_reply(self.selections, copies));
        None
    }
}
