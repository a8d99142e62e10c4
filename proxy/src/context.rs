//! What the caches of all documents share.

use std::collections::BTreeMap;
use std::sync::Arc;

use minview_origins::Origin;
use minview_protocol::DocumentName;
use minview_schema::Schema;

use crate::Config;
use crate::budget::Budget;
use crate::connection::Connection;
use crate::metrics::Metrics;
use crate::rewriter::{Rewriter, Rewriters};
use minview_server::ChangeLog;

pub(crate) struct Context {
    pub(crate) config: Config,
    pub(crate) origin: Origin,
    /// The DTDs of `--assume-dtd`.
    pub(crate) assumed: BTreeMap<DocumentName, Arc<Rewriter>>,
    pub(crate) budget: Budget,
    pub(crate) metrics: Metrics,
    pub(crate) connection: Connection,
    pub(crate) changes: Arc<ChangeLog>,
    pub(crate) rewriters: Rewriters,
}

impl Context {
    pub(crate) fn new(config: Config, origin: Origin) -> Self {
        let assumed = config.assumed_dtds.iter().map(|(name, dtd)| {
            (
                name.clone(),
                Rewriter::new(Schema::new(dtd.clone(), None).into()).into(),
            )
        });
        Self {
            origin,
            assumed: assumed.collect(),
            budget: Budget::new(config.cache_size.as_u64() as usize),
            metrics: Metrics::default(),
            connection: Connection::default(),
            rewriters: Rewriters::default(),
            changes: ChangeLog::new(
                (config.cache_size.as_u64() as usize / 32).clamp(256 << 10, 16 << 20),
            )
            .into(),
            config,
        }
    }
}
