//! The metrics of the origin's budget.

use std::sync::Arc;

use minview_server::Memory;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::gauge::ConstGauge;

#[derive(Debug)]
pub(crate) struct Levels(pub(crate) Arc<Memory>);

impl Collector for Levels {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> std::fmt::Result {
        for (name, help, bytes) in [
            (
                "cache_bytes",
                "Memory beside the documents, which counts against the cache's size",
                self.0.used(),
            ),
            ("cache_size_bytes", "The cache's size", self.0.limit()),
        ] {
            let gauge = ConstGauge::new(bytes as f64);
            gauge.encode(encoder.encode_descriptor(name, help, None, gauge.metric_type())?)?;
        }
        Ok(())
    }
}
