//! `minview watch`.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anyhow::{Context, Result};
use minview_protocol::client::{ManyEvent, WatchEvent};
use minview_protocol::wire::{Delta, ManyRequest, QueryReply, QueryRequest, QueryResult};
use minview_protocol::{Client, Problem};
use serde_json::json;

use super::query::{advise_on_namespace, write_results};
use super::{QuerySetArgs, ServerArgs, write_named};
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
        let client = self.server.client()?.with_lists(self.set.bindings.lists());
        let request = self.set.request()?;
        if self.set.is_pattern(&client).await {
            return self.run_on_many(&client, &request).await;
        }
        let mut watch = self
            .set
            .send(&client, &request, async |set| {
                client.watch(&self.set.doc, set).await
            })
            .await?;
        let mut held: Option<QueryReply> = None;
        loop {
            match watch.next(say_once()).await? {
                WatchEvent::Snapshot(reply) => {
                    self.server
                        .print(&reply, |out| write_snapshot(out, &reply))?;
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

    async fn run_on_many(&self, client: &Client, request: &QueryRequest) -> Result<()> {
        let subscribe = async |set| {
            client
                .watch_many(ManyRequest::new(&self.set.doc, set))
                .await
        };
        let mut watch = self.set.send(client, request, subscribe).await?;
        let mut held = BTreeMap::<String, QueryReply>::new();
        loop {
            let mut lines = Vec::new();
            match watch.next(say_once()).await? {
                ManyEvent::Snapshot(snapshot) => {
                    write_snapshot(&mut lines, &snapshot.message)?;
                    self.server
                        .print(&snapshot, |out| write_named(out, &snapshot.name, &lines))?;
                    held.insert(snapshot.name, snapshot.message);
                }
                ManyEvent::Delta(delta) => {
                    let held = held
                        .get_mut(&delta.name)
                        .context("the server sent a delta before any snapshot")?;
                    apply_and_write(&mut lines, held, &delta.message)?;
                    self.server
                        .print(&delta, |out| write_named(out, &delta.name, &lines))?;
                }
                ManyEvent::Deleted(name) => {
                    held.remove(&name);
                    self.server
                        .print(&json!({"name": name, "deleted": true}), |out| {
                            writeln!(out, "{name}:@ deleted")
                        })?;
                }
                _ => {
                    held.clear();
                    self.server
                        .print(&json!({"reset": true}), |out| writeln!(out, "@ reset"))?;
                }
            }
        }
    }
}

/// Tells of a break, however often reconnecting then fails.
fn say_once() -> impl FnMut(&Problem) {
    let mut has_said = false;
    move |problem| {
        if !std::mem::replace(&mut has_said, true) {
            note(format_args!("{problem}; reconnecting"));
        }
    }
}

fn write_snapshot(out: &mut dyn Write, reply: &QueryReply) -> io::Result<()> {
    writeln!(out, "@ version {}", reply.version)?;
    write_results(out, &reply.results)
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
