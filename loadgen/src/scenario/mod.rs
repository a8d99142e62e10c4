//! `minview loadgen`: its flags, and one module for each thing that it measures.

mod bytes;
mod mixed;
mod setup;
mod skewed;
mod soak;
mod steady;
mod stream;
mod subscribers;
mod versions;

use std::io::Write;
use std::path::Path;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use setup::Setup;

use crate::{auction, report};

/// The flags of `minview loadgen`.
#[derive(clap::Args)]
#[command(
    args_conflicts_with_subcommands = true,
    subcommand_value_name = "SCENARIO",
    subcommand_help_heading = "Scenarios"
)]
#[command(disable_help_subcommand = true)]
pub struct Args {
    #[command(subcommand)]
    scenario: Option<Scenario>,
    #[command(flatten)]
    bytes: bytes::Args,
    #[command(flatten)]
    setup: Setup,
}

#[derive(clap::Subcommand)]
enum Scenario {
    /// Bytes on the origin link for query sets, directly and through a cold proxy. This is the
    /// default
    Bytes(bytes::Args),
    /// Long streams of small queries on a slow link: bytes, requests and latency, beside asking each,
    /// a cache keyed by query text, and downloading the file
    Stream(stream::Args),
    /// Reads under writes: bytes, and the share of unaffected views that cost no request
    Mixed(mixed::Args),
    /// Many subscribers: bytes, and the time from a write to its delivery
    Subscribers(subscribers::Args),
    /// Varied queries with a skewed choice, against a cache of the same size that is keyed by query
    /// text
    Skewed(skewed::Args),
    /// Reads, writes, evictions, stalled subscribers and origin kills, with every answer checked
    Soak(soak::Args),
    /// A folder of versions of one file, put in turn: bytes, beside gzip and the zstd patch
    Versions(versions::Args),
    /// Print the auction site
    Generate {
        /// Print its DTD instead
        #[arg(long)]
        dtd: bool,
    },
}

impl Args {
    /// `program` is the minview binary, which is run for the servers.
    pub async fn run(self, program: &Path) -> Result<()> {
        let setup = Setup {
            program: program.into(),
            token: self.setup.token.filter(|token| !token.is_empty()),
            ..self.setup
        };
        ensure!(
            setup.size <= ByteSize::gb(1),
            "--size must be at most 1GB, which is what an origin takes"
        );
        let tables = match self.scenario.unwrap_or(Scenario::Bytes(self.bytes)) {
            Scenario::Bytes(args) => args.run(&setup).await,
            Scenario::Stream(args) => args.run(&setup).await,
            Scenario::Mixed(args) => args.run(&setup).await,
            Scenario::Subscribers(args) => args.run(&setup).await,
            Scenario::Skewed(args) => args.run(&setup).await,
            Scenario::Soak(args) => args.run(&setup).await,
            Scenario::Versions(args) => args.run(&setup).await,
            Scenario::Generate { dtd } => {
                return Ok(std::io::stdout().write_all(&if dtd {
                    auction::DTD.into()
                } else {
                    setup.site()
                })?);
            }
        };
        Ok(std::io::stdout().write_all(report::render(&tables?, setup.json).as_bytes())?)
    }
}
