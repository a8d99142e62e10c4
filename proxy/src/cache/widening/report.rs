//! How families stand, for `Cache-Status`, `explain`, the status and the metrics.

use std::cmp::Reverse;
use std::time::SystemTime;

use minview_protocol::DocumentName;
use minview_server::{FamilyReport, FamilyStatus, Scope};
use minview_views::Query;
use minview_views::family::Standing;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::Widening;

/// How many wide views the status lists, and how many get series of their own in the metrics.
const IN_STATUS: usize = 100;
const IN_METRICS: usize = 20;

#[derive(Default)]
pub(crate) struct FamilyMetrics {
    pub(super) widenings: Counter,
    pub(super) wide_bytes: Counter,
    pub(super) quote_bytes: Counter,
}

impl FamilyMetrics {
    pub(crate) fn register(&self, registry: &mut Registry) {
        for (name, help, counter) in [
            (
                "widenings",
                "Wide views fetched or brought up to date",
                &self.widenings,
            ),
            (
                "widening_bytes",
                "Bytes on the origin link for wide views",
                &self.wide_bytes,
            ),
            (
                "quote_bytes",
                "Bytes on the origin link for their prices",
                &self.quote_bytes,
            ),
        ] {
            registry.register(name, help, counter.clone());
        }
    }
}

impl Widening {
    /// Tells of the one of `views` that is nearest to being bought.
    pub(super) fn report(&self, scope: &Scope, views: &[Query]) -> Option<FamilyReport> {
        let ledger = self.ledger.lock();
        let standings = views.iter().filter_map(|view| ledger.standing(scope, view));
        let left = |standing: &Standing| {
            standing
                .price
                .map_or(u64::MAX, |price| price.saturating_sub(standing.paid))
        };
        let Standing { paid, price, .. } =
            standings.min_by_key(|standing| (standing.is_too_large, left(standing)))?;
        Some(FamilyReport::Paying { paid, price })
    }

    /// A line for each wide view of the family of `query`.
    pub(crate) fn explain(&self, name: &DocumentName, query: &Query) -> Vec<String> {
        let scope = Scope::Document(name.clone());
        let standings = self.ledger.lock().standings_of(&scope, query, self.form());
        standings.iter().map(in_words).collect()
    }

    /// The wide views that matter most.
    pub(crate) fn status(&self) -> Vec<FamilyStatus> {
        let status = |(docs, standing): (String, Standing)| FamilyStatus {
            docs,
            view: standing.view.to_string(),
            paid: standing.paid,
            price: standing.price,
            too_large: standing.is_too_large,
            widened_at: standing.widened.map(rfc_3339),
        };
        self.largest(IN_STATUS).into_iter().map(status).collect()
    }

    /// Writes the gauges of the wide views that matter most.
    pub(crate) fn encode(&self, encoder: &mut DescriptorEncoder<'_>) -> std::fmt::Result {
        let largest = self.largest(IN_METRICS);
        let mut gauges = |name, help, level: fn(&Standing) -> Option<u64>| {
            let mut gauges = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (docs, standing) in &largest {
                if let Some(level) = level(standing) {
                    let labels = [("docs", docs.clone()), ("view", standing.view.to_string())];
                    ConstGauge::new(level as f64).encode(gauges.encode_family(&labels)?)?;
                }
            }
            Ok(())
        };
        gauges(
            "family_paid_bytes",
            "What misses have paid towards a wide view",
            |standing| Some(standing.paid),
        )?;
        gauges(
            "family_price_bytes",
            "The sum at which a wide view is fetched",
            |standing| standing.price,
        )?;
        gauges(
            "family_widened_timestamp_seconds",
            "When a wide view was last fetched",
            |standing| {
                Some(
                    standing
                        .widened?
                        .duration_since(SystemTime::UNIX_EPOCH)
                        .ok()?
                        .as_secs(),
                )
            },
        )
    }

    /// The `count` wide views that have been paid most, where one that was bought has paid its
    /// price. Each comes with its document or pattern.
    fn largest(&self, count: usize) -> Vec<(String, Standing)> {
        let ledger = self.ledger.lock();
        let mut all: Vec<_> = ledger.standings().collect();
        all.sort_by_key(|(_, standing)| {
            Reverse(standing.paid + standing.widened.and(standing.price).unwrap_or(0))
        });
        let named = |(scope, standing): (&Scope, Standing)| match scope {
            Scope::Document(name) => (name.to_string(), standing),
            Scope::Pattern(pattern) => (pattern.as_str().into(), standing),
        };
        all.into_iter().take(count).map(named).collect()
    }
}

fn in_words(
    Standing {
        view,
        paid,
        price,
        is_too_large,
        widened,
    }: &Standing,
) -> String {
    let price = match price {
        _ if *is_too_large => ", which would not fit the cache".into(),
        Some(price) => format!(", whose price is {price}"),
        None => ", whose price has not been asked yet".into(),
    };
    let widened = widened.map(|time| format!("; it was widened at {}", rfc_3339(time)));
    format!(
        "its family has paid {paid} bytes towards the wide view {view}{price}{}",
        widened.unwrap_or_default()
    )
}

fn rfc_3339(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}
