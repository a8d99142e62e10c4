//! Reading the files that a command names.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, ensure};
use clap::builder::BoolishValueParser;
use minview_files::{Local, Reading};
use minview_protocol::coding::unzip;
use minview_schema::{Dtd, Module};

/// A small archive must not fill the memory.
const MAX_UNZIPPED: u64 = 8 << 30;

/// `-` is standard input.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>> {
    if path != "-" {
        return std::fs::read(path).with_context(|| format!("cannot read {}", path.display()));
    }
    let mut bytes = Vec::new();
    std::io::stdin()
        .read_to_end(&mut bytes)
        .context("cannot read standard input")?;
    Ok(bytes)
}

/// It is UTF-8, unless a byte order mark or an XML declaration says otherwise.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    minview_xml::decode_text(&read(path)?, None)
        .with_context(|| format!("cannot read {}", path.display()))
}

/// The name that a document gets from its file.
pub(crate) fn stem(path: &Path) -> Result<&str> {
    let name = path
        .file_name()
        .and_then(|name| name.to_str())
        .map(|name| name.strip_suffix(".gz").unwrap_or(name));
    let stem = name.and_then(|name| Path::new(name).file_stem()?.to_str());
    stem.with_context(|| format!("{} gives no name for a document", path.display()))
}

/// A document's file, unzipped, and with all that it needs from its DTD.
pub(crate) fn read_document(path: &Path, reading: &Reading) -> Result<Vec<u8>> {
    let cannot_read = || format!("cannot read {}", path.display());
    let bytes = read(path)?;
    let bytes = unzip(&bytes, MAX_UNZIPPED)
        .with_context(cannot_read)?
        .unwrap_or(bytes);
    ensure!(
        bytes.len() as u64 <= MAX_UNZIPPED,
        "{} is too large",
        path.display()
    );
    let completed = Local::new(path, reading)
        .complete(&bytes, Default::default())
        .map_err(Error::msg)
        .with_context(cannot_read)?;
    Ok(completed.map_or(bytes, String::into_bytes))
}

pub(crate) fn read_module(path: &Path) -> Result<Module> {
    Ok(Module {
        text: read_text(path)?,
        location: path.display().to_string(),
    })
}

/// A DTD with all the modules that it refers to, which must be local files.
pub(crate) fn read_dtd(path: &Path) -> Result<Dtd> {
    let reading = Reading {
        dtd: Some(read_module(path)?),
        ..Reading::default()
    };
    let dtd = Local::new(path, &reading).dtd(b"").map_err(Error::msg);
    dtd.with_context(|| format!("{} is no DTD", path.display()))
}

/// The flags for what a document may take from other files.
#[derive(clap::Args)]
pub(crate) struct ReadingArgs {
    /// A folder whose DTDs and entities a document may use, besides its own and the XML catalog
    #[arg(long, env = "MINVIEW_ALLOW_DIR", value_name = "DIR")]
    allow_dir: Vec<PathBuf>,
    /// Fill in the attribute defaults of a document's external DTD
    #[arg(long, env = "MINVIEW_DTD_DEFAULTS", value_parser = BoolishValueParser::new())]
    dtd_defaults: bool,
}

impl ReadingArgs {
    pub(crate) fn reading(&self) -> Reading {
        Reading {
            folders: self.allow_dir.clone(),
            fills_defaults: self.dtd_defaults,
            dtd: None,
        }
    }
}
