//! What each route does at a proxy.

mod feeds;
mod life_cycle;
mod past;
mod reads;
mod writes;

use std::sync::Arc;

use minview_adapters::Origin;
use minview_protocol::{DocumentName, Result};
use minview_server::QuerySet;
use tokio_util::sync::DropGuard;

use crate::Config;
use crate::cache::DocumentCache;
use crate::context::Context;
use crate::follow::Follower;
use crate::past::PastViews;
use crate::prologs::Prologs;
use crate::shared_files::SharedFiles;

/// A proxy, to be served by a [`Server`](minview_server::Server).
pub struct Proxy {
    follower: Arc<Follower>,
    files: SharedFiles,
    past: PastViews,
    prologs: Prologs,
    /// Ends the tasks that follow the origin.
    _stop: DropGuard,
}

impl Proxy {
    /// It fails on a URL that it cannot read. The origin need not be up yet.
    pub async fn new(config: Config) -> Result<Self> {
        let origin = minview_adapters::connect(&config.origin_settings()).await?;
        Ok(Self::in_front_of(origin, config))
    }

    pub(crate) fn in_front_of(origin: Origin, config: Config) -> Self {
        let past = PastViews::new(config.cache_size.as_u64() / 8);
        let prologs = Prologs::new(config.cache_size.as_u64() / 64);
        let follower = Follower::start(Context::new(config, origin));
        Self {
            past,
            prologs,
            files: SharedFiles::default(),
            _stop: follower.stopped.clone().drop_guard(),
            follower,
        }
    }

    fn context(&self) -> &Context {
        &self.follower.registry.context
    }

    fn origin(&self) -> &Origin {
        &self.context().origin
    }

    /// A document's cache, as current as `set` asks. No old views stand in for it.
    async fn current_cache(
        &self,
        name: &DocumentName,
        set: &QuerySet,
    ) -> Result<Arc<DocumentCache>> {
        let cache = async |cache, outage: Option<_>| outage.map_or(Ok(cache), Err);
        self.follower.with_cache(name, set, cache).await
    }
}
