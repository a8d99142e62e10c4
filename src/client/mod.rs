//! The client commands, and the flags that they share.

mod caret;
pub(crate) mod documents;
pub(crate) mod explain;
pub(crate) mod log;
mod prefixes;
pub(crate) mod put;
mod put_folder;
pub(crate) mod query;
pub(crate) mod table;
pub(crate) mod update;
pub(crate) mod watch;

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use minview_protocol::wire::{Order, QueryRequest, Scalar, Variable};
use minview_protocol::{Client, Problem, client};

use crate::files;
use prefixes::with_own_prefixes;

#[derive(clap::Args)]
pub(crate) struct ServerArgs {
    /// An origin or a proxy
    #[arg(
        short,
        long,
        global = true,
        env = "MINVIEW_SERVER",
        default_value = "http://127.0.0.1:7401",
        value_name = "URL"
    )]
    server: String,
    /// A bearer token
    #[arg(long, global = true, env = "MINVIEW_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Certificates in PEM to trust, in place of the system's
    #[arg(long, global = true, env = "MINVIEW_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Print the server's reply, or a diff, as one line of JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

impl ServerArgs {
    pub(crate) fn client(&self) -> Result<Client> {
        let url = if self.server.contains("://") {
            self.server.clone()
        } else {
            format!("http://{}", self.server)
        };
        let options = client::Options {
            token: self.token.clone().filter(|token| !token.is_empty()),
            ca: self.ca.as_deref().map(files::read).transpose()?,
            peer: format!(
                "the server at {}",
                url.rsplit(['@']).next().unwrap_or_default()
            )
            .into(),
            ..client::Options::default()
        };
        Ok(Client::new(&url, options)?)
    }

    /// Prints a reply as JSON, or else as `plain` writes it.
    fn print<T: serde::Serialize>(
        &self,
        reply: &T,
        plain: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let mut out = io::BufWriter::new(io::stdout().lock());
        if self.json {
            serde_json::to_writer(&mut out, reply).map_err(io::Error::from)?;
            writeln!(out)?;
        } else {
            plain(&mut out)?;
        }
        Ok(out.flush()?)
    }
}

#[derive(clap::Args)]
struct BindingArgs {
    /// Bind a prefix
    #[arg(
        short = 'N',
        long = "namespace",
        global = true,
        value_name = "PREFIX=URI",
        value_parser = parse_pair,
    )]
    namespaces: Vec<(String, String)>,
    /// Bind a variable to a string
    #[arg(long = "var", global = true, value_name = "NAME=TEXT", value_parser = parse_pair)]
    variables: Vec<(String, String)>,
    /// Add a string to a variable that is a list, as in `[@id = $ids]`
    #[arg(long = "list", global = true, value_name = "NAME=TEXT", value_parser = parse_pair)]
    members: Vec<(String, String)>,
}

impl BindingArgs {
    fn lists(&self) -> BTreeMap<String, Vec<Scalar>> {
        let mut lists = BTreeMap::<_, Vec<_>>::new();
        for (name, text) in self.members.iter().cloned() {
            lists.entry(name).or_default().push(Scalar::String(text));
        }
        lists
    }

    /// All variables, for a request that can hold lists.
    fn with_lists(&self) -> BTreeMap<String, Variable> {
        let strings = self.variables.iter().cloned();
        let strings = strings.map(|(name, text)| (name, Scalar::String(text).into()));
        let lists = self.lists().into_iter();
        strings
            .chain(lists.map(|(name, list)| (name, Variable::List(list))))
            .collect()
    }

    fn add_to(
        &self,
        namespaces: &mut BTreeMap<String, String>,
        variables: &mut BTreeMap<String, Scalar>,
    ) {
        namespaces.extend(self.namespaces.iter().cloned());
        variables.extend(
            self.variables
                .iter()
                .map(|(name, text)| (name.clone(), Scalar::String(text.clone()))),
        );
    }
}

#[derive(clap::Args)]
struct QuerySetArgs {
    /// The document's name, or a pattern such as 'main/**'
    doc: String,
    /// XPath 1.0 queries. With none, they are read from standard input, one a line
    #[arg(value_name = "XPATH", allow_negative_numbers = true)]
    queries: Vec<String>,
    /// Read queries from a file, one a line
    #[arg(short, long)]
    file: Option<PathBuf>,
    #[command(flatten)]
    bindings: BindingArgs,
    /// Let the proxy give up document order where that saves bytes
    #[arg(long)]
    any_order: bool,
    /// Wait until this version has arrived
    #[arg(long, value_name = "VERSION")]
    min_version: Option<u64>,
    /// Check with the origin first
    #[arg(long)]
    fresh: bool,
}

impl QuerySetArgs {
    /// Calls `send` with the request, and with the document's own prefixes if it needs them.
    async fn send<T>(
        &self,
        client: &Client,
        request: &QueryRequest,
        send: impl AsyncFn(QueryRequest) -> Result<T, Problem>,
    ) -> Result<T> {
        let send = async |namespaces| {
            send(QueryRequest {
                namespaces,
                ..request.clone()
            })
            .await
        };
        let outcome = with_own_prefixes(
            client,
            &self.doc,
            &request.queries.join(" "),
            &request.namespaces,
            send,
        )
        .await;
        Ok(outcome.map_err(|problem| caret::point_at(problem, &request.queries))?)
    }

    /// Whether the name has a star, and no document has that very name.
    async fn is_pattern(&self, client: &Client) -> bool {
        self.doc.contains('*') && client.head(&self.doc, false).await.is_err()
    }

    fn request(&self) -> Result<QueryRequest> {
        let (dashes, given): (Vec<&String>, _) =
            self.queries.iter().partition(|query| *query == "-");
        let mut request = QueryRequest::new(given);
        let is_piped = !dashes.is_empty() || self.queries.is_empty() && !io::stdin().is_terminal();
        if let Some(file) = self.file.as_deref().or(is_piped.then_some(Path::new("-"))) {
            request
                .queries
                .extend(minview_loadgen::query_lines(&files::read_text(file)?));
        }
        ensure!(
            !request.queries.is_empty(),
            "give a document and a query, such as: minview query shop 'count(//*)'"
        );
        self.bindings
            .add_to(&mut request.namespaces, &mut request.variables);
        let order = self.any_order.then_some(Order::Any);
        Ok(QueryRequest {
            order,
            min_version: self.min_version,
            fresh: self.fresh,
            ..request
        })
    }
}

fn parse_pair(text: &str) -> Result<(String, String)> {
    let (name, value) = text.split_once('=').context("it has no `=`")?;
    Ok((name.into(), value.into()))
}

/// Writes each line of `text` after the name of its document, as grep does.
fn write_named(out: &mut dyn Write, name: &str, text: &[u8]) -> io::Result<()> {
    for line in text.split_inclusive(|&byte| byte == b'\n') {
        write!(out, "{name}:")?;
        out.write_all(line)?;
    }
    Ok(())
}
