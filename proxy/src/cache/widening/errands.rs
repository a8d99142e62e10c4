//! Carrying out what the ledger decides.

use std::sync::Arc;
use std::time::SystemTime;

use minview_protocol::{Result, blocking};
use minview_server::Scope;
use minview_views::Query;
use minview_views::family::{Errand, Need, Quote};
use tokio_util::sync::CancellationToken;

use super::pricing;
use crate::cache::fetch::Fetcher;
use crate::cache::{DocumentCache, Views, many};
use crate::context::Context;

/// A view of at most this many bytes takes about as long to come as any reply does.
const SMALL: u64 = 16 << 10;

/// The documents that a wide view would be fetched for.
pub(super) enum Buyer {
    One(Fetcher),
    /// Those of a pattern that have just missed.
    Many(Scope, Vec<Arc<DocumentCache>>),
}

impl Buyer {
    pub(super) fn scope(&self) -> Scope {
        match self {
            Self::One(fetcher) => Scope::Document(fetcher.views.name.clone()),
            Self::Many(scope, _) => scope.clone(),
        }
    }

    pub(super) fn documents(&self) -> Vec<&Views> {
        match self {
            Self::One(fetcher) => vec![&fetcher.views],
            Self::Many(_, all) => all.iter().map(|document| &*document.views).collect(),
        }
    }

    fn need(&self, view: &Query) -> Need {
        let needs = self.documents().into_iter().map(|views| views.need(view));
        needs.fold(Need::default(), |all, one| Need {
            absent: all.absent + one.absent,
            outdated: all.outdated + one.outdated,
        })
    }

    async fn fetch(&self, view: &Query) -> Result<u64> {
        match self {
            Self::One(fetcher) => fetcher.buy(view).await,
            Self::Many(_, documents) => many::buy(documents.clone(), view).await,
        }
    }
}

/// Starts the errand, if any, that the payments towards `views` have made due. It takes the
/// documents' locks, so call it on a blocking thread.
pub(super) fn start(context: &Arc<Context>, buyer: Buyer, views: &[Query]) {
    let widening = &context.widening;
    let needs: Vec<_> = views
        .iter()
        .map(|view| (view.clone(), buyer.need(view)))
        .collect();
    let errand = widening.ledger.lock().decide(&buyer.scope(), &needs);
    match errand {
        None => {}
        Some(Errand::Quote(unknown)) => {
            tokio::spawn(quote(context.clone(), buyer, unknown, views.to_vec()));
        }
        Some(Errand::Buy(view, price)) => {
            let over = CancellationToken::new();
            if let Buyer::One(fetcher) = &buyer
                && price <= SMALL + 2 * widening.terms.fetch_cost
            {
                widening
                    .arriving
                    .lock()
                    .insert(fetcher.views.name.clone(), over.clone());
            }
            tokio::spawn(buy(context.clone(), buyer, view, over));
        }
    }
}

/// Finds the prices of the `unknown` views, and then decides about all `views` again.
async fn quote(
    context: Arc<Context>,
    buyer: Buyer,
    unknown: Vec<(Query, u64, Option<Quote>)>,
    views: Vec<Query>,
) {
    let (quotes, bytes) = pricing::quotes(&context, &buyer, &unknown).await;
    context.metrics.families.quote_bytes.inc_by(bytes);
    let cost = (bytes + context.widening.terms.fetch_cost) / unknown.len() as u64;
    let settle = move || {
        for ((view, ..), quote) in unknown.iter().zip(quotes) {
            let held = match &buyer {
                Buyer::One(fetcher) => fetcher.views.held_text(view),
                Buyer::Many(..) => 0,
            };
            context
                .widening
                .ledger
                .lock()
                .quoted(&buyer.scope(), view, quote, held, cost);
        }
        start(&context, buyer, &views);
        Ok(())
    };
    // It can fail only while the process is stopping.
    let _ = blocking(settle).await;
}

async fn buy(context: Arc<Context>, buyer: Buyer, view: Query, over: CancellationToken) {
    // Until it has been used, a new view would be the first to be evicted.
    let pins: Vec<_> = buyer
        .documents()
        .iter()
        .map(|views| views.pins.pin(&view))
        .collect();
    let outcome = buyer.fetch(&view).await;
    let over = over.drop_guard();
    let settle = move || {
        let (widening, scope) = (&context.widening, buyer.scope());
        match outcome {
            Ok(bytes) => {
                let (cost, now) = (bytes + widening.terms.fetch_cost, SystemTime::now());
                let is_member =
                    widening
                        .ledger
                        .lock()
                        .bought(&scope, &view, cost, widening.form(), now);
                for views in buyer.documents() {
                    views.adopt_wide(&view, now, &is_member);
                }
                context.metrics.families.widenings.inc();
                context.metrics.families.wide_bytes.inc_by(bytes);
                tracing::debug!(?scope, %view, bytes, "a family was widened");
            }
            Err(problem) => {
                widening.ledger.lock().failed(&scope, &view);
                tracing::warn!(?scope, %view, %problem, "a wide view could not be fetched");
            }
        }
        drop((pins, over));
        widening
            .arriving
            .lock()
            .retain(|_, over| !over.is_cancelled());
        Ok(())
    };
    // It can fail only while the process is stopping.
    let _ = blocking(settle).await;
}
