//! What the caches of all documents share.

use std::collections::BTreeMap;
use std::sync::Arc;

use minview_adapters::Origin;
use minview_protocol::DocumentName;
use minview_schema::Schema;
use minview_views::{Lacks, Query};

use crate::Config;
use crate::budget::Budget;
use crate::cache::Widening;
use crate::connection::Connection;
use crate::disk::{Folder, Shelves};
use crate::metrics::Metrics;
use crate::rewriter::{Rewriter, Rewriters};
use crate::surveys::Surveys;
use ahash::AHashSet;
use minview_server::ChangeLog;
use parking_lot::Mutex;
use std::path::Path;

pub(crate) struct Context {
    pub(crate) config: Config,
    pub(crate) origin: Origin,
    /// The DTDs of `--assume-dtd`.
    pub(crate) assumed: BTreeMap<DocumentName, Arc<Rewriter>>,
    pub(crate) budget: Budget,
    pub(crate) widening: Widening,
    pub(crate) metrics: Metrics,
    pub(crate) connection: Connection,
    pub(crate) changes: Arc<ChangeLog>,
    pub(crate) rewriters: Rewriters,
    /// That of `--cache-dir`, if it can be used.
    pub(crate) folder: Option<Folder>,
    /// The evicted views that are in it.
    pub(crate) shelves: Shelves,
    pub(crate) surveys: Surveys,
    /// The documents whose files may be behind.
    pub(crate) unsaved: Mutex<AHashSet<DocumentName>>,
}

impl Context {
    /// What the origin lacks, if one of `queries` needs that.
    pub(crate) fn lacks_for(&self, queries: &[Query]) -> Option<Lacks> {
        let lacks = self.origin.views.lacks()?;
        queries
            .iter()
            .any(|query| !lacks.allows(query.expr()))
            .then_some(lacks)
    }

    /// Makes [`Self::lacks_for`] right for `queries`, if the origin can be asked. If it cannot, what
    /// is cached may still answer them.
    pub(crate) async fn find_lacks(&self, queries: &[Query]) {
        if !queries.iter().all(|query| query.expr().is_core())
            && let Err(problem) = self.origin.views.find_lacks().await
        {
            tracing::debug!(%problem, "the origin's functions are not known");
        }
    }

    pub(crate) fn new(config: Config, origin: Origin) -> Self {
        let assumed = config.assumed_dtds.iter().map(|(name, dtd)| {
            (
                name.clone(),
                Rewriter::new(Schema::new(dtd.clone(), None).into()).into(),
            )
        });
        let budget = Budget::new(config.cache_size.as_u64() as usize);
        let folder = config.cache_dir.as_deref();
        let folder = folder.and_then(|path| open_folder(path, &config));
        Self {
            shelves: Shelves::new(folder.as_ref(), budget.server.clone()),
            surveys: Surveys::default(),
            widening: Widening::new(&config, origin.views.planning()),
            origin,
            assumed: assumed.collect(),
            budget,
            metrics: Metrics::default(),
            connection: Connection::default(),
            rewriters: Rewriters::default(),
            folder,
            unsaved: Mutex::default(),
            changes: ChangeLog::new(
                (config.cache_size.as_u64() as usize / 32).clamp(256 << 10, 16 << 20),
            )
            .into(),
            config,
        }
    }
}

/// The folder is never the truth, so the proxy does without one that it cannot use.
fn open_folder(path: &Path, config: &Config) -> Option<Folder> {
    let size = config
        .cache_dir_size
        .map_or(config.cache_size.as_u64().saturating_mul(2), |size| {
            size.as_u64()
        });
    // A header may choose whose documents a plain origin shows.
    let origin = format!("{} {:?}", config.origin, config.headers);
    let report = |error: &std::io::Error| tracing::warn!(folder = %path.display(), %error, "the cache folder is not used");
    Folder::open(path, &origin, size).inspect_err(report).ok()
}
