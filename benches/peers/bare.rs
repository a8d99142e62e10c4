//! Servers that only write bytes which they have at hand. They show what the kernel and the client
//! allow on this machine.

use std::io::Write;
use std::net::SocketAddr;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Command;
use tokio::sync::mpsc;

use crate::support::line_after;

/// About the size of a delta of `loadgen subscribers`.
const EVENT: [u8; 170] = [b'x'; 170];

/// Answers every request with `body`.
pub(crate) async fn http_server(body: &[u8]) -> SocketAddr {
    let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", body.len());
    let reply = Arc::new([head.as_bytes(), body].concat());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            let reply = reply.clone();
            socket.set_nodelay(true).unwrap();
            tokio::spawn(async move {
                let mut request = [0; 1024];
                while socket.read(&mut request).await? > 0 {
                    socket.write_all(&reply).await?;
                }
                std::io::Result::Ok(())
            });
        }
    });
    address
}

/// The same through hyper and axum, as minview's replies go, with no header of minview's.
pub(crate) async fn library_server(body: &[u8]) -> SocketAddr {
    let body = axum::body::Bytes::copy_from_slice(body);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let reply =
        axum::handler::HandlerWithoutStateExt::into_make_service(async move || body.clone());
    tokio::spawn(async { axum::serve(listener, reply).await });
    address
}

/// For each round, the time until the last of `count` sockets has had an event from a child that
/// runs [`send_events`].
pub(crate) async fn fan_out(count: usize, rounds: usize) -> Vec<Duration> {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--send-events", &count.to_string()]);
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.kill_on_drop(true).spawn().unwrap();
    let address = line_after(child.stdout.take().unwrap(), "listening on ")
        .await
        .unwrap();
    let (arrived, mut arrivals) = mpsc::unbounded_channel();
    for _ in 0..count {
        let mut socket = TcpStream::connect(&address).await.unwrap();
        let arrived = arrived.clone();
        tokio::spawn(async move {
            let mut event = [0; 1024];
            while socket.read(&mut event).await.is_ok_and(|size| size > 0) {
                arrived.send(Instant::now()).unwrap();
            }
        });
    }
    let mut times = Vec::new();
    let mut signal = child.stdin.take().unwrap();
    for _ in 0..rounds {
        let started = Instant::now();
        signal.write_all(b"\n").await.unwrap();
        let mut all = Vec::new();
        while all.len() < count {
            // Waking for each arrival would take time from the others.
            tokio::time::sleep(Duration::from_millis(20)).await;
            arrivals.recv_many(&mut all, count).await;
        }
        times.push(*all.iter().max().unwrap() - started);
    }
    times
}

/// Accepts `count` sockets. For each line of input it writes an event to all, on every core.
pub(crate) fn send_events(count: usize) {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    println!("listening on {}", listener.local_addr().unwrap());
    let sockets: Vec<_> = listener.incoming().take(count).flatten().collect();
    sockets
        .iter()
        .for_each(|socket| socket.set_nodelay(true).unwrap());
    let cores = std::thread::available_parallelism().unwrap().get();
    for _ in std::io::stdin().lines() {
        std::thread::scope(|scope| {
            for share in sockets.chunks(count.div_ceil(cores)) {
                scope.spawn(|| {
                    share
                        .iter()
                        .for_each(|mut socket| socket.write_all(&EVENT).unwrap())
                });
            }
        });
    }
}
