//! `minview loadgen`: its flags, and one module for each thing that it measures.

mod bytes;
mod mixed;
mod skewed;
mod soak;
mod subscribers;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use minview_protocol::wire::QueryRequest;

use crate::rig::Rig;
use crate::{auction, query_lines, report};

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
    /// Bytes on the origin link for query sets, directly and through a cold proxy. This is the default
    Bytes(bytes::Args),
    /// Reads under writes: bytes, and the share of unaffected views that cost no request
    Mixed(mixed::Args),
    /// Many subscribers: bytes, and the time from a write to its delivery
    Subscribers(subscribers::Args),
    /// Varied queries with a skewed choice, against a cache of the same size that is keyed by query text
    Skewed(skewed::Args),
    /// Reads, writes, evictions, stalled subscribers and origin kills, with every answer checked
    Soak(soak::Args),
    /// Print the auction site
    Generate {
        /// Print its DTD instead
        #[arg(long)]
        dtd: bool,
    },
}

#[derive(clap::Args)]
struct Setup {
    /// The size of the generated auction site
    #[arg(long, global = true, default_value = "10MB")]
    size: ByteSize,
    /// It decides the site and the workload
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
    /// Use this running origin, and start none. The document is put there under a new name, and removed afterwards
    #[arg(long, global = true, value_name = "URL")]
    origin: Option<String>,
    /// A token that may write to that origin
    #[arg(long, global = true, env = "MINVIEW_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print JSON, with sizes in bytes, times in milliseconds and shares from 0 to 1
    #[arg(long, global = true)]
    json: bool,
    #[arg(skip)]
    program: PathBuf,
}

/// The user's own document and queries.
#[derive(clap::Args)]
struct Files {
    /// An XML file, in place of the auction site
    #[arg(long, value_name = "FILE", requires = "queries")]
    document: Option<PathBuf>,
    /// Files that each hold a query set, one query a line
    #[arg(long, value_name = "FILE", num_args = 1..)]
    queries: Vec<PathBuf>,
    /// Bind a prefix for those queries
    #[arg(short = 'N', long = "namespace", value_name = "PREFIX=URI")]
    namespaces: Vec<String>,
}

impl Args {
    /// `program` is the minview binary, which is run for the servers.
    pub async fn run(self, program: &Path) -> Result<()> {
        let setup =
            Setup { program: program.into(), token: self.setup.token.filter(|token| !token.is_empty()), ..self.setup };
        ensure!(setup.size <= ByteSize::gb(1), "--size must be at most 1GB, which is what an origin takes");
        let tables = match self.scenario.unwrap_or(Scenario::Bytes(self.bytes)) {
            Scenario::Bytes(args) => args.run(&setup).await,
            Scenario::Mixed(args) => args.run(&setup).await,
            Scenario::Subscribers(args) => args.run(&setup).await,
            Scenario::Skewed(args) => args.run(&setup).await,
            Scenario::Soak(args) => args.run(&setup).await,
            Scenario::Generate { dtd } => {
                return Ok(std::io::stdout().write_all(&if dtd { auction::DTD.into() } else { setup.site() })?);
            }
        };
        Ok(std::io::stdout().write_all(report::render(&tables?, setup.json).as_bytes())?)
    }
}

impl Setup {
    fn site(&self) -> Vec<u8> {
        auction::generate(self.size.as_u64() as usize, self.seed).into()
    }

    async fn rig(&self, xml: Vec<u8>) -> Result<Rig> {
        Rig::start(&self.program, self.origin.as_deref(), self.token.clone(), xml).await
    }
}

impl Files {
    fn document(&self, setup: &Setup) -> Result<Vec<u8>> {
        self.document.as_deref().map_or_else(|| Ok(setup.site()), read)
    }

    /// Each file's query set, by the file's stem.
    fn sets(&self) -> Result<Vec<(String, QueryRequest)>> {
        let binding = |pair: &String| pair.split_once('=').map(|(prefix, uri)| (prefix.into(), uri.into()));
        let namespaces: Option<BTreeMap<String, String>> = self.namespaces.iter().map(binding).collect();
        let namespaces = namespaces.context("-N takes PREFIX=URI")?;
        let set = |path: &PathBuf| {
            let queries = query_lines(&read_text(path)?);
            ensure!(!queries.is_empty(), "{} holds no query", path.display());
            let name = path.file_stem().unwrap_or_default().to_string_lossy().into();
            Ok((name, QueryRequest { namespaces: namespaces.clone(), ..QueryRequest::new(queries) }))
        };
        self.queries.iter().map(set).collect()
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

fn read_text(path: &Path) -> Result<String> {
    minview_xml::decode_text(&read(path)?, None).with_context(|| format!("cannot read {}", path.display()))
}

/// Each query of a set as a set of its own.
fn one_by_one(set: &QueryRequest) -> Vec<QueryRequest> {
    let alone = |query| QueryRequest { namespaces: set.namespaces.clone(), ..QueryRequest::new([query]) };
    set.queries.iter().map(alone).collect()
}

fn at_least_one() -> clap::builder::RangedU64ValueParser<usize> {
    (1..=10_000_000).into()
}
