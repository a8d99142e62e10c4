//! Using HTTP/2 where the server has it. Its headers cost a few bytes, where those of HTTP/1.1 cost
//! hundreds.
//!
//! Without TLS a client can find out only by trying. So it tries with a request that does no harm.

use std::time::Duration;

use reqwest::{ClientBuilder, Url};
use tokio::sync::Mutex;
use tokio::time::Instant;

/// Large enough to fill a fast link with a long round trip.
const STREAM_WINDOW: u32 = 8 << 20;
const CONNECTION_WINDOW: u32 = 32 << 20;
/// Each frame wakes a task, and the default of 16 kB makes many of a large reply.
const MAX_FRAME: u32 = 128 << 10;
/// A try may have failed by chance, and a server may be upgraded.
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(600);
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(super) struct Http2 {
    client: reqwest::Client,
    health: Url,
    /// Whether the last try worked, and when it was.
    tried: Mutex<Option<(bool, Instant)>>,
}

impl Http2 {
    pub(super) fn new(
        builder: ClientBuilder,
        health: Url,
        timeout: Duration,
    ) -> reqwest::Result<Self> {
        let builder = builder
            .http2_prior_knowledge()
            .http2_max_frame_size(MAX_FRAME)
            .http2_initial_stream_window_size(STREAM_WINDOW)
            .http2_initial_connection_window_size(CONNECTION_WINDOW)
            // All requests share the connection, so one that has died silently must be given up.
            .http2_keep_alive_interval(timeout / 2)
            .http2_keep_alive_timeout(timeout / 2);
        Ok(Self {
            client: builder.build()?,
            health,
            tried: Mutex::default(),
        })
    }

    /// The client for HTTP/2, if the server speaks it.
    pub(super) async fn client(&self, timeout: Duration) -> Option<&reqwest::Client> {
        let mut tried = self.tried.lock().await;
        if tried.is_none_or(|(works, at)| !works && at.elapsed() > TRY_AGAIN_AFTER) {
            let request = self
                .client
                .get(self.health.clone())
                .timeout(timeout.min(PATIENCE));
            *tried = Some((request.send().await.is_ok(), Instant::now()));
        }
        tried
            .is_some_and(|(works, _)| works)
            .then_some(&self.client)
    }

    /// After a failure, another server may be at the address.
    pub(super) fn forget(&self) {
        if let Ok(mut tried) = self.tried.try_lock() {
            *tried = None;
        }
    }
}
