//! What each route does at a proxy.

mod feeds;
mod life_cycle;
mod past;
mod pinned;
mod reads;
mod writes;

use std::sync::Arc;

use minview_adapters::Origin;
use minview_protocol::{DocumentName, Result};
use minview_server::QuerySet;
use pinned::PinnedView;
use tokio_util::sync::DropGuard;

use crate::Config;
use crate::cache::DocumentCache;
use crate::context::Context;
use crate::follow::Follower;
use crate::past::PastViews;

/// A proxy, to be served by a [`Server`](minview_server::Server).
pub struct Proxy {
    follower: Arc<Follower>,
    past: PastViews,
    /// Ends its tasks. The copies that those tasks hold have none.
    _stop: Option<DropGuard>,
}

impl Proxy {
    /// It fails on a URL or a pinned view that it cannot read. The origin need not be up yet.
    pub async fn new(config: Config) -> Result<Self> {
        let origin = minview_adapters::connect(&config.origin_settings()).await?;
        Self::in_front_of(origin, config)
    }

    pub(crate) fn in_front_of(origin: Origin, config: Config) -> Result<Self> {
        let check = |(documents, xpath): &(_, String)| PinnedView::new(documents, xpath);
        let pinned: Vec<PinnedView> = config.pins.iter().map(check).collect::<Result<_>>()?;
        let past = PastViews::new(config.cache_size.as_u64() / 8);
        let follower = Follower::start(Context::new(config, origin));
        let stopped = follower.stopped.clone();
        let proxy = |_stop| Self {
            follower: follower.clone(),
            past: past.clone(),
            _stop,
        };
        for view in pinned {
            tokio::spawn(
                stopped
                    .clone()
                    .run_until_cancelled_owned(view.keep(proxy(None))),
            );
        }
        Ok(proxy(Some(stopped.drop_guard())))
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
