//! `minview query`.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anyhow::{Result, anyhow};
use minview_protocol::Client;
use minview_protocol::wire::{ManyRequest, Number, QueryRequest, QueryResult, When};

use super::{QuerySetArgs, ServerArgs, write_named};
use crate::exit::{NothingFound, note};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    set: QuerySetArgs,
    /// Print the string value of each node in place of its XML
    #[arg(long)]
    values: bool,
    /// Answer as at this time, such as 2026-03-01T12:00:00Z, or this long ago, such as 7d
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    as_of: Option<When>,
    /// Answer at this past version
    #[arg(long, value_name = "VERSION", conflicts_with = "as_of")]
    at_version: Option<u64>,
    #[command(flatten)]
    server: ServerArgs,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.server.client()?.with_lists(self.set.bindings.lists());
        let request = self.set.request()?;
        let asker = if self.values {
            client.for_values().await?
        } else {
            client.clone()
        };
        let (is_blank, status) = if self.set.is_pattern(&client).await {
            self.ask_many(&asker, &request).await?
        } else {
            self.ask_one(&asker, &request).await?
        };
        if status.contains("stale") {
            note("the origin has failed, so these answers may be old");
        }
        if is_blank && !self.server.json {
            Err(anyhow!(NothingFound))
        } else {
            Ok(())
        }
    }

    /// It says whether nothing was found, and gives the cache's status.
    async fn ask_one(&self, client: &Client, request: &QueryRequest) -> Result<(bool, String)> {
        let ask = async |request| match self.when() {
            Some(when) => Ok((
                client.query_past(&self.set.doc, &request, when).await?,
                String::new(),
            )),
            None => client.query_with_status(&self.set.doc, &request).await,
        };
        let (reply, status) = self.set.send(client, request, ask).await?;
        self.server
            .print(&reply, |out| write_results(out, &reply.results))?;
        advise_on_namespace(client, &self.set.doc, request, &reply.results).await;
        Ok((reply.results.iter().all(is_empty), status))
    }

    fn when(&self) -> Option<When> {
        self.as_of.or(self.at_version.map(When::Version))
    }

    async fn ask_many(&self, client: &Client, request: &QueryRequest) -> Result<(bool, String)> {
        anyhow::ensure!(
            self.when().is_none(),
            "the past can be asked of only one document at a time"
        );
        let ask = async |set| {
            client
                .query_many(&ManyRequest::new(&self.set.doc, set))
                .await
        };
        let (reply, status) = self.set.send(client, request, ask).await?;
        self.server.print(&reply, |out| {
            reply.documents.iter().try_for_each(|document| {
                let mut text = Vec::new();
                write_results(&mut text, &document.message.results)?;
                write_named(out, &document.name, &text)
            })
        })?;
        Ok((reply.documents.is_empty(), status))
    }
}

/// Each node or scalar, and a line break after it.
pub(super) fn write_results(out: &mut dyn Write, results: &[QueryResult]) -> io::Result<()> {
    results
        .iter()
        .flat_map(QueryResult::to_strings)
        .try_for_each(|text| writeln!(out, "{text}"))
}

fn parse_time(text: &str) -> Result<When, minview_protocol::Problem> {
    let ago = humantime::parse_duration(text.trim_end_matches(" ago"))
        .ok()
        .and_then(|ago| std::time::SystemTime::now().checked_sub(ago));
    ago.map_or_else(
        || When::parse_time(text),
        |time| Ok(When::Time(time.max(std::time::UNIX_EPOCH))),
    )
}

fn is_empty(result: &QueryResult) -> bool {
    matches!(result, QueryResult::Nodes { nodes } if nodes.is_empty())
}

/// Says so if a query may have found nothing only because the document has a default namespace.
pub(super) async fn advise_on_namespace(
    client: &Client,
    doc: &str,
    request: &QueryRequest,
    results: &[QueryResult],
) {
    let is_blank = |result: &QueryResult| match result {
        QueryResult::Number { value } => *value == Number::Finite(0.0),
        QueryResult::String { value } => value.is_empty(),
        _ => is_empty(result),
    };
    if results.iter().any(is_blank) && !request.queries.iter().any(|query| query.contains("_:")) {
        advise_on_prefix(client, doc, &request.namespaces).await;
    }
}

/// The same for an XPath that is known to have found nothing.
pub(super) async fn advise_on_prefix(
    client: &Client,
    doc: &str,
    namespaces: &BTreeMap<String, String>,
) {
    let ask = QueryRequest::new(["namespace-uri(/*[name() = local-name()])", "local-name(/*)"]);
    let Ok(reply) = client.query(doc, &ask).await else {
        return;
    };
    if let [
        QueryResult::String { value: uri },
        QueryResult::String { value: root },
    ] = &reply.results[..]
        && !uri.is_empty()
        && !namespaces.values().any(|bound| bound == uri)
    {
        note(format_args!(
            "`{doc}` has a default namespace, and XPath 1.0 finds its elements only by a prefix: \
             write /_:{root} for /{root}, or add -N 'd={uri}' and write /d:{root}"
        ));
    }
}
