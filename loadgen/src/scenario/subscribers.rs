//! Many subscribers, each on one auction. Every write changes the answer of each of them.
//!
//! A subscriber here only notes what arrives and when. Its deltas are folded and checked after the
//! run, so that this process takes little time from the proxy.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use minview_protocol::wire::{Op, QueryReply, QueryRequest, UpdateRequest};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Notify;

use super::setup::{Setup, at_least_one};
use crate::mirror::agree;
use crate::report::{Cell, Table, percentile, progress};
use crate::rig::{Rig, Route};

const CONNECTING_AT_ONCE: usize = 64;
/// A little more than the bytes of one delta.
const EVENT_SIZE: usize = 190;
/// The longest wait for a delivery.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(super) struct Args {
    /// How many subscribe
    #[arg(long, default_value_t = 1000, value_name = "N", value_parser = at_least_one())]
    subscribers: usize,
    /// How many distinct queries they have among them
    #[arg(long, default_value_t = 100, value_name = "N", value_parser = at_least_one())]
    distinct: usize,
    /// How many updates to make
    #[arg(long, default_value_t = 100, value_name = "N", value_parser = at_least_one())]
    writes: usize,
}

/// Tells the writer when all subscribers have had an event.
struct Arrivals {
    awaited: AtomicUsize,
    all: Notify,
}

impl Args {
    pub(super) async fn run(self, setup: &Setup) -> Result<Vec<Table>> {
        let rig = setup.rig(setup.site()).await?;
        let outcome = self.measure(&rig).await;
        rig.finish(outcome).await
    }

    async fn measure(&self, rig: &Rig) -> Result<Vec<Table>> {
        let distinct = self.distinct.min(self.subscribers);
        let query = |number: usize| {
            format!(
                "/site/open_auctions/open_auction[@id = 'auction{}']/current",
                number % distinct
            )
        };
        let all = QueryRequest::new((0..distinct).map(query));
        let last = rig
            .origin
            .query(&rig.name, &QueryRequest::new([query(distinct - 1)]))
            .await?;
        ensure!(
            !last.results[0].to_strings().is_empty(),
            "the site has fewer than {distinct} auctions: raise --size"
        );
        let proxy = rig.proxied(false, &[]).await?;
        let bar = progress("subscribing", self.subscribers);
        let arrivals = Arc::new(Arrivals {
            awaited: AtomicUsize::new(0),
            all: Notify::new(),
        });
        let join = async |number| {
            let mut socket = subscribe(rig, &proxy, &query(number)).await?;
            let mut text = Vec::new();
            read_event(&mut socket, &mut text)
                .await
                .context("a subscriber got no snapshot")?;
            make_room(&mut text, (self.writes + 3) * EVENT_SIZE);
            bar.inc(1);
            anyhow::Ok(tokio::spawn(listen(
                socket,
                text,
                self.writes,
                arrivals.clone(),
            )))
        };
        let listeners: Vec<_> = stream::iter(0..self.subscribers)
            .map(join)
            .buffered(CONNECTING_AT_ONCE)
            .try_collect()
            .await?;
        drop(bar);
        let joined = proxy.meter.bytes();
        let acknowledged = self.write(rig, distinct, &arrivals).await?;
        let bytes = proxy.meter.bytes();
        let expected = rig.origin.query(&rig.name, &all).await?;
        let mut each = Vec::new();
        let mut last = vec![Duration::ZERO; self.writes];
        for (number, listener) in listeners.into_iter().enumerate() {
            let (text, times, _) = listener.await??;
            let own = QueryReply {
                epoch: String::new(),
                version: 0,
                results: vec![expected.results[number % distinct].clone()],
            };
            agree(&QueryRequest::new([query(number)]), &fold(&text)?, &own)?;
            for ((time, acknowledged), last) in times.iter().zip(&acknowledged).zip(&mut last) {
                each.push(time.saturating_duration_since(*acknowledged));
                *last = time.saturating_duration_since(*acknowledged).max(*last);
            }
        }
        let figures = [
            ("subscribers", Cell::Count(self.subscribers as u64)),
            ("distinct queries", Cell::Count(distinct as u64)),
            ("origin bytes to subscribe", Cell::Bytes(joined)),
            ("origin bytes for the writes", Cell::Bytes(bytes - joined)),
            ("delivery p50", Cell::Time(percentile(&mut each, 0.5))),
            ("delivery p99", Cell::Time(percentile(&mut each, 0.99))),
            (
                "last subscriber p50",
                Cell::Time(percentile(&mut last, 0.5)),
            ),
            (
                "last subscriber p99",
                Cell::Time(percentile(&mut last, 0.99)),
            ),
            (
                "proxy memory",
                Cell::Bytes(
                    proxy
                        .proxy
                        .as_ref()
                        .and_then(|proxy| proxy.resident_size())
                        .unwrap_or(0),
                ),
            ),
        ];
        Ok(vec![Table::of_figures("Subscribers", figures)])
    }

    /// Makes each write once the one before has reached everybody, and gives the times of their
    /// acknowledgements.
    async fn write(&self, rig: &Rig, distinct: usize, arrivals: &Arrivals) -> Result<Vec<Instant>> {
        let target = format!("/site/open_auctions/open_auction[position() <= {distinct}]/current");
        let mut times = Vec::new();
        for number in progress("writing", self.writes).wrap_iter(0..self.writes) {
            arrivals.awaited.store(self.subscribers, Ordering::SeqCst);
            let op = Op::Set {
                target: target.clone(),
                value: (1000 + number).to_string(),
            };
            rig.origin
                .update(&rig.name, &UpdateRequest::new([op]), None)
                .await?;
            times.push(Instant::now());
            tokio::time::timeout(PATIENCE, arrivals.all.notified())
                .await
                .context("a write did not reach every subscriber")?;
        }
        Ok(times)
    }
}

/// Opens a subscription, and reads none of it. With HTTP/1.0 the events come with no chunk marks.
pub(super) async fn subscribe(rig: &Rig, route: &Route, query: &str) -> Result<TcpStream> {
    let body = serde_json::to_string(&QueryRequest::new([query]))?;
    let token = rig.token().map_or(String::new(), |token| {
        format!("Authorization: Bearer {token}\r\n")
    });
    let request = format!(
        "POST /v1/docs/{}/watch HTTP/1.0\r\n{token}Content-Length: {}\r\n\r\n{body}",
        rig.name,
        body.len()
    );
    let mut socket =
        TcpStream::connect(route.proxy.as_ref().context("there is no proxy")?.address()).await?;
    socket.write_all(request.as_bytes()).await?;
    Ok(socket)
}

async fn listen(
    mut socket: TcpStream,
    mut text: Vec<u8>,
    count: usize,
    arrivals: Arc<Arrivals>,
) -> Result<(Vec<u8>, Vec<Instant>, TcpStream)> {
    let mut times = Vec::with_capacity(count);
    for _ in 0..count {
        read_event(&mut socket, &mut text).await?;
        times.push(Instant::now());
        if arrivals.awaited.fetch_sub(1, Ordering::SeqCst) == 1 {
            arrivals.all.notify_one();
        }
    }
    // Closing it now would take time from the deliveries to the others.
    Ok((text, times, socket))
}

/// Takes the memory for `bytes` more now. All buffers would otherwise grow during the same write,
/// and that time would count against the proxy.
fn make_room(text: &mut Vec<u8>, bytes: usize) {
    let length = text.len();
    text.resize(length + bytes, b' ');
    text.truncate(length);
}

/// Reads until one more event with data has ended. A heartbeat has none.
async fn read_event(socket: &mut TcpStream, text: &mut Vec<u8>) -> Result<()> {
    let start = text.len();
    while !text[start..].windows(3).any(|end| end == b"}\n\n") {
        text.reserve(512);
        ensure!(
            socket.read_buf(text).await? > 0,
            "a subscription has ended: {}",
            String::from_utf8_lossy(&text[start..])
        );
    }
    Ok(())
}

fn fold(text: &[u8]) -> Result<QueryReply> {
    let mut events = std::str::from_utf8(text)?
        .lines()
        .filter_map(|line| line.strip_prefix("data: "));
    let mut reply: QueryReply =
        serde_json::from_str(events.next().context("there was no snapshot")?)?;
    events.try_for_each(|delta| anyhow::Ok(reply.apply(serde_json::from_str(delta)?)?))?;
    Ok(reply)
}
