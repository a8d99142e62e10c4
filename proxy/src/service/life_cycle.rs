//! Readiness, the status and the metrics, and saving the views at the end.

use std::sync::Arc;

use async_trait::async_trait;
use minview_link::Limits;
use minview_protocol::Result;
use minview_protocol::wire::{FullStatus, SourceList, Status};
use minview_server::{LifeCycle, Memory};

use super::Proxy;
use crate::context::Context;
use crate::levels::Levels;

#[async_trait]
impl LifeCycle for Proxy {
    fn limits(&self) -> &Limits {
        &self.context().config.limits
    }

    fn memory(&self) -> Arc<Memory> {
        self.context().budget.server.clone()
    }

    async fn ready(&self) -> Result<()> {
        if self.follower.hears_origin() {
            return Ok(());
        }
        self.limits()
            .wait(|| "the origin's reply".into(), self.origin().views.ready())
            .await
    }

    async fn close(&self) {
        self.follower.registry.save().await;
    }

    fn register(&self, registry: &mut prometheus_client::registry::Registry) {
        self.context().metrics.register(registry);
        registry.register_collector(Box::new(Levels(Arc::downgrade(&self.follower))));
    }

    fn status(&self) -> FullStatus {
        let Context {
            config,
            origin,
            budget,
            ..
        } = self.context();
        let status = Status {
            origin: Some(origin.kind.into()),
            origin_bytes: config.link.traffic.bytes(),
            cache_bytes: budget.used() as u64,
            cache_size: budget.size as u64,
            views: self.follower.view_count() as u64,
            ..Status::default()
        };
        FullStatus {
            status,
            origin_bytes_uncompressed: config.link.traffic.uncompressed_bytes(),
            origin_note: origin.views.planning().note().map(Into::into),
            ..FullStatus::default()
        }
    }

    async fn sources(&self) -> Result<SourceList> {
        match &self.origin().sources {
            Some(origin) => origin.sources().await,
            None => Ok(SourceList::default()),
        }
    }
}
