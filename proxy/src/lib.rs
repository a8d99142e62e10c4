//! The proxy: it answers query sets from cached views, and asks an origin only for what they lack.
//!
//! Each document in use has a *site*, which holds its views and follows its feed. Everything that differs between
//! kinds of origin lies behind one trait. The proxy knows of an origin only what came over the wire.

mod budget;
mod explain;
mod metrics;
mod origin;
mod service;
mod site;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use budget::Budget;
use bytesize::ByteSize;
use metrics::Metrics;
use minview_protocol::{DocumentName, Limits, Result, client};
use minview_schema::{Dtd, Schema};
use origin::Origin;
use parking_lot::RwLock;
use site::Site;

/// How a proxy works. Each field is a flag of `minview proxy`.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The origin's URL, whose form says what kind of server is there.
    pub origin: String,
    /// How to reach it.
    pub link: client::Options,
    /// The password of the URL's user, unless the URL has one.
    pub password: Option<String>,
    /// Names and values of headers for every request to an HTTP origin.
    pub headers: Vec<(String, String)>,
    /// The NATS server that holds the log which replicas share.
    pub nats: Option<String>,
    /// The name of that log. Replicas of one origin have the same.
    pub nats_stream: String,
    /// A file of certificates in PEM to trust for NATS. With it, the connection must be TLS.
    pub nats_ca: Option<PathBuf>,
    /// A NATS credentials file, which holds a user's JWT and seed.
    pub nats_credentials: Option<PathBuf>,
    /// The most memory for views, delta history and subscribers' queues.
    pub cache_size: ByteSize,
    /// How long views of an origin with no feed live.
    pub ttl: Duration,
    /// How long answers count as current after the feed last said so.
    pub max_staleness: Duration,
    /// How long a write to BaseX may take to start.
    pub write_lease: Duration,
    /// Whether cached answers are given, and marked, while the origin fails.
    pub stale_if_error: bool,
    /// DTDs that documents are promised to satisfy.
    pub assumed_dtds: BTreeMap<DocumentName, Arc<Dtd>>,
    /// What a client may ask.
    pub limits: Limits,
}

impl Config {
    /// The defaults, for the origin at this URL.
    pub fn new(origin: impl Into<String>) -> Self {
        Self {
            origin: origin.into(),
            link: client::Options::default(),
            password: None,
            headers: Vec::new(),
            nats: None,
            nats_ca: None,
            nats_credentials: None,
            nats_stream: "minview".into(),
            cache_size: ByteSize::mib(512),
            ttl: Duration::from_secs(60),
            max_staleness: Duration::from_secs(15),
            write_lease: Duration::from_secs(10),
            stale_if_error: false,
            assumed_dtds: BTreeMap::new(),
            limits: Limits::default(),
        }
    }
}

/// A proxy, to be served by a [`Server`](minview_protocol::server::Server).
pub struct Proxy {
    shared: Arc<Shared>,
    /// Ends the tasks that follow feeds.
    _stop: tokio_util::sync::DropGuard,
}

/// What all sites share.
struct Shared {
    config: Config,
    origin: Arc<dyn Origin>,
    sites: RwLock<AHashMap<DocumentName, Arc<Site>>>,
    assumed: BTreeMap<DocumentName, Arc<Schema>>,
    budget: Budget,
    metrics: Metrics,
    stopped: tokio_util::sync::CancellationToken,
}

impl Proxy {
    /// It fails on a URL that it cannot read. The origin need not be up yet.
    pub async fn new(mut config: Config) -> Result<Self> {
        config.link.peer = "the origin".into();
        let assumed =
            config.assumed_dtds.iter().map(|(name, dtd)| (name.clone(), Schema::new(dtd.clone(), None).into()));
        let shared = Arc::new(Shared {
            origin: origin::connect(&config).await?,
            sites: RwLock::default(),
            assumed: assumed.collect(),
            budget: Budget::new(config.cache_size.as_u64() as usize),
            metrics: Metrics::default(),
            stopped: Default::default(),
            config,
        });
        Ok(Self { _stop: shared.stopped.clone().drop_guard(), shared })
    }
}

impl Shared {
    fn all_sites(&self) -> Vec<Arc<Site>> {
        self.sites.read().values().cloned().collect()
    }
}
