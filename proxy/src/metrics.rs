//! The metrics that only a proxy has.

use minview_protocol::wire::UpkeepOutcome;
use minview_server::Report;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;

use crate::cache::FamilyMetrics;

type Counters<const LABELS: usize> = Family<[(&'static str, &'static str); LABELS], Counter>;

pub(crate) struct Metrics {
    outcomes: Counters<2>,
    upkeep: Counters<1>,
    /// The one of `outcomes` that the quickest requests count.
    pub(crate) hits: Counter,
    pub(crate) evictions: Counter,
    pub(crate) resyncs: Counter,
    pub(crate) families: FamilyMetrics,
}

impl Default for Metrics {
    fn default() -> Self {
        let outcomes = Counters::<2>::default();
        let metrics = Self {
            hits: outcomes.get_or_create_owned(&[("outcome", "hit"), ("reason", "")]),
            outcomes,
            upkeep: Counters::default(),
            evictions: Counter::default(),
            resyncs: Counter::default(),
            families: FamilyMetrics::default(),
        };
        // Each shows from the start, also at zero.
        for outcome in [
            UpkeepOutcome::Irrelevant,
            UpkeepOutcome::Patched,
            UpkeepOutcome::Refreshed,
        ] {
            metrics.count_upkeep(outcome, 0);
        }
        metrics
    }
}

impl Metrics {
    pub(crate) fn count_answers(&self, report: &Report) {
        let reason = if report.is_stale {
            "stale"
        } else {
            report.reason.unwrap_or_default()
        };
        self.outcomes
            .get_or_create(&[("outcome", report.outcome.name()), ("reason", reason)])
            .inc();
    }

    pub(crate) fn count_upkeep(&self, outcome: UpkeepOutcome, views: usize) {
        self.upkeep
            .get_or_create(&[("outcome", outcome.name())])
            .inc_by(views as u64);
    }

    pub(crate) fn register(&self, registry: &mut Registry) {
        self.families.register(registry);
        registry.register(
            "cache_outcomes",
            "Query sets by where their answers came from",
            self.outcomes.clone(),
        );
        registry.register(
            "upkeep_outcomes",
            "Views by what an update meant for them",
            self.upkeep.clone(),
        );
        registry.register(
            "evictions",
            "Views dropped for room",
            self.evictions.clone(),
        );
        registry.register(
            "resyncs",
            "Times that all views of a document were dropped",
            self.resyncs.clone(),
        );
    }
}
