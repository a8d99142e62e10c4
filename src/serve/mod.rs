//! What the commands that serve share: their socket, access, log and signals.

pub(crate) mod origin;
pub(crate) mod proxy;

use std::io::{self, IsTerminal, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::builder::BoolishValueParser;
use minview_protocol::server::{Access, Config, Server};
use minview_protocol::service::Service;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::files;

#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
pub(crate) struct AccessArgs {
    /// Bearer tokens that may read, separated by commas. Other users can see a flag: prefer the variable
    #[arg(long, env = "MINVIEW_READ_TOKEN", hide_env_values = true, value_delimiter = ',', value_name = "TOKEN")]
    read_token: Vec<String>,
    /// Bearer tokens that may read and write
    #[arg(long, env = "MINVIEW_WRITE_TOKEN", hide_env_values = true, value_delimiter = ',', value_name = "TOKEN")]
    write_token: Vec<String>,
    /// A file of tokens that may read, one a line
    #[arg(long, env = "MINVIEW_READ_TOKEN_FILE", value_name = "FILE")]
    read_token_file: Option<PathBuf>,
    /// A file of tokens that may read and write, one a line
    #[arg(long, env = "MINVIEW_WRITE_TOKEN_FILE", value_name = "FILE")]
    write_token_file: Option<PathBuf>,
    /// Listen beyond loopback with no tokens
    #[arg(long, env = "MINVIEW_NO_AUTH", value_parser = BoolishValueParser::new())]
    no_auth: bool,
    /// Host names to answer to, besides loopback's
    #[arg(long, env = "MINVIEW_ALLOW_HOST", value_delimiter = ',', value_name = "NAME")]
    allow_host: Vec<String>,
    /// Origins of web pages that may use this server, such as https://app.example
    #[arg(long, env = "MINVIEW_CORS_ORIGIN", value_delimiter = ',', value_name = "URL")]
    cors_origin: Vec<String>,
    /// Serve TLS with this certificate chain, in PEM
    #[arg(long, env = "MINVIEW_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's key, in PEM
    #[arg(long, env = "MINVIEW_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl AccessArgs {
    pub(crate) fn config(self, listen: SocketAddr) -> Result<Config> {
        let access = Access {
            read_tokens: tokens(&self.read_token, self.read_token_file.as_deref())?,
            write_tokens: tokens(&self.write_token, self.write_token_file.as_deref())?,
            no_auth: self.no_auth,
            hosts: self.allow_host,
            cors_origins: self.cors_origin.iter().map(|origin| origin.trim_end_matches('/').into()).collect(),
        };
        Ok(Config { listen, tls: self.tls_cert.zip(self.tls_key), access })
    }
}

/// An empty variable is no token. An empty file is an error, as it would open the server to all.
pub(crate) fn tokens(given: &[String], file: Option<&Path>) -> Result<Vec<String>> {
    let mut text = given.join("\n");
    if let Some(file) = file {
        let lines = files::read_text(file)?;
        ensure!(!lines.trim().is_empty(), "{} holds no token", file.display());
        text = format!("{text}\n{lines}");
    }
    let tokens: Vec<String> = text.lines().map(str::trim).filter(|line| !line.is_empty()).map(Into::into).collect();
    let is_printable = tokens.iter().flat_map(|token| token.bytes()).all(|byte| byte.is_ascii_graphic());
    ensure!(is_printable, "a token must be printable ASCII with no spaces");
    Ok(tokens)
}

/// Headers as `NAME=VALUE` or `Name: value`. A file may have blank lines and `#` comments. No error shows a value.
fn read_headers(given: &[String], file: Option<&Path>) -> Result<Vec<(String, String)>> {
    let split = |line: &str| line.split_once(['=', ':']).map(|(name, value)| (name.trim().into(), value.trim().into()));
    let mut headers = Vec::new();
    for header in given.iter().filter(|header| !header.is_empty()) {
        headers.push(split(header).context("a header has the form NAME=VALUE")?);
    }
    let Some(file) = file else { return Ok(headers) };
    for (line, number) in files::read_text(file)?.lines().map(str::trim).zip(1..) {
        if !line.is_empty() && !line.starts_with('#') {
            let place = || format!("{}, line {number}: a header has the form NAME=VALUE", file.display());
            headers.push(split(line).with_context(place)?);
        }
    }
    Ok(headers)
}

#[derive(clap::Args)]
#[command(next_help_heading = "Log")]
struct LogArgs {
    /// The least level to log: error, warn, info, or debug for every request
    #[arg(long, env = "MINVIEW_LOG", default_value = "info", value_name = "LEVEL")]
    log: tracing::Level,
    /// The default is text on a terminal and json elsewhere
    #[arg(long, env = "MINVIEW_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl LogArgs {
    fn start(&self) {
        let is_terminal = io::stderr().is_terminal();
        let filter = Targets::new().with_default(self.log.min(tracing::Level::WARN)).with_target("minview", self.log);
        let registry = tracing_subscriber::registry().with(filter);
        let log = tracing_subscriber::fmt::layer().with_target(false).with_writer(io::stderr).log_internal_errors(false);
        if self.log_format.map_or(is_terminal, |format| format == LogFormat::Text) {
            registry.with(log.with_ansi(is_terminal)).init();
        } else {
            registry.with(log.json().flatten_event(true)).init();
        }
    }
}

/// Reads `--listen`, which may name its host.
pub(crate) fn parse_address(text: &str) -> Result<SocketAddr> {
    let form = "give a host and a port, such as 127.0.0.1:7401";
    let addresses = std::net::ToSocketAddrs::to_socket_addrs(text).context(form)?;
    addresses.min_by_key(SocketAddr::is_ipv6).context(form)
}

/// Serves until a signal, and then drains. The line that it prints tells a caller which port 0 became.
async fn serve(server: Server, service: impl Service) -> Result<()> {
    let stop = stop_signal()?;
    tracing::info!(url = server.url(), version = env!("CARGO_PKG_VERSION"), "listening");
    let _nobody_may_be_reading = writeln!(io::stdout(), "listening on {}", server.url());
    let stop = async {
        stop.await;
        tracing::info!("draining");
    };
    let service = Arc::new(service);
    tokio::spawn(warn_unless_ready(service.clone()));
    server.serve(service, stop).await;
    Ok(())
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
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    })
}

/// Ends at Ctrl-C.
#[cfg(not(unix))]
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
