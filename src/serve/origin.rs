//! `minview origin`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use minview_origin::{Options, Origin};
use minview_server::Server;

use super::access::AccessArgs;
use super::follow::FollowArgs;
use super::limits::LimitArgs;
use super::listen::{parse_address, serve_after};
use super::log::LogArgs;
use super::progress::showing;
use super::reload::reload_at_hangup;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to listen. Port 0 is any free one
    #[arg(
        long,
        env = "MINVIEW_LISTEN",
        default_value = "127.0.0.1:7400",
        value_name = "ADDR",
        value_parser = parse_address,
    )]
    listen: SocketAddr,
    /// The folder that holds the documents. It is made if it is missing
    #[arg(
        long,
        env = "MINVIEW_DATA",
        default_value = "minview-data",
        value_name = "DIR"
    )]
    data: PathBuf,
    /// Tell clients that earlier versions do not compare. Pass it once, after a restore from a
    /// backup
    #[arg(long, env = "MINVIEW_NEW_EPOCH", value_parser = BoolishValueParser::new())]
    new_epoch: bool,
    /// The memory for all but the documents: earlier versions, feeds, indexes and kept replies
    #[arg(
        long,
        env = "MINVIEW_CACHE_SIZE",
        default_value = "256MiB",
        value_name = "SIZE"
    )]
    cache_size: ByteSize,
    /// Keep past versions for this long, such as 30d
    #[arg(long, env = "MINVIEW_KEEP_HISTORY", value_name = "TIME", value_parser = parse_span)]
    keep_history: Option<Duration>,
    #[command(flatten)]
    follow: FollowArgs,
    #[command(flatten)]
    access: AccessArgs,
    #[command(flatten)]
    log: LogArgs,
    #[command(flatten)]
    limits: LimitArgs,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        self.log.start();
        let following = self.follow.following()?;
        let server = Server::bind(self.access.config(self.listen)?)?;
        reload_at_hangup(&server, self.access, self.listen, || Ok(()))?;
        let mut options = Options::default();
        options.new_epoch = self.new_epoch;
        options.limits = self.limits.into();
        options.cache_size = self.cache_size.as_u64() as usize;
        let progress = options.progress.clone();
        let start = async {
            let open = move || Origin::open_with(&self.data, options);
            let mut origin = tokio::task::spawn_blocking(open).await??;
            if let Some(time) = self.keep_history.filter(|time| !time.is_zero()) {
                origin = origin.keep_history(time).await?;
            }
            Ok(origin.follow(following).await?)
        };
        let url = server.url();
        serve_after(server, showing(&progress, &url, start)).await
    }
}

/// Unlike other times, it may be longer than a year.
pub(crate) fn parse_span(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text).or_else(|_| minview_link::parse_time(text).map(Into::into))
}
