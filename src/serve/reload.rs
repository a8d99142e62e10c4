//! Reading the certificate and the token files again at SIGHUP.

use std::io;
use std::net::SocketAddr;

use anyhow::Result;
use minview_server::Server;

use super::AccessArgs;

/// `also` reads what only one kind of server has.
pub(crate) fn reload_at_hangup(
    server: &Server,
    access: AccessArgs,
    listen: SocketAddr,
    also: impl Fn() -> Result<()> + Send + 'static,
) -> io::Result<()> {
    let reloader = server.reloader();
    at_hangup(move || {
        let tokens = access
            .config(listen)
            .and_then(|config| Ok(reloader.set_access(config.access)?));
        let outcomes = [
            tokens,
            reloader.reload_certificate().map_err(Into::into),
            also(),
        ];
        let failures: Vec<String> = outcomes
            .into_iter()
            .filter_map(Result::err)
            .map(|error| format!("{error:#}"))
            .collect();
        if failures.is_empty() {
            tracing::info!("reloaded");
        } else {
            tracing::warn!(
                cause = failures.join("; "),
                "what could not be reloaded stays as it was"
            );
        }
    })
}

#[cfg(unix)]
fn at_hangup(reload: impl Fn() + Send + 'static) -> io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut hangups = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            tokio::task::block_in_place(&reload);
        }
    });
    Ok(())
}

#[cfg(not(unix))]
fn at_hangup(_: impl Fn()) -> io::Result<()> {
    Ok(())
}
