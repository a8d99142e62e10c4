//! The connections to one server, which are given up together when one of them has gone silent.

use std::fmt::Debug;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use reqwest::Url;
use tokio::sync::watch;
use tokio::time::Instant;

use super::Options;
use super::http2::Http2;
use crate::headers::is_loopback_host;
use crate::{Problem, Result};

/// Carries requests in place of sockets, so that a test can run the link on a paused clock.
pub trait Carrier: Debug + Send + Sync {
    /// `pool` counts how often the connections have been replaced.
    fn carry(
        &self,
        request: reqwest::Request,
        pool: u64,
    ) -> BoxFuture<'static, io::Result<reqwest::Response>>;
}

#[derive(Debug)]
pub(super) struct Pool {
    pub(super) http1: reqwest::Client,
    pub(super) http2: Option<Http2>,
    pub(super) number: u64,
    url: Url,
    /// Once the pool is replaced, how long a request that is still on it may be silent.
    patience: watch::Sender<Option<Duration>>,
}

impl Pool {
    /// With `tries_http2`, a request for `url` must do no harm.
    pub(super) fn new(url: Url, options: &Options, tries_http2: bool) -> Result<Self> {
        let unusable = |error| Problem::malformed(root_cause(&error));
        let http1 = builder(&url, options)?.http1_only().build();
        let mut http2 = None;
        if tries_http2 {
            let made = Http2::new(builder(&url, options)?, url.clone(), options.timeout);
            http2 = Some(made.map_err(unusable)?);
        }
        Ok(Self {
            http1: http1.map_err(unusable)?,
            http2,
            number: 0,
            url,
            patience: watch::Sender::new(None),
        })
    }

    /// A pool with no connections yet. Requests on this one may be silent for `patience` more.
    pub(super) fn replaced(&self, options: &Options, patience: Duration) -> Result<Arc<Self>> {
        let new = Self::new(self.url.clone(), options, self.http2.is_some())?;
        self.patience.send_replace(Some(patience));
        Ok(Arc::new(Self {
            number: self.number + 1,
            ..new
        }))
    }

    /// Ends when the pool has been replaced, and the caller has waited for too long.
    pub(super) async fn until_given_up(&self) {
        let started = Instant::now();
        let mut patience = self.patience.subscribe();
        let replaced = patience.wait_for(Option::is_some).await;
        let patience = replaced.ok().and_then(|patience| *patience);
        tokio::time::sleep_until(started + patience.unwrap_or_default()).await;
    }
}

/// The innermost cause, which is the one that says what happened.
pub(super) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source())
        .last()
        .unwrap_or(error)
        .to_string()
}

fn builder(url: &Url, options: &Options) -> Result<reqwest::ClientBuilder> {
    let mut builder = reqwest::Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(options.timeout.min(Duration::from_secs(10)))
        .pool_idle_timeout(Duration::from_secs(50));
    if url.host_str().is_some_and(is_loopback_host) {
        builder = builder.no_proxy();
    }
    // Loading the system's certificates takes time, and fails where there are none.
    if options.ca.is_some() || url.scheme() != "https" {
        let pem = options.ca.as_deref().unwrap_or_default();
        let roots = reqwest::Certificate::from_pem_bundle(pem)
            .ok()
            .filter(|roots| options.ca.is_none() || !roots.is_empty());
        builder = builder.tls_certs_only(
            roots.ok_or_else(|| Problem::malformed("the CA file holds no PEM certificate"))?,
        );
    }
    Ok(builder)
}
