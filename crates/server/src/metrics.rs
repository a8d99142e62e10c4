//! The metrics that both servers have.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::Service;

pub(crate) struct Metrics {
    pub(crate) registry: Registry,
    /// By the first digit of the status.
    responses: [Counter; 5],
    pub(crate) answer_bytes: Counter,
    pub(crate) subscribers: Gauge,
    pub(crate) requests_in_flight: Gauge,
}

impl Metrics {
    pub(crate) fn new(service: &dyn Service) -> Self {
        let mut registry = Registry::with_prefix("minview");
        let responses = Family::<[(&str, &str); 1], Counter>::default();
        let answer_bytes = Counter::default();
        let subscribers = Gauge::default();
        let requests_in_flight = Gauge::default();
        registry.register(
            "responses",
            "Responses by class of status",
            responses.clone(),
        );
        registry.register(
            "answer_bytes",
            "Bytes of text in the answers to queries",
            answer_bytes.clone(),
        );
        registry.register("subscribers", "Open event streams", subscribers.clone());
        registry.register(
            "requests_in_flight",
            "Requests being served",
            requests_in_flight.clone(),
        );
        service.register(&mut registry);
        let responses = ["1xx", "2xx", "3xx", "4xx", "5xx"]
            .map(|class| responses.get_or_create_owned(&[("status", class)]));
        Self {
            registry,
            responses,
            answer_bytes,
            subscribers,
            requests_in_flight,
        }
    }

    pub(crate) fn count_response(&self, status: u16) {
        self.responses[usize::from(status / 100).clamp(1, 5) - 1].inc();
    }
}
