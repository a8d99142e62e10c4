//! Fetching the wide view of a family once its misses have paid for it.
//!
//! The [`Ledger`] decides. This module tells it what each fetch has cost, and runs its errands on
//! tasks of their own, so that no client waits for a price or for a large view.

mod errands;
mod pricing;
mod report;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ahash::AHashMap;
use errands::Buyer;
use minview_adapters::Planning;
use minview_protocol::DocumentName;
use minview_server::{FamilyReport, Scope};
use minview_views::Query;
use minview_views::family::{Form, Ledger, Payment, Setback, Terms};
use parking_lot::Mutex;
pub(crate) use report::FamilyMetrics;
use tokio_util::sync::CancellationToken;

use super::DocumentCache;
use super::fetch::Fetcher;
use crate::Config;
use crate::context::Context;

/// The ledger may take one part in this many of the cache.
const SHARE_OF_CACHE: u64 = 32;
const LEAST_LEDGER: u64 = 32 << 10;
const MAX_LEDGER: u64 = 16 << 20;
/// What a query takes in a request and a reply, beside its answer.
const QUERY_OVERHEAD: u64 = 64;
/// The longest that a miss waits for a small wide view that is on its way.
const PATIENCE: Duration = Duration::from_secs(2);

/// The families of all documents and patterns.
pub(crate) struct Widening {
    is_on: bool,
    planning: Planning,
    terms: Terms,
    /// No other lock is taken while this is held.
    ledger: Mutex<Ledger<Scope>>,
    /// What the budget has been told that the ledger takes.
    bytes: AtomicUsize,
    /// For each document, the end of the last small purchase that is under way.
    arriving: Mutex<AHashMap<DocumentName, CancellationToken>>,
}

/// What one fetch brought: each query that the origin was asked, with the size of its answer.
pub(super) type Fetched = Vec<(Query, u64)>;

impl Widening {
    pub(crate) fn new(config: &Config, planning: Planning) -> Self {
        // Each reply of copies is checked by a second request.
        let requests = if planning == Planning::Paths { 1 } else { 2 };
        let size = config.cache_size.as_u64();
        let terms = Terms {
            fetch_cost: config.request_cost.as_u64().min(1 << 40) * requests,
            room: size / 4 * 3,
            max_bytes: (size / SHARE_OF_CACHE).clamp(LEAST_LEDGER, MAX_LEDGER) as usize,
        };
        Self {
            is_on: config.widen,
            planning,
            terms,
            ledger: Mutex::new(Ledger::new(terms)),
            bytes: AtomicUsize::new(0),
            arriving: Mutex::default(),
        }
    }

    /// Tells the ledger of a write to a document.
    pub(super) fn set_back(&self, name: &DocumentName, setback: Setback<'_>) {
        self.ledger
            .lock()
            .set_back(&Scope::Document(name.clone()), setback);
    }

    /// Waits for a small wide view of the document that is on its way, and says whether there was
    /// one. It will be here before the reply to a new request could.
    pub(super) async fn wait_for_arrival(&self, name: &DocumentName) -> bool {
        let Some(over) = self.arriving.lock().get(name).cloned() else {
            return false;
        };
        tokio::time::timeout(PATIENCE, over.cancelled())
            .await
            .is_ok()
    }

    fn form(&self) -> Form {
        match self.planning {
            Planning::Paths => Form::Paths,
            Planning::Copies | Planning::SimplePaths => Form::Copies,
        }
    }

    /// Divides what a fetch has cost among its queries.
    fn payments(&self, fetched: Fetched, bytes: u64) -> Vec<Payment> {
        let weights: u64 = fetched.iter().map(|(_, text)| QUERY_OVERHEAD + text).sum();
        let requests = match self.form() {
            Form::Paths => self.terms.fetch_cost / fetched.len().max(1) as u64,
            // A plain origin takes one view at a time.
            Form::Copies => self.terms.fetch_cost,
        };
        let payment = |(query, text)| {
            let share = (QUERY_OVERHEAD + text) as f64 / weights as f64;
            Payment {
                query,
                cost: (bytes as f64 * share) as u64 + requests,
                text,
            }
        };
        fetched.into_iter().map(payment).collect()
    }
}

/// Pays for a fetch of `bytes` from one document, and starts what that has earned. It takes the
/// document's lock, so call it on a blocking thread.
pub(super) fn pay_for_one(fetcher: &Fetcher, fetched: Fetched, bytes: u64) -> Option<FamilyReport> {
    pay(
        &fetcher.views.context,
        Buyer::One(fetcher.clone()),
        fetched,
        bytes,
    )
}

/// The same for those `documents` of a pattern that have missed.
pub(super) fn pay_for_many(
    scope: Scope,
    documents: Vec<Arc<DocumentCache>>,
    fetched: Fetched,
    bytes: u64,
) -> Option<FamilyReport> {
    let context = documents.first()?.views.context.clone();
    pay(&context, Buyer::Many(scope, documents), fetched, bytes)
}

fn pay(context: &Arc<Context>, buyer: Buyer, fetched: Fetched, bytes: u64) -> Option<FamilyReport> {
    let widening = Some(&context.widening).filter(|widening| widening.is_on)?;
    let scope = buyer.scope();
    let payments = widening.payments(fetched, bytes);
    let mut ledger = widening.ledger.lock();
    let views = ledger.pay(&scope, &payments, widening.form());
    let size = ledger.memory_size();
    context
        .budget
        .resize(widening.bytes.swap(size, Ordering::Relaxed), size);
    drop(ledger);
    if views.is_empty() {
        return None;
    }
    errands::start(context, buyer, &views);
    widening.report(&scope, &views)
}
