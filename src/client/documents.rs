//! `minview list`, `get` and `delete`.

use std::io::Write;

use anyhow::Result;
use minview_protocol::NamePattern;

use super::{BindingArgs, ServerArgs, caret, with_own_prefixes};

#[derive(clap::Args)]
pub(crate) struct ListArgs {
    /// Only the names that match, such as 'main/**'
    pattern: Option<NamePattern>,
    /// Print each name's version and size too
    #[arg(short, long)]
    long: bool,
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The document's name
    doc: String,
    /// Only its DTD
    #[arg(long)]
    dtd: bool,
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(clap::Args)]
pub(crate) struct GetArgs {
    #[command(flatten)]
    document: Args,
    /// Only the nodes that this selects, with their ancestors. It may be repeated
    #[arg(long, value_name = "XPATH", conflicts_with = "dtd")]
    keep: Vec<String>,
    #[command(flatten)]
    bindings: BindingArgs,
}

impl ListArgs {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.server.client()?;
        let list = match &self.pattern {
            Some(pattern) => client.documents_matching(pattern).await?,
            None => client.documents().await?,
        };
        let known = |number: Option<u64>| number.map_or("-".into(), |number| number.to_string());
        self.server.print(&list, |out| {
            list.documents.iter().try_for_each(|info| {
                if self.long {
                    write!(out, "{:>8} {:>12} ", known(info.version), known(info.size))?;
                }
                writeln!(out, "{}", info.name)
            })
        })
    }
}

impl GetArgs {
    pub(crate) async fn run(self) -> Result<()> {
        let Args { doc, dtd, server } = &self.document;
        let client = server.client()?;
        let file = if *dtd {
            client.dtd(doc).await?.into()
        } else if self.keep.is_empty() {
            client.get(doc).await?.1
        } else {
            let variables = self.bindings.with_lists();
            let get = async |namespaces| {
                client
                    .get_part(doc, &self.keep, &namespaces, &variables)
                    .await
            };
            let given = self.bindings.namespaces.iter().cloned().collect();
            let part = with_own_prefixes(&client, doc, &self.keep.join(" "), &given, get).await;
            part.map_err(|problem| caret::point_at(problem, &self.keep))?
        };
        let mut out = std::io::stdout().lock();
        out.write_all(&file)?;
        Ok(out.flush()?)
    }
}

impl Args {
    pub(crate) async fn delete(self) -> Result<()> {
        let client = self.server.client()?;
        let (written, what) = if self.dtd {
            (client.set_dtd(&self.doc, None).await?, "DTD detached")
        } else {
            (client.delete(&self.doc).await?, "deleted")
        };
        self.server.print(&written, |out| {
            writeln!(out, "{}: {what} at version {}", self.doc, written.version)
        })
    }
}
