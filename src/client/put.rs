//! `minview put`.

use std::io::{BufRead, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use minview_protocol::Client;
use minview_protocol::client::Upload;
use minview_protocol::wire::Written;

use super::ServerArgs;
use super::put_folder::put_folder;
use crate::files;

/// A smaller upload shows no progress.
const LONG_UPLOAD: usize = 1 << 20;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The document's name. A file alone is named by its stem
    doc: String,
    /// The XML, or a folder of XML files. Without it and --dtd, standard input is read
    file: Option<PathBuf>,
    /// A DTD that the document must satisfy from then on. Its modules are gathered from local files
    #[arg(long, value_name = "FILE")]
    dtd: Option<PathBuf>,
    #[command(flatten)]
    server: ServerArgs,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.server.client()?;
        let (name, file) = self.name_and_file()?;
        let dtd = self.dtd.as_deref().map(files::read_dtd).transpose()?;
        if let Some(folder) = file.filter(|file| file.is_dir()) {
            let dtd = dtd.map(|dtd| dtd.to_string());
            let store = async |name: &str, file: &Path| {
                let written = upload(&client, name, file, false).await?;
                let Some(dtd) = dtd.clone() else {
                    return Ok(written);
                };
                client
                    .set_dtd(name, Some(dtd))
                    .await
                    .with_context(|| format!("the DTD was not attached to `{name}`"))
            };
            return put_folder(&self.server, name, folder, store).await;
        }
        if let Some(file) = file {
            let written = upload(&client, name, file, true).await?;
            self.server.print(&written, |out| {
                writeln!(out, "{name}: stored at version {}", written.version)
            })?;
        }
        if let Some(dtd) = dtd {
            let written = client
                .set_dtd(name, Some(dtd.to_string()))
                .await
                .context("the DTD was not attached")?;
            self.server.print(&written, |out| {
                writeln!(out, "{name}: DTD attached at version {}", written.version)
            })?;
        }
        Ok(())
    }

    fn name_and_file(&self) -> Result<(&str, Option<&Path>)> {
        let path = Path::new(&self.doc);
        Ok(match &self.file {
            Some(file) => (&self.doc, Some(file)),
            None if path.is_file()
                || path.is_dir() && self.dtd.is_none() && !has_piped_input()? =>
            {
                (files::stem(path)?, Some(path))
            }
            None if self.dtd.is_some() => (&self.doc, None),
            None if has_piped_input()? => (&self.doc, Some(Path::new("-"))),
            None => bail!(
                "there is no file `{0}`; for a document of that name: minview put {0} FILE",
                self.doc
            ),
        })
    }
}

fn has_piped_input() -> Result<bool> {
    Ok(!std::io::stdin().is_terminal() && !std::io::stdin().lock().fill_buf()?.is_empty())
}

async fn upload(client: &Client, name: &str, file: &Path, shows_progress: bool) -> Result<Written> {
    let bytes = files::read(file)?;
    let bar = if bytes.len() < LONG_UPLOAD || !shows_progress {
        ProgressBar::hidden()
    } else {
        ProgressBar::new(100)
    };
    bar.set_style(ProgressStyle::with_template(
        "{spinner} {msg} {bar:40} {pos}%",
    )?);
    bar.set_message(format!(
        "storing {}",
        bytesize::ByteSize(bytes.len() as u64).display().si()
    ));
    if !bar.is_hidden() {
        bar.enable_steady_tick(std::time::Duration::from_millis(100));
    }
    let shown = bar.clone();
    let progress = Arc::new(move |percent: usize| shown.set_position(percent as u64));
    let outcome = client
        .upload(
            name,
            Upload {
                bytes: bytes.into(),
                charset: None,
            },
            Some(progress),
        )
        .await;
    bar.finish_and_clear();
    let source = if file == "-" {
        "standard input".into()
    } else {
        file.display().to_string()
    };
    Ok(outcome
        .with_context(|| format!("{source} was not stored"))?
        .0)
}
