//! What the caches of all documents share.

use std::collections::BTreeMap;
use std::sync::Arc;

use minview_origins::Origin;
use minview_protocol::DocumentName;
use minview_schema::Schema;

use crate::Config;
use crate::budget::Budget;
use crate::metrics::Metrics;

pub(crate) struct Context {
    pub(crate) config: Config,
    pub(crate) origin: Origin,
    /// The DTDs of `--assume-dtd`.
    pub(crate) assumed: BTreeMap<DocumentName, Arc<Schema>>,
    pub(crate) budget: Budget,
    pub(crate) metrics: Metrics,
}

impl Context {
    pub(crate) fn new(config: Config, origin: Origin) -> Self {
        let assumed = config
            .assumed_dtds
            .iter()
            .map(|(name, dtd)| (name.clone(), Schema::new(dtd.clone(), None).into()));
        Self {
            origin,
            assumed: assumed.collect(),
            budget: Budget::new(config.cache_size.as_u64() as usize),
            metrics: Metrics::default(),
            config,
        }
    }
}
