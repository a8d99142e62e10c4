//! A server's life, from its socket to its stop.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use minview_server::{Server, Service};

/// Reads `--listen`, which may name its host.
pub(crate) fn parse_address(text: &str) -> Result<SocketAddr> {
    let form = "give a host and a port, such as 127.0.0.1:7401";
    let addresses = std::net::ToSocketAddrs::to_socket_addrs(text).context(form)?;
    addresses.min_by_key(SocketAddr::is_ipv6).context(form)
}

/// Serves until a signal, and then drains.
pub(super) async fn serve(server: Server, service: impl Service) -> Result<()> {
    serve_after(server, async { Ok(service) }).await
}

/// The same for a service that is still to start. The line that it prints once it has started tells
/// a caller which port 0 became.
pub(super) async fn serve_after(
    server: Server,
    start: impl Future<Output = Result<impl Service>>,
) -> Result<()> {
    let stop = stop_signal()?;
    let stop = async {
        stop.await;
        tracing::info!("draining");
    };
    minview_heap::keep_trimming()?;
    let url = server.url();
    let start = async {
        let service: Arc<dyn Service> = Arc::new(start.await?);
        minview_heap::trim();
        tracing::info!(url, version = env!("CARGO_PKG_VERSION"), "listening");
        // Nobody may be reading.
        let _ = writeln!(io::stdout(), "listening on {url}");
        tokio::spawn(warn_unless_ready(service.clone()));
        Ok(service)
    };
    server.serve_after(start, stop).await
}

async fn warn_unless_ready(service: Arc<dyn Service>) {
    if let Err(problem) = service.ready().await {
        tracing::warn!(%problem, "not ready yet");
    }
}

/// Ends at SIGTERM or Ctrl-C.
#[cfg(unix)]
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    })
}

/// Ends at Ctrl-C.
#[cfg(not(unix))]
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
