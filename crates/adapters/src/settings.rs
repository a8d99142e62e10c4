//! How to reach an origin.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use minview_link::Limits;
use minview_protocol::{DocumentName, client};

/// Those flags of `minview proxy` that concern its origin.
pub struct Settings {
    /// Its form says what kind of server is there.
    pub url: String,
    /// Tokens, timeouts and the count of bytes.
    pub link: client::Options,
    /// A later token for the link.
    pub token: client::Token,
    /// Whether to use HTTP/2 with a minview that has it.
    pub http2: bool,
    /// The most requests in flight, feeds aside.
    pub concurrency: Option<NonZeroUsize>,
    /// What carries the requests to a minview in place of sockets, in a test.
    pub carrier: Option<Arc<dyn client::Carrier>>,
    /// The password of the URL's user, unless the URL has one.
    pub password: Option<String>,
    /// Names and values of headers for every request to an HTTP origin.
    pub headers: Vec<(String, String)>,
    /// The log that replicas share. Without it, the log is in memory.
    pub nats: Option<NatsSettings>,
    /// How long views of an origin with no feed live.
    pub ttl: Duration,
    /// How long ago an answer may have been the latest.
    pub max_staleness: Duration,
    /// How long a write to a database may take to start.
    pub write_lease: Duration,
    /// Whether cached answers stand in while the origin fails.
    pub stale_if_error: bool,
    /// For each document, the elements and attributes that its assumed DTD makes identifiers.
    pub identifiers: BTreeMap<DocumentName, Vec<(String, String)>>,
    /// What a client may ask.
    pub limits: Limits,
}

impl Settings {
    /// The most requests in flight at a database. The default is as many as BaseX runs at once.
    pub(crate) fn concurrency_of_database(&self) -> usize {
        self.concurrency.map_or(8, NonZeroUsize::get)
    }
}

/// How to reach NATS.
pub struct NatsSettings {
    /// Its servers, parted by commas.
    pub urls: String,
    /// The name of the log.
    pub stream: String,
    /// A file of certificates in PEM to trust.
    pub ca: Option<PathBuf>,
    /// A credentials file.
    pub credentials: Option<PathBuf>,
}
