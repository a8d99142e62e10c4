//! A link in memory, which a test can slow, cut and silence.
//!
//! It carries real requests to the real routes, so only the sockets are missing. Each request has a
//! connection of its own, so replies may overtake each other and the feed.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::{Request, Response};
use bytes::Bytes;
use futures_util::future::{BoxFuture, pending};
use futures_util::{FutureExt, StreamExt};
use minview_protocol::Client;
use minview_protocol::client::{Carrier, Options};
use minview_server::{InProcess, Service};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

#[derive(Clone)]
pub(super) struct Link(Arc<Inner>);

struct Inner {
    state: Mutex<State>,
    /// Replies to requests whose paths contain one of these wait.
    held: watch::Sender<Vec<&'static str>>,
    /// The path of each request that the server has answered.
    answered: watch::Sender<Vec<String>>,
}

struct State {
    server: Option<Arc<InProcess>>,
    rng: fastrand::Rng,
    delay: Duration,
    /// Each message takes up to this much longer, at random.
    jitter: Duration,
    /// Cancelled to cut the connections that are open.
    open: CancellationToken,
    /// The latest pool that the client has used, and the first that is not silenced.
    pool: u64,
    first_good_pool: u64,
}

impl std::fmt::Debug for Link {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Link")
    }
}

impl Link {
    pub(super) fn new(seed: u64) -> Self {
        let state = State {
            server: None,
            rng: fastrand::Rng::with_seed(seed),
            delay: Duration::ZERO,
            jitter: Duration::ZERO,
            open: CancellationToken::new(),
            pool: 0,
            first_good_pool: 0,
        };
        Self(Arc::new(Inner {
            state: state.into(),
            held: watch::Sender::default(),
            answered: watch::Sender::default(),
        }))
    }

    /// Puts a server at its far end, or none. The connections to the one before are cut.
    pub(super) fn lead_to(&self, service: Option<Arc<dyn Service>>) {
        self.0.state.lock().server = service.map(|service| InProcess::new(service).into());
        self.cut();
    }

    pub(super) fn client(&self) -> Client {
        let client = Client::new("http://localhost", Options::default()).unwrap();
        client.with_carrier(Arc::new(self.clone()))
    }

    pub(super) fn slow_down(&self, delay: Duration, jitter: Duration) {
        let mut state = self.0.state.lock();
        state.delay = delay;
        state.jitter = jitter;
    }

    pub(super) fn cut(&self) {
        std::mem::take(&mut self.0.state.lock().open).cancel();
    }

    /// The client's present connections swallow everything from now on. New ones work.
    pub(super) fn silence(&self) {
        let mut state = self.0.state.lock();
        state.first_good_pool = state.pool + 1;
    }

    pub(super) fn hold(&self, route: &'static str) {
        self.0.held.send_modify(|held| held.push(route));
    }

    pub(super) fn release(&self, route: &str) {
        self.0
            .held
            .send_modify(|held| held.retain(|own| *own != route));
    }

    pub(super) fn count(&self, route: &str) -> usize {
        count(&self.0.answered.borrow(), route)
    }

    pub(super) async fn until_count(&self, route: &str, least: usize) {
        let mut answered = self.0.answered.subscribe();
        answered
            .wait_for(|paths| count(paths, route) >= least)
            .await
            .unwrap();
    }

    /// When a message that is sent now arrives.
    fn arrival(&self) -> Instant {
        let mut state = self.0.state.lock();
        let share = state.rng.f32();
        Instant::now() + state.delay + state.jitter.mul_f32(share)
    }

    async fn deliver(&self, arrival: Instant, pool: u64) {
        if arrival > Instant::now() {
            sleep_until(arrival).await;
        }
        if pool < self.0.state.lock().first_good_pool {
            pending().await
        }
    }

    async fn deliver_reply(&self, arrival: Instant, pool: u64, path: &str) {
        let is_free = |held: &Vec<&str>| held.iter().all(|route| !path.contains(route));
        self.0.held.subscribe().wait_for(is_free).await.unwrap();
        self.deliver(arrival, pool).await;
    }

    async fn exchange(
        self,
        request: reqwest::Request,
        pool: u64,
        open: CancellationToken,
    ) -> Option<reqwest::Response> {
        let url = request.url();
        let path = format!("{}?{}", url.path(), url.query().unwrap_or_default());
        let body = request
            .body()
            .and_then(reqwest::Body::as_bytes)
            .unwrap_or_default();
        let mut sent = Request::new(Body::from(body.to_vec()));
        *sent.method_mut() = request.method().clone();
        *sent.uri_mut() = path.parse().unwrap();
        *sent.headers_mut() = request.headers().clone();
        self.deliver(self.arrival(), pool).await;
        let server = self.0.state.lock().server.clone()?;
        let (head, body) = server.handle(sent, &open).await.into_parts();
        self.0
            .answered
            .send_modify(|paths| paths.push(path.clone()));

        // The server goes on sending while earlier parts are on their way.
        let (sender, mut parts) = mpsc::unbounded_channel::<(Instant, Option<Bytes>)>();
        let link = self.clone();
        tokio::spawn(open.clone().run_until_cancelled_owned(async move {
            let mut body = body.into_data_stream();
            loop {
                let part = tokio::select! {
                    part = body.next() => part.transpose().ok()?,
                    () = sender.closed() => return None::<()>,
                };
                sender.send((link.arrival(), part.clone())).ok().and(part)?;
            }
        }));
        self.deliver_reply(self.arrival(), pool, &path).await;
        let body = async_stream::try_stream! {
            loop {
                let (arrival, part) = parts.recv().await.ok_or(io::ErrorKind::ConnectionReset)?;
                self.deliver_reply(arrival, pool, &path).await;
                let Some(part) = part else { break };
                yield part;
            }
        };
        let body = body.map(|part: io::Result<Bytes>| part);
        Some(Response::from_parts(head, reqwest::Body::wrap_stream(body)).into())
    }
}

impl Carrier for Link {
    fn carry(
        &self,
        request: reqwest::Request,
        pool: u64,
    ) -> BoxFuture<'static, io::Result<reqwest::Response>> {
        let mut state = self.0.state.lock();
        state.pool = pool;
        let open = state.open.child_token();
        let exchange = self.clone().exchange(request, pool, open.clone());
        let reply = open.run_until_cancelled_owned(exchange);
        reply
            .map(|reply| reply.flatten().ok_or(io::ErrorKind::ConnectionReset.into()))
            .boxed()
    }
}

fn count(paths: &[String], route: &str) -> usize {
    paths.iter().filter(|path| path.contains(route)).count()
}
