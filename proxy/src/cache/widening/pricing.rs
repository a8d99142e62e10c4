//! Finding out what wide views cost: from the origin's quote, or else by a [`Probe`].

use std::sync::Arc;

use minview_adapters::Planning;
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

/// A quote for each view that one can be had for, and the bytes that asking has cost. Each view
/// comes with its sum and its last quote.
pub(super) async fn quotes(
    context: &Context,
    buyer: &Buyer,
    views: &[(Query, u64, Option<Quote>)],
) -> (Vec<Option<Quote>>, u64) {
    let (documents, is_pattern) = match buyer.scope() {
        Scope::Document(name) => (name.to_string(), false),
        Scope::Pattern(pattern) => (pattern.as_str().into(), true),
    };
    let inquiry = Inquiry {
        documents,
        is_pattern,
        views: views.iter().map(|(view, ..)| view.clone()).collect(),
    };
    let (quoted, bytes) = Caller::current()
        .metered(context.origin.views.quote(&inquiry))
        .await;
    let mut spent = bytes.on_link;
    match quoted {
        Ok(Some(quotes)) => return (quotes.into_iter().map(Some).collect(), spent),
        Ok(None) => {}
        Err(_) => return (vec![None; views.len()], spent),
    }
    let documents = buyer.documents();
    let name = &documents[documents.len() / 2].name;
    let mut quotes = Vec::new();
    for (view, paid, last) in views {
        quotes.push(
            probe(
                context,
                (name, documents.len()),
                view,
                *paid,
                *last,
                &mut spent,
            )
            .await,
        );
    }
    (quotes, spent)
}

/// The quote for `count` documents like the one that is named. Its bytes are added to `spent`.
async fn probe(
    context: &Context,
    (name, count): (&DocumentName, usize),
    view: &Query,
    paid: u64,
    last: Option<Quote>,
    spent: &mut u64,
) -> Option<Quote> {
    let (census, overhead) = ask(context, name, Probe::census(view)).await?;
    *spent += overhead.on_link;
    let probe = Probe::read(view, &census)?;
    // BaseX compresses inside its larger replies, which the count of the link's bytes does not show.
    let hides_compression =
        context.config.link.compression && context.origin.views.planning() == Planning::Paths;
    let uncompressed = probe.guess(1.0, count);
    if uncompressed.bytes.saturating_mul(count as u64) <= paid {
        return Some(uncompressed);
    }
    let ratio = last.map_or(1.0, |last| (last.bytes + 1) as f64 / (last.text + 1) as f64);
    let Some(sample) = probe.sample(((paid / SAMPLING_PART) as f64 / ratio) as u64) else {
        let traffic = &context.config.link.traffic;
        let compresses = hides_compression || traffic.uncompressed_bytes() > traffic.bytes();
        return Some(probe.guess(if compresses { USUAL_RATIO } else { 1.0 }, count));
    };
    let (sample, bytes) = ask(context, name, sample).await?;
    *spent += bytes.on_link;
    let saved = match bytes.uncompressed.saturating_sub(bytes.on_link) {
        0 if hides_compression => (sample.text_size() as f64 * (1.0 - USUAL_RATIO)) as u64,
        seen => seen,
    };
    probe.weigh(&sample, saved, count)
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
