//! `minview watch`.

use std::io::{self, Write};

use anyhow::{Context, Result};
use minview_protocol::Problem;
use minview_protocol::client::WatchEvent;
use minview_protocol::wire::{Delta, QueryReply, QueryResult};

use super::caret::point_at;
use super::query::{advise_on_namespace, write_results};
use super::{QuerySetArgs, ServerArgs};
use crate::exit::note;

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
        let watch = client.watch(&self.set.doc, request.clone()).await;
        let mut watch = watch.map_err(|problem| point_at(problem, &request.queries))?;
        let mut held: Option<QueryReply> = None;
        loop {
            let mut has_said = false;
            let on_break = |problem: &Problem| {
                if !std::mem::replace(&mut has_said, true) {
                    note(format_args!("{problem}; reconnecting"));
                }
            };
            match watch.next(on_break).await? {
                WatchEvent::Snapshot(reply) => {
                    self.server.print(&reply, |out| {
                        writeln!(out, "@ version {}", reply.version)
                            .and_then(|()| write_results(out, &reply.results))
                    })?;
                    advise_on_namespace(&client, &self.set.doc, &request, &reply.results).await;
                    held = Some(reply);
                }
                WatchEvent::Delta(delta) => {
                    let held = held
                        .as_mut()
                        .context("the server sent a delta before any snapshot")?;
                    let mut lines = Vec::new();
                    apply_and_write(&mut lines, held, &delta)?;
                    self.server.print(&delta, |out| out.write_all(&lines))?;
                }
            }
        }
    }
}

/// Applies a delta, and writes what left each answer with `-` and what came with `+`.
fn apply_and_write(out: &mut impl Write, held: &mut QueryReply, delta: &Delta) -> Result<()> {
    let version = delta.version;
    for change in &delta.changes {
        writeln!(out, "@ version {version}, query {}", change.query)?;
        if change.value.is_some() {
            held.apply(Delta {
                version,
                changes: vec![change.clone()],
            })?;
            write_marked(out, '=', &held.results[change.query].to_strings())?;
        }
        for splice in &change.splices {
            if let Some(QueryResult::Nodes { nodes }) = held.results.get(change.query) {
                write_marked(out, '-', nodes.iter().skip(splice.at).take(splice.remove))?;
            }
            write_marked(out, '+', &splice.insert)?;
            let one = minview_protocol::wire::Change {
                query: change.query,
                splices: vec![splice.clone()],
                value: None,
            };
            held.apply(Delta {
                version,
                changes: vec![one],
            })?;
        }
    }
    Ok(())
}

fn write_marked<'a>(
    out: &mut impl Write,
    mark: char,
    texts: impl IntoIterator<Item = &'a String>,
) -> io::Result<()> {
    texts
        .into_iter()
        .try_for_each(|text| writeln!(out, "{mark} {text}"))
}
