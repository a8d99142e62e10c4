//! `minview demo`: an origin and a proxy in one process, on a copy of the documents that is gone
//! when it ends.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use minview_loadgen::{Writes, auction};
use minview_origin::Origin;
use minview_protocol::Client;
use minview_protocol::client::Options;
use minview_protocol::wire::{QueryRequest, SourceStatus, UpdateRequest};
use minview_proxy::Proxy;
use minview_server::Service;
use minview_server::{Config, Server};
use tokio::task::JoinHandle;

use crate::serve::progress::showing;
use crate::serve::{AccessArgs, FollowArgs, parse_address, stop_signal};
use crate::{exit, files};

const AUCTION_SIZE: usize = 4_000_000;
const WRITE_INTERVAL: Duration = Duration::from_secs(1);
/// These overlap in any document.
const GENERAL_QUERIES: [&str; 3] = ["/*/*", "/*/*/*", "/*/*[position() mod 2 = 1]"];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// XML files, each named by its stem. With none and no --follow, an auction site is generated
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Where the proxy listens
    #[arg(
        long,
        env = "MINVIEW_LISTEN",
        default_value = "127.0.0.1:7401",
        value_name = "ADDR",
        value_parser = parse_address,
    )]
    listen: SocketAddr,
    /// Update the first document once a second. The files are never changed
    #[arg(long)]
    writes: bool,
    /// Keep past versions for this long, while the demo runs
    #[arg(long, value_name = "TIME", value_parser = crate::serve::origin::parse_span)]
    keep_history: Option<Duration>,
    /// The memory for the proxy's views, and again for what the origin keeps beside its documents
    #[arg(long, env = "MINVIEW_CACHE_SIZE", value_name = "SIZE")]
    cache_size: Option<bytesize::ByteSize>,
    #[command(flatten)]
    follow: FollowArgs,
    #[command(flatten)]
    access: AccessArgs,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let server = Server::bind(self.access.config(self.listen)?)
            .context("the demo needs another --listen")?;
        let following = self.follow.following()?;
        let is_auction = self.files.is_empty() && following.sources.is_empty();
        ensure!(
            !self.writes || is_auction || !self.files.is_empty(),
            "--writes needs a FILE, as a followed document takes no writes"
        );
        let documents = if is_auction {
            vec![("auction".into(), auction::generate(AUCTION_SIZE, 1).into())]
        } else {
            read_documents(&self.files, &following.reading)?
        };
        let stop = stop_signal()?;
        let data = tempfile::tempdir()?;
        minview_heap::keep_trimming()?;
        let mut options = minview_origin::Options::default();
        if let Some(size) = self.cache_size {
            options.cache_size = size.as_u64() as usize;
        }
        let progress = options.progress.clone();
        let mut origin = Origin::open_with(data.path(), options)?;
        if let Some(time) = self.keep_history {
            origin = origin.keep_history(time).await?;
        }
        let origin = showing(&progress, &server.url(), origin.follow(following)).await?;
        let origin_url = spawn(origin)?.0;
        let origin = Client::new(&origin_url, Options::default())?;
        let mut intro = followed(&origin).await?;
        for (name, xml) in &documents {
            origin
                .put(name, xml.clone())
                .await
                .with_context(|| format!("`{name}` cannot be stored"))?;
            intro += &format!("Stored `{name}`, {}.\n", size(xml.len() as u64));
        }
        let first = documents.into_iter().next();
        let listed = origin.documents().await?.documents.into_iter().next();
        let name = first
            .as_ref()
            .map(|(name, _)| name.clone())
            .or(listed.map(|info| info.name));
        let name =
            name.with_context(|| format!("no source has given a document\n{}", intro.trim_end()))?;
        let queries = if is_auction {
            &auction::OVERLAPPING[..]
        } else {
            &GENERAL_QUERIES
        };
        intro += &saving(&origin_url, &name, queries).await?;
        intro += &next_steps(&server.url(), &name, is_auction);
        intro += match (&first, self.writes) {
            (None, _) => "\nChange the source, and the answers follow.",
            (Some(_), true) => "\nOne update is made each second.",
            (Some(_), false) => "\nAdd --writes for a trickle of updates.",
        };
        intro += " Ctrl-C stops it.\n";
        if let Some((_, xml)) = first.filter(|_| self.writes) {
            let writes = if is_auction {
                Writes::bids(&xml)
            } else {
                Writes::random(&xml, 0)
            }?;
            tokio::spawn(trickle(origin, name, writes));
        }
        let proxy = proxy(&origin_url, Options::default(), self.cache_size).await?;
        let _nobody_may_be_reading = io::stdout().write_all(intro.as_bytes());
        server.serve(Arc::new(proxy), stop).await;
        Ok(())
    }
}

fn read_documents(
    paths: &[PathBuf],
    reading: &minview_files::Reading,
) -> Result<Vec<(String, Vec<u8>)>> {
    let mut documents: Vec<(String, Vec<u8>)> = Vec::new();
    for path in paths {
        let name = files::stem(path)?;
        ensure!(
            documents.iter().all(|(other, _)| other != name),
            "two files would both be named `{name}`"
        );
        documents.push((name.into(), files::read_document(path, reading)?));
    }
    Ok(documents)
}

/// Serves on a free port, and gives the URL.
fn spawn(service: impl Service) -> Result<(String, JoinHandle<()>)> {
    let server = Server::bind(Config::default())?;
    Ok((
        server.url(),
        tokio::spawn(server.serve(Arc::new(service), std::future::pending())),
    ))
}

async fn proxy(
    origin_url: &str,
    link: Options,
    cache_size: Option<bytesize::ByteSize>,
) -> Result<Proxy> {
    let mut config = minview_proxy::Config::new(origin_url);
    config.link = link;
    config.cache_size = cache_size.unwrap_or(config.cache_size);
    Ok(Proxy::new(config).await?)
}

/// It is measured on a proxy of its own, so that the user's first query finds an empty cache.
async fn saving(origin_url: &str, name: &str, queries: &[&str]) -> Result<String> {
    let metered = || Options {
        compression: false,
        ..Options::default()
    };
    let direct = metered();
    let through = metered();
    let request = QueryRequest::new(queries.iter().copied());
    let expected = Client::new(origin_url, direct.clone())?
        .query(name, &request)
        .await?;
    let (url, serving) = spawn(proxy(origin_url, through.clone(), None).await?)?;
    let client = Client::new(&url, metered())?;
    ensure!(
        client.query(name, &request).await? == expected,
        "the proxy's answers are not the origin's"
    );
    let asked = direct.traffic.bytes();
    let sent = through.traffic.bytes();
    client.query(name, &request).await?;
    let again = through.traffic.bytes() - sent;
    serving.abort();
    Ok(format!(
        "\nA query set whose answers overlap:\n  {}\n\n\
         Bytes on the origin link, before compression:\n  \
         asked directly     {:>9}\n  \
         through the proxy  {:>9}   {:.0}% of that, and the same answers\n  \
         asked again        {:>9}\n{}",
        queries.join("\n  "),
        size(asked),
        size(sent),
        100.0 * sent as f64 / asked as f64,
        size(again),
        if sent < asked {
            ""
        } else {
            "With answers this small, headers outweigh what the first asking saves.\n"
        },
    ))
}

fn next_steps(url: &str, name: &str, is_auction: bool) -> String {
    let program = std::env::args().next().unwrap_or("minview".into());
    let server = if url == "http://127.0.0.1:7401" {
        String::new()
    } else {
        format!(" -s {url}")
    };
    let command = |verb: &str, rest: &str| {
        format!(
            "  {} {verb}{server} {} {rest}\n",
            quoted(&program),
            quoted(name)
        )
    };
    let mut steps = format!(
        "\nThe proxy is listening on {url}\nOpen that in a browser, or try in another terminal:\n"
    );
    if is_auction {
        steps += &command("query", "'//item[@price > 995]/name' 'count(//person)'");
        steps += &command(
            "explain",
            "'//item[@price > 900]' '//item[@price > 950]/name'",
        );
        steps += &command("watch", "'//open_auction[1]/current'");
        steps += &command("update", "set '//open_auction[1]/current' 500");
    } else {
        steps += &command("query", "'/*/*[1]' 'count(//*)'");
        steps += &command("explain", "'/*/*' '/*/*[1]'");
        steps += &command("watch", "'count(//*)'");
    }
    steps
}

/// A line for each source.
async fn followed(origin: &Client) -> Result<String> {
    let line = |source: SourceStatus| {
        let problem = source
            .problem
            .map(|problem| format!(", which is bad: {problem}"));
        format!(
            "Following `{}` at {}{}.\n",
            source.name,
            source.source,
            problem.unwrap_or_default()
        )
    };
    Ok(origin
        .sources()
        .await?
        .sources
        .into_iter()
        .map(line)
        .collect())
}

async fn trickle(origin: Client, name: String, mut writes: Writes) {
    while let Some(op) = writes.next_op() {
        tokio::time::sleep(WRITE_INTERVAL).await;
        writes.apply(&op);
        // The user's own updates can make one impossible.
        if let Err(problem) = origin.update(&name, &UpdateRequest::new([op]), None).await {
            exit::note(format_args!("an update was left out: {problem}"));
        }
    }
}

fn size(bytes: u64) -> String {
    ByteSize(bytes).display().si().to_string()
}

/// As one word of a POSIX shell.
fn quoted(text: &str) -> String {
    let is_bare = text
        .chars()
        .all(|c| c.is_alphanumeric() || "-_./".contains(c));
    if is_bare {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
