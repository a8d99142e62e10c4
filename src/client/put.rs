//! `minview put`.

use std::io::{BufRead, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use minview_files::{Local, Reading};
use minview_protocol::client::Upload;
use minview_protocol::wire::{FullStatus, Written};
use minview_protocol::{Client, ProblemKind};

use super::ServerArgs;
use super::put_folder::put_folder;
use crate::exit::note;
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
    reading: files::ReadingArgs,
    #[command(flatten)]
    server: ServerArgs,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.server.client()?;
        let (name, file) = self.name_and_file()?;
        let reading = Reading {
            dtd: self.dtd.as_deref().map(files::read_module).transpose()?,
            ..self.reading.reading()
        };
        let mut putter = Putter {
            client,
            reading,
            shows_progress: true,
        };
        let Some(file) = file else {
            let written = putter.attach(name).await?;
            return self.server.print(&written, |out| {
                writeln!(out, "{name}: DTD attached at version {}", written.version)
            });
        };
        if file.is_dir() {
            putter.reading.folders.push(file.into());
            putter.shows_progress = false;
            return put_folder(&self.server, name, file, async |name, file| {
                putter.store(name, file).await
            })
            .await;
        }
        let written = putter.store(name, file).await?;
        if self.file.is_some() && Path::new(name).is_file() && Path::new(name) != file {
            note(format_args!(
                "{} was stored under the name `{name}`, and the file {name} was not read; put takes one file or one folder",
                file.display()
            ));
        }
        self.server.print(&written, |out| {
            writeln!(out, "{name}: stored at version {}", written.version)?;
            self.dtd.iter().try_for_each(|_| {
                writeln!(out, "{name}: DTD attached at version {}", written.version)
            })
        })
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

struct Putter {
    client: Client,
    reading: Reading,
    shows_progress: bool,
}

impl Putter {
    async fn store(&self, name: &str, file: &Path) -> Result<Written> {
        let reading = self.reading.clone();
        let path = file.to_owned();
        let read = tokio::task::spawn_blocking(move || {
            let xml = files::read_document(&path, &reading)?;
            let dtd = reading
                .dtd
                .is_some()
                .then(|| gather(&reading, &path, &xml))
                .transpose()?;
            anyhow::Ok((
                Upload {
                    bytes: xml.into(),
                    charset: None,
                },
                dtd,
            ))
        });
        let outcome = match read.await?? {
            (upload, Some(dtd)) => self.upload_with_dtd(name, upload, dtd).await,
            (upload, None) => self.upload(name, upload).await,
        };
        let source = if file == "-" {
            "standard input".into()
        } else {
            file.display().to_string()
        };
        outcome.with_context(|| format!("{source} was not stored"))
    }

    /// Attaches the DTD to a document that is stored.
    async fn attach(&self, name: &str) -> Result<Written> {
        let dtd = gather(&self.reading, Path::new("-"), b"")?;
        self.client
            .set_dtd(name, Some(dtd))
            .await
            .context("the DTD was not attached")
    }

    async fn upload_with_dtd(&self, name: &str, upload: Upload, dtd: String) -> Result<Written> {
        if self.client.has_feature(FullStatus::PUT_WITH_DTD).await? {
            match self
                .client
                .upload_with_dtd(name, upload.clone(), &dtd)
                .await
            {
                Err(problem) if problem.kind() == ProblemKind::UnknownCoding => {}
                outcome => return Ok(outcome?.0),
            }
        }
        // The first release takes them only in turn.
        self.upload(name, upload).await?;
        self.client
            .set_dtd(name, Some(dtd))
            .await
            .context("the DTD was not attached")
    }

    async fn upload(&self, name: &str, upload: Upload) -> Result<Written> {
        let bytes = &upload.bytes;
        let bar = if bytes.len() < LONG_UPLOAD || !self.shows_progress {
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
        let outcome = self.client.upload(name, upload, Some(progress)).await;
        bar.finish_and_clear();
        Ok(outcome?.0)
    }
}

/// The DTD as one text, for the document `xml` from `file`.
fn gather(reading: &Reading, file: &Path, xml: &[u8]) -> Result<String> {
    let dtd = Local::new(file, reading)
        .dtd(xml)
        .map_err(anyhow::Error::msg)
        .context("--dtd is no DTD")?;
    if let Some(breach) = dtd.breach() {
        bail!("no document can satisfy the DTD: {breach}");
    }
    Ok(dtd.to_string())
}
