//! `minview table`.

use std::io::{self, IsTerminal, Write};

use anyhow::{Context, Result, anyhow};
use minview_protocol::wire::{Scalar, TableReply, TableRequest};
use minview_protocol::{Client, Problem};
use unicode_width::UnicodeWidthStr;

use super::{BindingArgs, ServerArgs, caret, explain, parse_pair, with_own_prefixes};
use crate::exit::{NothingFound, note};

/// A longer cell pushes the rest of its own row aside, and no other.
const MAX_PADDED_WIDTH: usize = 80;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The document's name, or a pattern such as 'main/**'
    docs: String,
    /// XPath for the nodes that are the rows
    rows: String,
    /// The columns, each evaluated with a row's node as context
    #[arg(value_name = "NAME=XPATH", value_parser = parse_pair)]
    columns: Vec<(String, String)>,
    /// Sort by these columns. A `-` in front reverses one
    #[arg(
        long,
        value_name = "COLUMNS",
        value_delimiter = ',',
        allow_hyphen_values = true
    )]
    sort: Vec<String>,
    /// Give a row for each distinct value of these columns, with its count. '' gives one row
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    group: Option<Vec<String>>,
    /// Add these number columns up in each group
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    sum: Vec<String>,
    /// Pass over this many rows
    #[arg(long, value_name = "COUNT")]
    offset: Option<usize>,
    /// Print at most this many rows
    #[arg(long, value_name = "COUNT")]
    limit: Option<usize>,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Show how the first document's rows would be got, and fetch nothing
    #[arg(long, conflicts_with = "csv")]
    explain: bool,
    /// Check with the origin first
    #[arg(long)]
    fresh: bool,
    #[command(flatten)]
    bindings: BindingArgs,
    #[command(flatten)]
    server: ServerArgs,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.server.client()?;
        if self.explain {
            return self.explain(&client).await;
        }
        if self.csv {
            let (csv, status) = self
                .send(&client, async |table| client.table_csv(&table).await)
                .await?;
            note_if_stale(&status);
            return Ok(write_csv(&csv)?);
        }
        let (page, status) = self
            .send(&client, async |table| client.table(&table).await)
            .await?;
        note_if_stale(&status);
        self.server.print(&page, |out| write_aligned(out, &page))?;
        match page.rows.len() {
            _ if self.server.json => {}
            _ if page.total == 0 => return Err(anyhow!(NothingFound)),
            shown if shown < page.total => note(format_args!("{shown} of {} rows", page.total)),
            _ => {}
        }
        Ok(())
    }

    async fn explain(&self, client: &Client) -> Result<()> {
        let first = if self.docs.contains('*') {
            let list = client.documents_matching(&self.docs.parse()?).await?;
            let first = list.documents.into_iter().next();
            first.context("no document matches the pattern")?.name
        } else {
            self.docs.clone()
        };
        let plan = self
            .send(client, async |table| client.explain(&first, &table).await)
            .await?;
        self.server
            .print(&plan, |out| explain::write_plan(out, &plan))
    }

    /// Calls `send` with the request, and with the documents' own prefixes if it needs them.
    async fn send<T>(
        &self,
        client: &Client,
        send: impl AsyncFn(TableRequest) -> Result<T, Problem>,
    ) -> Result<T> {
        let mut request = TableRequest::new(&self.docs, &self.rows, self.columns.clone());
        request.variables = self.bindings.with_lists();
        request.fresh = self.fresh;
        let is_name = |name: &&String| !name.is_empty();
        request.group = self
            .group
            .as_ref()
            .map(|all| all.iter().filter(is_name).cloned().collect());
        request.sum.clone_from(&self.sum);
        request.sort.clone_from(&self.sort);
        request.offset = self.offset;
        request.limit = self.limit;
        let with_namespaces = async |namespaces| {
            let mut request = request.clone();
            request.namespaces = namespaces;
            send(request).await
        };
        let columns = self.columns.iter().map(|(_, xpath)| xpath.as_str());
        let xpaths = columns.chain([&*self.rows]).collect::<Vec<_>>().join(" ");
        let given = self.bindings.namespaces.iter().cloned().collect();
        let outcome = with_own_prefixes(client, &self.docs, &xpaths, &given, with_namespaces).await;
        Ok(outcome.map_err(|problem| self.point_at(problem))?)
    }

    fn point_at(&self, mut problem: Problem) -> Problem {
        let is_at_fault =
            |(name, _): &&(String, _)| problem.detail.starts_with(&format!("column `{name}`:"));
        let column = self.columns.iter().find(is_at_fault);
        let xpath = column.map_or(&self.rows, |(_, xpath)| xpath);
        problem.query = Some(0);
        caret::point_at(problem, &[xpath])
    }
}

fn note_if_stale(status: &str) {
    if status.contains("stale") {
        note("the origin has failed, so these rows may be old");
    }
}

fn write_csv(csv: &[u8]) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if !out.is_terminal() {
        return out.write_all(csv).and_then(|()| out.flush());
    }
    let text = String::from_utf8_lossy(csv);
    text.lines()
        .try_for_each(|line| writeln!(out, "{}", printable(line)))
}

/// One line for each row. Numbers stand to the right.
fn write_aligned(out: &mut dyn Write, page: &TableReply) -> io::Result<()> {
    let column = |name: &String| {
        let cells = page.rows.iter().map(|row| row.get(name).cloned().flatten());
        let cells: Vec<Option<Scalar>> = cells.collect();
        let is_number = cells
            .iter()
            .any(|cell| matches!(cell, Some(Scalar::Number(_))));
        let texts = cells
            .iter()
            .map(|cell| cell.as_ref().map(Scalar::to_string));
        let texts = [Some(name.clone())].into_iter().chain(texts);
        let texts: Vec<String> = texts
            .map(|text| printable(&text.unwrap_or_default()))
            .collect();
        let width = texts.iter().map(|text| text.width()).max().unwrap_or(0);
        (texts, width.min(MAX_PADDED_WIDTH), is_number)
    };
    let columns: Vec<_> = page.columns.iter().map(column).collect();
    for row in 0..=page.rows.len() {
        let mut line = String::new();
        for (texts, width, is_number) in &columns {
            let (text, padding) = (
                &*texts[row],
                " ".repeat(width.saturating_sub(texts[row].width())),
            );
            line.extend(if *is_number {
                [&padding, text, "  "]
            } else {
                [text, &padding, "  "]
            });
        }
        writeln!(out, "{}", line.trim_end_matches(' '))?;
    }
    Ok(())
}

/// Spells out each character that would command a terminal, break the line or turn it around.
fn printable(text: &str) -> String {
    let mut printable = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}') {
            printable.extend(c.escape_default());
        } else {
            printable.push(c);
        }
    }
    printable
}
