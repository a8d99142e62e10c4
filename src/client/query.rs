//! `minview query`.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anyhow::{Result, anyhow};
use minview_protocol::Client;
use minview_protocol::wire::{ManyRequest, Number, QueryRequest, QueryResult};

use super::caret::point_at;
use super::{QuerySetArgs, ServerArgs, write_named};
use crate::exit::{NothingFound, note};

const STALE: &str = "the origin has failed, so these answers may be old";

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    set: QuerySetArgs,
    #[command(flatten)]
    server: ServerArgs,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.server.client()?;
        let request = self.set.request()?;
        if let Some(many) = self.set.many(&client, &request).await {
            return self.run_on_many(&client, &many).await;
        }
        let reply = client.query_with_status(&self.set.doc, &request).await;
        let (reply, status) = reply.map_err(|problem| point_at(problem, &request.queries))?;
        self.server
            .print(&reply, |out| write_results(out, &reply.results))?;
        if status.contains("stale") {
            note(STALE);
        }
        advise_on_namespace(&client, &self.set.doc, &request, &reply.results).await;
        if !self.server.json && reply.results.iter().all(is_empty) {
            Err(anyhow!(NothingFound))
        } else {
            Ok(())
        }
    }

    async fn run_on_many(&self, client: &Client, request: &ManyRequest) -> Result<()> {
        let reply = client.query_many(request).await;
        let (reply, status) = reply.map_err(|problem| point_at(problem, &request.set.queries))?;
        self.server.print(&reply, |out| {
            reply.documents.iter().try_for_each(|document| {
                let mut text = Vec::new();
                write_results(&mut text, &document.message.results)?;
                write_named(out, &document.name, &text)
            })
        })?;
        if status.contains("stale") {
            note(STALE);
        }
        if reply.documents.is_empty() && !self.server.json {
            Err(anyhow!(NothingFound))
        } else {
            Ok(())
        }
    }
}

/// Each node or scalar, and a line break after it.
pub(super) fn write_results(out: &mut dyn Write, results: &[QueryResult]) -> io::Result<()> {
    results
        .iter()
        .flat_map(QueryResult::to_strings)
        .try_for_each(|text| writeln!(out, "{text}"))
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
    if results.iter().any(is_blank) {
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
             add -N 'd={uri}' and write /d:{root} for /{root}"
        ));
    }
}
