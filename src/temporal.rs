//! `minview temporal`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use minview_temporal::{Method, Options, Temporal};
use minview_xml::Document;

use crate::exit::{Inconsistent, note};
use crate::files;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print each inconsistency with its path and its interval, and exit 1 if there is one
    Check(Input),
    /// Print the mended document, and say what was changed
    Repair {
        #[command(flatten)]
        input: Input,
        /// Whether to shorten intervals, or to lengthen them first where that helps
        #[arg(long, default_value = "reduction", value_parser = ["reduction", "expansion"])]
        by: String,
    },
    /// Print the document as it was at one time
    At {
        /// An integer, a date or a date-time, as the document's times are
        #[arg(allow_negative_numbers = true)]
        time: String,
        #[command(flatten)]
        input: Input,
    },
}

#[derive(clap::Args)]
pub(crate) struct Input {
    /// The document. `-` is standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// The attribute for the start of an interval
    #[arg(long, default_value = "from", value_name = "NAME")]
    from: String,
    /// The attribute for its end
    #[arg(long, default_value = "to", value_name = "NAME")]
    to: String,
    /// The attribute that identifies a thing, or an XPath such as ../@type for each element that
    /// has an interval
    #[arg(long, default_value = "id", value_name = "NAME|XPATH")]
    id: String,
    /// Whether an interval includes its end
    #[arg(long, default_value = "inclusive", value_parser = ["inclusive", "exclusive"])]
    end: String,
    #[command(flatten)]
    reading: files::ReadingArgs,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let mut out = io::BufWriter::new(io::stdout().lock());
        match self {
            Self::Check(input) => {
                let found = input.read()?.check();
                found
                    .iter()
                    .try_for_each(|inconsistency| writeln!(out, "{inconsistency}"))?;
                out.flush()?;
                if !found.is_empty() {
                    return Err(anyhow!(Inconsistent(found.len())));
                }
            }
            Self::Repair { input, by } => {
                let mut temporal = input.read()?;
                let method = if by == "expansion" {
                    Method::Expansion
                } else {
                    Method::Reduction
                };
                temporal.repair(method).iter().for_each(note);
                out.write_all(temporal.to_file().as_bytes())?;
            }
            Self::At { time, input } => writeln!(out, "{}", input.read()?.snapshot(&time)?)?,
        }
        Ok(out.flush()?)
    }
}

impl Input {
    fn read(self) -> Result<Temporal> {
        let cannot_read = || format!("cannot read {}", self.file.display());
        let document = Document::parse(files::read_document(&self.file, &self.reading.reading())?)
            .with_context(cannot_read)?;
        let options = Options {
            from: self.from,
            to: self.to,
            identity: Some(self.id),
            includes_end: self.end == "inclusive",
        };
        Temporal::new(document, options).with_context(cannot_read)
    }
}
