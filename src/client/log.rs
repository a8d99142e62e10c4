//! `minview log`.

use std::io::Write;

use anyhow::{Context, Result};
use minview_protocol::Client;
use minview_protocol::wire::{QueryRequest, When};
use minview_temporal::Chronicle;
use minview_xml::Document;

use super::ServerArgs;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The document's name
    doc: String,
    /// Print all the versions as one temporal document, whose times are their numbers
    #[arg(long)]
    temporal: bool,
    #[command(flatten)]
    server: ServerArgs,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.server.client()?;
        let list = client.versions(&self.doc).await?;
        if !self.temporal {
            return self.server.print(&list, |out| {
                list.versions
                    .iter()
                    .try_for_each(|info| writeln!(out, "{} {}", info.version, info.time))
            });
        }
        let mut chronicle = Chronicle::default();
        for info in &list.versions {
            chronicle.add(
                info.version,
                read_version(&client, &self.doc, Some(info.version)).await?,
            )?;
        }
        Ok(writeln!(std::io::stdout(), "{}", chronicle.to_xml())?)
    }
}

/// The nodes of a version, or of the latest.
pub(crate) async fn read_version(
    client: &Client,
    doc: &str,
    version: Option<u64>,
) -> Result<Document> {
    let request = QueryRequest::new(["/"]);
    let reply = match version {
        Some(version) => {
            client
                .query_past(doc, &request, When::Version(version))
                .await?
        }
        None => client.query(doc, &request).await?,
    };
    let xml = reply
        .results
        .first()
        .context("the server sent no answer")?
        .to_strings()
        .concat();
    // It may have control characters.
    Ok(Document::parse(format!("<?xml version='1.1'?>{xml}"))?)
}
