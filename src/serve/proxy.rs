//! `minview proxy`.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use minview_link::parse_time;
use minview_protocol::{DocumentName, NamePattern, client};
use minview_proxy::{Config, Proxy};
use minview_server::Server;

use super::access::{AccessArgs, read_headers, tokens};
use super::limits::LimitArgs;
use super::listen::{parse_address, serve};
use super::log::LogArgs;
use super::reload::reload_at_hangup;
use crate::files;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to listen. Port 0 is any free one
    #[arg(
        long,
        env = "MINVIEW_LISTEN",
        default_value = "127.0.0.1:7401",
        value_name = "ADDR",
        value_parser = parse_address,
    )]
    listen: SocketAddr,
    /// http(s)://host:port for a minview, http(s)://host/any/{doc}?query={xpath} for a plain XPath
    /// server, or basex://user@host:port
    #[arg(
        long,
        env = "MINVIEW_ORIGIN",
        hide_env_values = true,
        default_value = "http://127.0.0.1:7400",
        value_name = "URL"
    )]
    origin: String,
    /// The most memory for views, delta history and subscribers' queues
    #[arg(
        long,
        env = "MINVIEW_CACHE_SIZE",
        default_value = "512MiB",
        value_name = "SIZE"
    )]
    cache_size: ByteSize,
    /// A folder that keeps the views across a restart
    #[arg(long, env = "MINVIEW_CACHE_DIR", value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    /// The most that it may hold [default: twice --cache-size]
    #[arg(long, env = "MINVIEW_CACHE_DIR_SIZE", value_name = "SIZE")]
    cache_dir_size: Option<ByteSize>,
    /// Fetch one wide view for queries that differ only in constants, once their misses have cost
    /// as much as it will
    #[arg(long, env = "MINVIEW_WIDEN", default_value = "on", value_parser = ["on", "off"])]
    widen: String,
    /// What one request to the origin counts for in that sum, beside its bytes
    #[arg(
        long,
        env = "MINVIEW_REQUEST_COST",
        default_value = "0",
        value_name = "SIZE"
    )]
    request_cost: ByteSize,
    /// A view to fetch at the start, keep current and never evict. It may be repeated. Prefixes are
    /// those of each document's root
    #[arg(long, env = "MINVIEW_PIN", value_name = "DOCS=XPATH", value_parser = parse_pin)]
    pin: Vec<(NamePattern, String)>,
    /// How long the views of a plain or BaseX origin live
    #[arg(
        long,
        env = "MINVIEW_TTL",
        default_value = "60s",
        value_name = "TIME",
        value_parser = parse_time,
    )]
    ttl: humantime::Duration,
    /// How long ago an answer's version may have been the origin's latest
    #[arg(
        long,
        env = "MINVIEW_MAX_STALENESS",
        default_value = "15s",
        value_name = "TIME",
        value_parser = parse_time,
    )]
    max_staleness: humantime::Duration,
    /// Give cached answers, marked as stale, while the origin fails
    #[arg(long, env = "MINVIEW_STALE_IF_ERROR", value_parser = BoolishValueParser::new())]
    stale_if_error: bool,
    /// Promise that a document satisfies a DTD which its origin does not enforce
    #[arg(
        long,
        env = "MINVIEW_ASSUME_DTD",
        value_delimiter = ',',
        value_name = "DOC=FILE",
        value_parser = parse_assumption,
    )]
    assume_dtd: Vec<(DocumentName, PathBuf)>,
    /// The NATS servers that hold the log which replicas share, separated by commas
    #[arg(long, env = "MINVIEW_NATS", hide_env_values = true, value_name = "URL")]
    nats: Option<String>,
    /// The name of that log. Replicas of one origin have the same
    #[arg(
        long,
        env = "MINVIEW_NATS_STREAM",
        default_value = "minview",
        value_name = "NAME"
    )]
    nats_stream: String,
    /// Certificates in PEM to trust for NATS. With them, the connection must be TLS
    #[arg(long, env = "MINVIEW_NATS_CA", value_name = "FILE")]
    nats_ca: Option<PathBuf>,
    /// A NATS credentials file. A user and password, or a token, go in the URL instead
    #[arg(long, env = "MINVIEW_NATS_CREDENTIALS", value_name = "FILE")]
    nats_credentials: Option<PathBuf>,
    /// How long a write to BaseX may take to start. The other replicas wait as long for one that
    /// dies
    #[arg(
        long,
        env = "MINVIEW_WRITE_LEASE",
        default_value = "10s",
        value_name = "TIME",
        value_parser = parse_time,
    )]
    write_lease: humantime::Duration,
    #[command(flatten)]
    link: LinkArgs,
    #[command(flatten)]
    access: AccessArgs,
    #[command(flatten)]
    log: LogArgs,
    #[command(flatten)]
    limits: LimitArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Origin link")]
struct LinkArgs {
    /// Whether to use zstd or gzip
    #[arg(
        long,
        env = "MINVIEW_ORIGIN_COMPRESSION",
        default_value = "on",
        value_parser = ["on", "off"],
    )]
    origin_compression: String,
    /// Whether to use HTTP/2 with a minview that has it
    #[arg(long, env = "MINVIEW_ORIGIN_HTTP2", default_value = "on", value_parser = ["on", "off"])]
    origin_http2: String,
    /// The proxy's own bearer token for the origin
    #[arg(
        long,
        env = "MINVIEW_ORIGIN_TOKEN",
        hide_env_values = true,
        value_name = "TOKEN"
    )]
    origin_token: Option<String>,
    /// A file that holds that token
    #[arg(long, env = "MINVIEW_ORIGIN_TOKEN_FILE", value_name = "FILE")]
    origin_token_file: Option<PathBuf>,
    /// The password of the user in --origin, for BaseX or HTTP Basic. Other users can see a flag:
    /// prefer the variable
    #[arg(
        long,
        env = "MINVIEW_ORIGIN_PASSWORD",
        hide_env_values = true,
        value_name = "PASSWORD"
    )]
    origin_password: Option<String>,
    /// A header for every request to an HTTP origin. It may be repeated. For a secret, prefer the
    /// file
    #[arg(
        long,
        env = "MINVIEW_ORIGIN_HEADER",
        hide_env_values = true,
        value_name = "NAME=VALUE"
    )]
    origin_header: Vec<String>,
    /// A file of such headers, one a line
    #[arg(long, env = "MINVIEW_ORIGIN_HEADER_FILE", value_name = "FILE")]
    origin_header_file: Option<PathBuf>,
    /// Certificates in PEM to trust for the origin, in place of the system's
    #[arg(long, env = "MINVIEW_ORIGIN_CA", value_name = "FILE")]
    origin_ca: Option<PathBuf>,
    /// The longest that the origin may be silent in a request
    #[arg(
        long,
        env = "MINVIEW_ORIGIN_TIMEOUT",
        default_value = "60s",
        value_name = "TIME",
        value_parser = parse_time,
    )]
    origin_timeout: humantime::Duration,
    /// The most requests in flight at the origin, feeds aside. Others wait [default: 8 for a plain
    /// or BaseX origin, and else no limit]
    #[arg(long, env = "MINVIEW_ORIGIN_CONCURRENCY", value_name = "N")]
    origin_concurrency: Option<NonZeroUsize>,
    /// The largest reply from the origin, also once decompressed
    #[arg(
        long,
        env = "MINVIEW_MAX_ORIGIN_REPLY_SIZE",
        default_value = "2GiB",
        value_name = "SIZE"
    )]
    max_origin_reply_size: ByteSize,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        self.log.start();
        let listening = self.access.config(self.listen)?;
        let mut config = Config::new(self.origin);
        config.link = self.link.options()?;
        ensure!(
            config.link.token.is_none()
                || listening.access.has_tokens()
                || listening.access.no_auth,
            "any client could read what --origin-token may: set MINVIEW_READ_TOKEN or \
             MINVIEW_WRITE_TOKEN, or pass --no-auth"
        );
        config.headers = read_headers(
            &self.link.origin_header,
            self.link.origin_header_file.as_deref(),
        )?;
        config.http2 = self.link.origin_http2 == "on";
        config.password = self.link.origin_password.clone();
        config.nats = self.nats.filter(|urls| !urls.is_empty());
        config.nats_stream = self.nats_stream;
        config.nats_ca = self.nats_ca;
        config.nats_credentials = self.nats_credentials;
        config.cache_size = self.cache_size;
        config.widen = self.widen == "on";
        config.request_cost = self.request_cost;
        config.pins = self.pin;
        config.origin_concurrency = self.link.origin_concurrency;
        config.ttl = *self.ttl;
        config.max_staleness = *self.max_staleness;
        config.write_lease = *self.write_lease;
        config.stale_if_error = self.stale_if_error;
        config.limits = self.limits.into();
        for (name, file) in self.assume_dtd {
            config
                .assumed_dtds
                .insert(name, files::read_dtd(&file)?.into());
        }
        config.cache_dir = self.cache_dir;
        config.cache_dir_size = self.cache_dir_size;
        let server = Server::bind(listening)?;
        let token = config.token.clone();
        reload_at_hangup(&server, self.access, self.listen, move || {
            token.set(self.link.token()?);
            Ok(())
        })?;
        serve(server, Proxy::new(config).await?).await
    }
}

impl LinkArgs {
    fn token(&self) -> Result<Option<String>> {
        Ok(tokens(
            self.origin_token.as_slice(),
            self.origin_token_file.as_deref(),
        )?
        .into_iter()
        .next())
    }

    fn options(&self) -> Result<client::Options> {
        Ok(client::Options {
            token: self.token()?,
            ca: self.origin_ca.as_deref().map(files::read).transpose()?,
            compression: self.origin_compression == "on",
            timeout: *self.origin_timeout,
            max_reply_size: self.max_origin_reply_size,
            ..client::Options::default()
        })
    }
}

fn parse_assumption(text: &str) -> Result<(DocumentName, PathBuf)> {
    let (name, file) = text
        .split_once('=')
        .context("give a document and a file, such as shop=shop.dtd")?;
    Ok((name.parse()?, file.into()))
}

fn parse_pin(text: &str) -> Result<(NamePattern, String)> {
    let (documents, xpath) = text
        .split_once('=')
        .context("give documents and a query, such as shop=/shop/item")?;
    Ok((documents.parse()?, xpath.into()))
}
