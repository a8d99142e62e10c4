//! The metrics that only a proxy has.

use std::sync::Weak;

use minview_protocol::service::Report;
use minview_protocol::wire::UpkeepOutcome;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::Shared;

type Counters<const LABELS: usize> = Family<[(&'static str, &'static str); LABELS], Counter>;

pub(crate) struct Metrics {
    outcomes: Counters<2>,
    upkeep: Counters<1>,
    /// The one of `outcomes` that the quickest requests count.
    pub(crate) hits: Counter,
    pub(crate) evictions: Counter,
    pub(crate) resyncs: Counter,
}

impl Default for Metrics {
    fn default() -> Self {
        let (outcomes, upkeep, evictions, resyncs): (Counters<2>, _, _, _) = Default::default();
        let hits = outcomes.get_or_create_owned(&[("outcome", "hit"), ("reason", "")]);
        let metrics = Self { outcomes, upkeep, hits, evictions, resyncs };
        [UpkeepOutcome::Irrelevant, UpkeepOutcome::Patched, UpkeepOutcome::Refreshed]
            .into_iter()
            .for_each(|outcome| metrics.count_upkeep(outcome, 0));
        metrics
    }
}

impl Metrics {
    pub(crate) fn count_answers(&self, report: &Report) {
        let reason = if report.is_stale { "stale" } else { report.reason.unwrap_or_default() };
        self.outcomes.get_or_create(&[("outcome", report.outcome.name()), ("reason", reason)]).inc();
    }

    pub(crate) fn count_upkeep(&self, outcome: UpkeepOutcome, views: usize) {
        self.upkeep.get_or_create(&[("outcome", outcome.name())]).inc_by(views as u64);
    }
}

pub(crate) fn register(shared: &std::sync::Arc<Shared>, registry: &mut Registry) {
    let (metrics, traffic) = (&shared.metrics, &shared.config.link.traffic);
    registry.register("cache_outcomes", "Query sets by where their answers came from", metrics.outcomes.clone());
    registry.register("upkeep_outcomes", "Views by what an update meant for them", metrics.upkeep.clone());
    registry.register("evictions", "Views dropped for room", metrics.evictions.clone());
    registry.register("resyncs", "Times that all views of a document were dropped", metrics.resyncs.clone());
    registry.register("origin_requests", "Requests to the origin", traffic.requests.clone());
    registry.register("origin_link_sent_bytes", "Bytes sent to the origin", traffic.sent.clone());
    registry.register("origin_link_received_bytes", "Bytes received from the origin", traffic.received.clone());
    registry.register_collector(Box::new(Levels(std::sync::Arc::downgrade(shared))));
}

/// The gauges, which are read when they are asked for.
#[derive(Debug)]
struct Levels(Weak<Shared>);

impl Collector for Levels {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> std::fmt::Result {
        let Some(shared) = self.0.upgrade() else { return Ok(()) };
        let sites = shared.all_sites();
        let lag = sites.iter().map(|site| site.trust.lag()).max().unwrap_or_default();
        let levels = [
            ("cache_bytes", "Memory that counts against the cache's size", shared.budget.used(&sites) as f64),
            ("views", "Cached views", sites.iter().map(|site| site.view_count()).sum::<usize>() as f64),
            ("feed_lag_seconds", "The longest time since a document's feed was known to be current", lag.as_secs_f64()),
        ];
        levels.into_iter().try_for_each(|(name, help, level)| {
            let gauge = ConstGauge::new(level);
            gauge.encode(encoder.encode_descriptor(name, help, None, gauge.metric_type())?)
        })
    }
}
