//! `minview diff`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use minview_link::Limits;
use minview_xml::{Action, Diff, Document, NodeId, Placement};

use crate::client::ServerArgs;
use crate::client::log::read_version;
use crate::{exit, files};

/// A longer line of XML is cut, unless `--full` is given.
const MAX_LINE: usize = 200;
const MAX_LINES: usize = 20;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The file before, where `-` is standard input. With --from, the name of a document
    #[arg(value_name = "OLD|DOC")]
    old: PathBuf,
    /// The file after
    #[arg(required_unless_present = "from", conflicts_with = "from")]
    new: Option<PathBuf>,
    /// The document's version before
    #[arg(long, value_name = "VERSION")]
    from: Option<u64>,
    /// Its version after [default: the latest]
    #[arg(long, value_name = "VERSION", requires = "from")]
    to: Option<u64>,
    #[command(flatten)]
    server: ServerArgs,
    /// Print long nodes whole
    #[arg(long)]
    full: bool,
    #[command(flatten)]
    reading: files::ReadingArgs,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let (old, new) = match &self.new {
            Some(new) => (read(&self.old, &self.reading)?, read(new, &self.reading)?),
            None => {
                let client = self.server.client()?;
                let doc = self.old.to_string_lossy();
                (
                    read_version(&client, &doc, self.from).await?,
                    read_version(&client, &doc, self.to).await?,
                )
            }
        };
        if !old.has_prolog_of(&new) {
            exit::note(
                "they differ outside their nodes too, as in the DOCTYPE, which no operation changes",
            );
        }
        let mut out = io::BufWriter::new(io::stdout().lock());
        if self.server.json {
            // It leaves room for the few changes that can lie beside the root element.
            let diff = Diff::new(&old, &new, Limits::default().max_queries - 4);
            serde_json::to_writer(&mut out, &minview_link::update_of(&diff))
                .map_err(io::Error::from)?;
            writeln!(out)?;
        } else {
            self.write(&Diff::new(&old, &new, usize::MAX), &mut out)?;
        }
        Ok(out.flush()?)
    }

    fn write(&self, diff: &Diff<'_>, out: &mut impl Write) -> io::Result<()> {
        for change in &diff.changes {
            let verb = match change.action {
                Action::Insert(Placement::First, _) => "insert first in",
                Action::Insert(..) => "insert after",
                Action::Delete => "delete",
                Action::Replace(_) | Action::Rewrite(_) => "replace",
                Action::Set(_) => "set",
                Action::AddAttribute(_) => "add to",
            };
            writeln!(out, "{verb} {}", change.label)?;
            self.write_nodes('-', diff.old, change.old_nodes(), out)?;
            self.write_nodes('+', diff.new, change.new_nodes(), out)?;
        }
        Ok(())
    }

    fn write_nodes(
        &self,
        sign: char,
        document: &Document,
        nodes: &[NodeId],
        out: &mut impl Write,
    ) -> io::Result<()> {
        let xml = document.xml_in_place(nodes);
        // White space alone would show as nothing.
        let text = if xml.trim().is_empty() && !xml.is_empty() {
            &format!("{xml:?}")
        } else {
            xml.trim_matches('\n')
        };
        let (max_lines, max_line) = if self.full {
            (usize::MAX, usize::MAX)
        } else {
            (MAX_LINES, MAX_LINE)
        };
        let mut lines = text.lines();
        for line in lines.by_ref().take(max_lines) {
            match line.char_indices().nth(max_line) {
                Some((end, _)) => writeln!(out, "{sign} {}…", &line[..end])?,
                None => writeln!(out, "{sign} {line}")?,
            }
        }
        match lines.count() {
            0 => Ok(()),
            more => writeln!(out, "{sign} … and {more} more lines"),
        }
    }
}

fn read(path: &Path, reading: &files::ReadingArgs) -> Result<Document> {
    Document::parse(files::read_document(path, &reading.reading())?)
        .with_context(|| format!("cannot read {}", path.display()))
}
