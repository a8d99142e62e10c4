//! A server's log.

use std::io::{self, IsTerminal};

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[derive(clap::Args)]
#[command(next_help_heading = "Log")]
pub(super) struct LogArgs {
    /// The least level to log: error, warn, info, or debug for every request
    #[arg(
        long,
        env = "MINVIEW_LOG",
        default_value = "info",
        value_name = "LEVEL"
    )]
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
    pub(super) fn start(&self) {
        let is_terminal = io::stderr().is_terminal();
        let filter = Targets::new()
            .with_default(self.log.min(tracing::Level::WARN))
            .with_target("minview", self.log);
        let registry = tracing_subscriber::registry().with(filter);
        let log = tracing_subscriber::fmt::layer()
            .with_target(false)
            .with_writer(io::stderr)
            .log_internal_errors(false);
        if self
            .log_format
            .map_or(is_terminal, |format| format == LogFormat::Text)
        {
            registry.with(log.with_ansi(is_terminal)).init();
        } else {
            registry.with(log.json().flatten_event(true)).init();
        }
    }
}
