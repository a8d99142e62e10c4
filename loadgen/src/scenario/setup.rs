//! The flags and the inputs that the scenarios share.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use minview_protocol::wire::QueryRequest;

use crate::rig::Rig;
use crate::{auction, query_lines};

#[derive(clap::Args)]
pub(super) struct Setup {
    /// The size of the generated auction site
    #[arg(long, global = true, default_value = "10MB")]
    pub(super) size: ByteSize,
    /// It decides the site and the workload
    #[arg(long, global = true, default_value_t = 1)]
    pub(super) seed: u64,
    /// Use this running origin, and start none. The document is put there under a new name, and
    /// removed afterwards
    #[arg(long, global = true, value_name = "URL")]
    pub(super) origin: Option<String>,
    /// A token that may write to that origin
    #[arg(long, global = true, env = "MINVIEW_TOKEN", hide_env_values = true)]
    pub(super) token: Option<String>,
    /// Print JSON, with sizes in bytes, times in milliseconds and shares from 0 to 1
    #[arg(long, global = true)]
    pub(super) json: bool,
    #[arg(skip)]
    pub(super) program: PathBuf,
}

/// The user's own document and queries.
#[derive(clap::Args)]
pub(super) struct Files {
    /// An XML file, in place of the auction site
    #[arg(long, value_name = "FILE", requires = "queries")]
    pub(super) document: Option<PathBuf>,
    /// Files that each hold a query set, one query a line
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub(super) queries: Vec<PathBuf>,
    /// Bind a prefix for those queries
    #[arg(short = 'N', long = "namespace", value_name = "PREFIX=URI")]
    pub(super) namespaces: Vec<String>,
}

impl Setup {
    pub(super) fn site(&self) -> Vec<u8> {
        auction::generate(self.size.as_u64() as usize, self.seed).into()
    }

    pub(super) async fn rig(&self, xml: Vec<u8>) -> Result<Rig> {
        Rig::start(
            &self.program,
            self.origin.as_deref(),
            self.token.clone(),
            xml,
        )
        .await
    }
}

impl Files {
    pub(super) fn document(&self, setup: &Setup) -> Result<Vec<u8>> {
        self.document
            .as_deref()
            .map_or_else(|| Ok(setup.site()), read)
    }

    /// Each file's query set, by the file's stem.
    pub(super) fn sets(&self) -> Result<Vec<(String, QueryRequest)>> {
        let binding = |pair: &String| {
            pair.split_once('=')
                .map(|(prefix, uri)| (prefix.into(), uri.into()))
        };
        let namespaces: Option<BTreeMap<String, String>> =
            self.namespaces.iter().map(binding).collect();
        let namespaces = namespaces.context("-N takes PREFIX=URI")?;
        let set = |path: &PathBuf| {
            let queries = query_lines(&read_text(path)?);
            ensure!(!queries.is_empty(), "{} holds no query", path.display());
            let name = path
                .file_stem()
                .unwrap_or_default()
                .to_string_lossy()
                .into();
            Ok((
                name,
                QueryRequest {
                    namespaces: namespaces.clone(),
                    ..QueryRequest::new(queries)
                },
            ))
        };
        self.queries.iter().map(set).collect()
    }
}

pub(super) fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

pub(super) fn read_text(path: &Path) -> Result<String> {
    minview_xml::decode_text(&read(path)?, None)
        .with_context(|| format!("cannot read {}", path.display()))
}

/// Each query of a set as a set of its own.
pub(super) fn one_by_one(set: &QueryRequest) -> Vec<QueryRequest> {
    let alone = |query| QueryRequest {
        namespaces: set.namespaces.clone(),
        ..QueryRequest::new([query])
    };
    set.queries.iter().map(alone).collect()
}

pub(super) fn at_least_one() -> clap::builder::RangedU64ValueParser<usize> {
    (1..=10_000_000).into()
}
