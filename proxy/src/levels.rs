//! The metrics that are read from elsewhere when they are asked for.

use std::sync::Weak;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;

use crate::follow::Follower;

#[derive(Debug)]
pub(crate) struct Levels(pub(crate) Weak<Follower>);

impl Collector for Levels {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> std::fmt::Result {
        let Some(follower) = self.0.upgrade() else {
            return Ok(());
        };
        let traffic = &follower.registry.context.config.link.traffic;
        for (name, help, count) in [
            (
                "origin_requests",
                "Requests to the origin.",
                &traffic.requests,
            ),
            (
                "origin_link_sent_bytes",
                "Bytes sent to the origin.",
                &traffic.sent,
            ),
            (
                "origin_link_received_bytes",
                "Bytes received from the origin.",
                &traffic.received,
            ),
        ] {
            let counter = ConstCounter::new(count.get());
            counter.encode(encoder.encode_descriptor(
                name,
                help,
                None,
                counter.metric_type(),
            )?)?;
        }
        for (name, help, level) in [
            (
                "cache_bytes",
                "Memory that counts against the cache's size",
                follower.registry.context.budget.used() as f64,
            ),
            ("views", "Cached views", follower.view_count() as f64),
            (
                "feed_lag_seconds",
                "The longest time since a document's feed was known to be current",
                follower.lag().as_secs_f64(),
            ),
        ] {
            let gauge = ConstGauge::new(level);
            gauge.encode(encoder.encode_descriptor(name, help, None, gauge.metric_type())?)?;
        }
        follower.registry.context.widening.encode(&mut encoder)
    }
}
