//! Reading the files that a command names.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use minview_schema::{Dtd, Module};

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
    let stem = path.file_stem().and_then(|stem| stem.to_str());
    stem.with_context(|| format!("{} gives no name for a document", path.display()))
}

/// A DTD with all the modules that it refers to, which must be local files.
pub(crate) fn read_dtd(path: &Path) -> Result<Dtd> {
    let module = |path: &Path| {
        Ok(Module {
            text: read_text(path)?,
            location: path.display().to_string(),
        })
    };
    let load = |system: &str, from: &str| {
        let system = system.strip_prefix("file://").unwrap_or(system);
        let loaded = if system.contains("://") {
            Err(anyhow!(
                "`{system}` is not a local file, and nothing is fetched"
            ))
        } else {
            module(
                &Path::new(from)
                    .parent()
                    .unwrap_or(Path::new(""))
                    .join(system),
            )
        };
        loaded.map_err(|error| format!("{error:#}"))
    };
    Dtd::gather(module(path)?, &load).with_context(|| format!("{} is no DTD", path.display()))
}
