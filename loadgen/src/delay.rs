//! A TCP relay on loopback that holds all bytes back for a time, as a long link does.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

/// It stops when it is dropped.
pub(crate) struct Delay {
    /// Its own host and port.
    pub(crate) address: String,
    _stop: DropGuard,
}

impl Delay {
    /// To the server at the host and port `target`. Each way takes half of `round_trip`.
    pub(crate) async fn start(target: &str, round_trip: Duration) -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let address = listener.local_addr()?.to_string();
        let stop = CancellationToken::new();
        let stopped = stop.clone();
        let target = target.to_owned();
        tokio::spawn(async move {
            while let Some(Ok((client, _))) = stopped.run_until_cancelled(listener.accept()).await {
                let carry = carry(client, target.clone(), round_trip / 2);
                tokio::spawn(stopped.clone().run_until_cancelled_owned(carry));
            }
        });
        Ok(Self {
            address,
            _stop: stop.drop_guard(),
        })
    }
}

async fn carry(mut client: TcpStream, target: String, delay: Duration) -> io::Result<()> {
    let mut server = TcpStream::connect(target).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let (from_client, to_client) = client.split();
    let (from_server, to_server) = server.split();
    let up = pump(from_client, to_server, delay);
    tokio::try_join!(up, pump(from_server, to_client, delay)).map(drop)
}

/// Reading goes on while earlier bytes wait, so the delay does not limit the rate.
async fn pump(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, delay: Duration) -> io::Result<()> {
    let (sender, mut waiting) = mpsc::unbounded_channel();
    let read = async move {
        let mut part = Vec::with_capacity(64 << 10);
        while from.read_buf(&mut part).await? > 0 {
            sender
                .send((Instant::now() + delay, part.clone()))
                .map_err(io::Error::other)?;
            part.clear();
        }
        Ok(())
    };
    let write = async {
        while let Some((due, part)) = waiting.recv().await {
            tokio::time::sleep_until(due).await;
            to.write_all(&part).await?;
        }
        to.shutdown().await
    };
    tokio::try_join!(read, write).map(drop)
}
