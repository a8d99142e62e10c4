//! How a proxy is set up.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use minview_adapters::{NatsSettings, Settings};
use minview_link::Limits;
use minview_protocol::{DocumentName, NamePattern, client};
use minview_schema::Dtd;

/// How a proxy works. Each field is a flag of `minview proxy`.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The origin's URL, whose form says what kind of server is there.
    pub origin: String,
    /// How to reach it.
    pub link: client::Options,
    /// A later token for the link.
    #[doc(hidden)]
    pub token: client::Token,
    /// Whether to use HTTP/2 with a minview origin that has it.
    pub http2: bool,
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
    /// The folder that keeps the views across a restart.
    pub cache_dir: Option<PathBuf>,
    /// The most that it may hold. The default is twice `cache_size`.
    pub cache_dir_size: Option<ByteSize>,
    /// Whether a family's wide view is fetched once its misses have cost as much.
    pub widen: bool,
    /// What one request to the origin counts for in that sum, beside its bytes.
    pub request_cost: ByteSize,
    /// The most requests in flight at the origin, feeds aside.
    pub origin_concurrency: Option<NonZeroUsize>,
    /// Views to fetch at the start and never evict, each as its documents and its XPath.
    pub pins: Vec<(NamePattern, String)>,
    /// How long views of an origin with no feed live.
    pub ttl: Duration,
    /// How long ago an answer's version may have been the origin's latest.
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
            http2: true,
            password: None,
            headers: Vec::new(),
            nats: None,
            nats_ca: None,
            nats_credentials: None,
            nats_stream: "minview".into(),
            cache_size: ByteSize::mib(512),
            cache_dir: None,
            cache_dir_size: None,
            widen: true,
            origin_concurrency: None,
            pins: Vec::new(),
            request_cost: ByteSize(0),
            token: Default::default(),
            ttl: Duration::from_secs(60),
            max_staleness: Duration::from_secs(15),
            write_lease: Duration::from_secs(10),
            stale_if_error: false,
            assumed_dtds: BTreeMap::new(),
            limits: Limits::default(),
        }
    }

    pub(crate) fn origin_settings(&self) -> Settings {
        let nats = self.nats.clone().map(|urls| NatsSettings {
            urls,
            stream: self.nats_stream.clone(),
            ca: self.nats_ca.clone(),
            credentials: self.nats_credentials.clone(),
        });
        let identifiers = self
            .assumed_dtds
            .iter()
            .map(|(name, dtd)| (name.clone(), dtd.id_attributes()));
        Settings {
            url: self.origin.clone(),
            link: client::Options {
                peer: "the origin".into(),
                ..self.link.clone()
            },
            token: self.token.clone(),
            http2: self.http2,
            concurrency: self.origin_concurrency,
            carrier: None,
            password: self.password.clone(),
            headers: self.headers.clone(),
            nats,
            ttl: self.ttl,
            max_staleness: self.max_staleness,
            write_lease: self.write_lease,
            stale_if_error: self.stale_if_error,
            identifiers: identifiers.collect(),
            limits: self.limits.clone(),
        }
    }
}
