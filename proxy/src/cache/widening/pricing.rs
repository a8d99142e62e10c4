//! Finding out what wide views cost: from the origin's quote, or else by a [`Probe`].

use std::sync::Arc;

use minview_link::quotes::Inquiry;
use minview_protocol::client::LinkBytes;
use minview_protocol::{Caller, DocumentName, blocking};
use minview_server::Scope;
use minview_views::family::{Probe, Quote};
use minview_views::{CachePlan, Order, Query};
use minview_xpath::Answer;

use super::errands::Buyer;
use crate::context::Context;

/// A sample may cost one part in this many of what its view has been paid.
const SAMPLING_PART: u64 = 8;
/// How well XML is taken to compress where no sample shows it.
const USUAL_RATIO: f64 = 0.2;

/// A quote for each view that one can be had for. Each comes with its sum and its last quote.
pub(super) async fn quotes(
    context: &Context,
    buyer: &Buyer,
    views: &[(Query, u64, Option<Quote>)],
) -> Vec<Option<Quote>> {
    let (documents, is_pattern) = match buyer.scope() {
        Scope::Document(name) => (name.to_string(), false),
        Scope::Pattern(pattern) => (pattern.as_str().into(), true),
    };
    let inquiry = Inquiry {
        documents,
        is_pattern,
        views: views.iter().map(|(view, ..)| view.clone()).collect(),
    };
    match context.origin.views.quote(&inquiry).await {
        Ok(Some(quotes)) => return quotes.into_iter().map(Some).collect(),
        Ok(None) => {}
        Err(_) => return vec![None; views.len()],
    }
    let documents = buyer.documents();
    let name = &documents[documents.len() / 2].name;
    let mut quotes = Vec::new();
    for (view, paid, last) in views {
        quotes.push(probe(context, (name, documents.len()), view, *paid, *last).await);
    }
    quotes
}

/// The quote for `count` documents like the one that is named.
async fn probe(
    context: &Context,
    (name, count): (&DocumentName, usize),
    view: &Query,
    paid: u64,
    last: Option<Quote>,
) -> Option<Quote> {
    let (census, _) = ask(context, name, Probe::census(view)).await?;
    let probe = Probe::read(view, &census)?;
    let uncompressed = probe.guess(1.0, count);
    if uncompressed.bytes.saturating_mul(count as u64) <= paid {
        return Some(uncompressed);
    }
    let ratio = last.map_or(1.0, |last| (last.bytes + 1) as f64 / (last.text + 1) as f64);
    let Some(sample) = probe.sample(((paid / SAMPLING_PART) as f64 / ratio) as u64) else {
        let traffic = &context.config.link.traffic;
        let compresses = traffic.uncompressed_bytes() > traffic.bytes();
        return Some(probe.guess(if compresses { USUAL_RATIO } else { 1.0 }, count));
    };
    let (sample, bytes) = ask(context, name, sample).await?;
    probe.weigh(
        &sample,
        bytes.uncompressed.saturating_sub(bytes.on_link),
        count,
    )
}

/// The origin's answer to a query, which is neither checked nor kept, and what it has cost.
async fn ask(context: &Context, name: &DocumentName, query: Query) -> Option<(Answer, LinkBytes)> {
    let plan = Arc::new(CachePlan::for_estimate(query));
    let fetch = context
        .origin
        .views
        .fetch(name, &plan, Order::Document, None);
    let (outcome, bytes) = Caller::current().metered(fetch).await;
    let (_, supply) = outcome.ok()?;
    let rebuilt = blocking(move || Ok(Arc::unwrap_or_clone(plan).rebuild(supply, None).ok()));
    Some((rebuilt.await.ok()??.answers.pop()?, bytes))
}
