//! A BaseX server, where a document is a database that holds just that.

mod extract;
mod job;
mod session;
mod tree;
mod update;
mod xquery;

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use job::Job;
use minview_protocol::client::Url;
use minview_protocol::service::Upload;
use minview_protocol::wire::DocumentInfo;
use minview_protocol::{DocumentName, Limits, Problem, Result, blocking};
use minview_views::{Order, Plan, Supply};
use minview_xml::{Document, NodeId};
use session::{Pool, Refusal};
use tokio::time::Instant;
use xquery::{literal, with_library};

use super::Kind;
use super::journal::{Database, Mark, Prepared, Write};
use crate::Config;

/// A document is uploaded to a database with such a name, which then takes the place of the old one.
const STAGED: &str = "minview-upload-";
/// Stands for the function that opens a database. No literal can hold it.
const OPENER: char = '\u{1}';

pub(super) struct Basex {
    pool: Arc<Pool>,
    compresses: bool,
    max_reply_size: u64,
    limits: Limits,
    /// From the assumed DTDs.
    identifiers: BTreeMap<DocumentName, Vec<(String, String)>>,
}

impl Basex {
    pub(super) fn new(url: &Url, config: &Config) -> Result<Self> {
        Ok(Self {
            pool: Pool::new(url, config.password.as_deref(), config.link.clone())?.into(),
            compresses: config.link.compression,
            max_reply_size: config.link.max_reply_size.as_u64(),
            limits: config.limits.clone(),
            identifiers: config.assumed_dtds.iter().map(|(name, dtd)| (name.clone(), dtd.id_attributes())).collect(),
        })
    }

    fn identifiers(&self, name: &DocumentName) -> &[(String, String)] {
        self.identifiers.get(name).map_or(&[], Vec::as_slice)
    }

    async fn run(&self, body: &str) -> Result<Vec<Vec<u8>>> {
        self.send("", body).await?.map_err(refused)
    }

    /// Runs a query that only reads a document, and stops it if its reply is not waited for.
    async fn read(&self, name: &DocumentName, body: &str) -> Result<Vec<Vec<u8>>> {
        let (body, job) = (on(name, body)?, Job::new(&self.pool));
        let outcome = self.send(&job.tag(), &body).await?;
        job.has_ended();
        outcome
            .map_err(refused)
            .map_err(|problem| if problem.status == 404 { Problem::no_document(name) } else { problem })
    }

    async fn send(&self, prolog: &str, body: &str) -> Result<Result<Vec<Vec<u8>>, Refusal>> {
        let text = format!("{prolog}{}", with_library(body));
        self.pool.query(|dialect| text.replace(OPENER, dialect.open)).await
    }

    /// The mark, and BaseX's clock.
    async fn state(&self, name: &DocumentName) -> Result<(Option<Mark>, (Instant, u64))> {
        let items = self
            .run(&format!("prof:current-ms(),if(db:exists({}))then {} else()", database(name)?, mark_of(name)?))
            .await?;
        let mut items = items.into_iter().map(text_of);
        let clock = items.next().unwrap_or(Ok(String::new()))?.parse().map_err(garbled)?;
        Ok((items.next().transpose()?, (Instant::now(), clock)))
    }
}

#[async_trait]
impl Database for Basex {
    const KIND: Kind = Kind::Basex;

    async fn ready(&self) -> Result<()> {
        self.run("()").await.map(drop)
    }

    async fn list(&self) -> Result<Option<Vec<DocumentInfo>>> {
        let items = self
            .run(&format!("db:list-details()[@resources=1][not(starts-with(.,'{STAGED}'))]!concat(@size,' ',.)"))
            .await?;
        let info = |item| {
            let line = text_of(item)?;
            let (size, name) = line.split_once(' ').ok_or_else(|| garbled("a database has no size"))?;
            Ok(DocumentInfo { name: name.into(), version: None, size: size.parse().ok() })
        };
        items.into_iter().map(info).collect::<Result<_>>().map(Some)
    }

    async fn mark(&self, name: &DocumentName) -> Result<Option<Mark>> {
        Ok(self.state(name).await?.0)
    }

    async fn fetch(&self, name: &DocumentName, plan: &Arc<Plan>, _: Order) -> Result<(Mark, Supply)> {
        self.supply(name, plan).await
    }

    fn check_writable(&self) -> Result<()> {
        Ok(())
    }

    async fn stage(&self, name: &DocumentName, upload: Upload) -> Result<String> {
        let (limits, path) = (self.limits.clone(), format!("concat({},'.xml')", database(name)?));
        // BaseX gets only what our own reader has made of it: no DOCTYPE, and so no entity to fetch.
        let xml = blocking(move || {
            Ok(Document::parse_with(&upload.bytes, limits.read_options(upload.charset.as_deref()))?.xml(NodeId::ROOT))
        })
        .await?;
        self.limits.check_document_size(xml.len())?;
        let staged = format!("{STAGED}{:x}", fastrand::u64(..));
        self.pool.create(&staged, &xml).await?.map_err(refused)?;
        self.run(&format!("db:rename('{staged}','{staged}.xml',{path})")).await.map(|_| staged)
    }

    async fn discard(&self, staged: &str) {
        let _gone_or_unreachable = self.run(&format!("db:drop('{staged}')")).await;
    }

    async fn prepare(&self, name: &DocumentName, write: Write<'_>) -> Result<Prepared> {
        let statement = match write {
            Write::Update(update) => return self.prepare_update(name, update).await,
            Write::Put(staged) => format!("db:alter('{staged}',{})", database(name)?),
            Write::Delete => format!("db:drop({})", database(name)?),
        };
        match (self.state(name).await?, write) {
            ((None, _), Write::Delete) => Err(Problem::no_document(name)),
            ((mark, clock), _) => Ok(Prepared { mark, record: None, is_as_recorded: true, statement, clock }),
        }
    }

    async fn commit(&self, prepared: &Prepared, deadline: Instant) -> Result<()> {
        let (then, clock) = prepared.clock;
        let fence = u128::from(clock) + deadline.saturating_duration_since(then).as_millis();
        self.run(&format!(
            "if(prof:current-ms()>={fence})then error(xs:QName('local:late'))else({})",
            prepared.statement
        ))
        .await
        .map(drop)
    }
}

/// A name as a literal. BaseX locks just that database only if it sees the name so.
fn database(name: &DocumentName) -> Result<String> {
    let is_allowed = |c: char| c.is_alphanumeric() || "-+=~!#$%^&()[]{}@'`_.".contains(c);
    let text = name.as_str();
    let is_name = text.len() <= 128
        && text.chars().all(is_allowed)
        && !text.starts_with('.')
        && !text.ends_with('.')
        && !text.starts_with(STAGED);
    literal(text)
        .filter(|_| is_name)
        .ok_or_else(|| Problem::malformed(format!("`{name}` cannot be the name of a BaseX database")))
}

/// `body`, with the document as `$d`.
fn on(name: &DocumentName, body: &str) -> Result<String> {
    Ok(format!(
        "let $d:={OPENER}({})return if(count($d)!=1)then error(xs:QName('local:many'))else({body})",
        database(name)?
    ))
}

fn mark_of(name: &DocumentName) -> Result<String> {
    Ok(format!("concat(db:property({0},'timestamp'),' ',db:property({0},'nodes'))", database(name)?))
}

fn text_of(item: Vec<u8>) -> Result<String> {
    String::from_utf8(item).map_err(garbled)
}

fn garbled(cause: impl std::fmt::Display) -> Problem {
    Problem::upstream(format!("BaseX's reply is garbled: {cause}"))
}

/// What BaseX rejects is the client's error, and no outage.
fn refused(message: String) -> Problem {
    // The rest may be a Java stack trace.
    let is_cause = |line: &&str| line.starts_with('[') || line.starts_with("java.");
    let cause = message.lines().find(is_cause).or(message.lines().next()).unwrap_or_default();
    match cause.strip_prefix('[').and_then(|rest| rest.split_once(']')).map_or("", |(code, _)| code) {
        "db:open" | "db:get" => Problem::new(404, cause),
        "local:many" => Problem::impossible("this BaseX database does not hold exactly one document"),
        "local:changed" => Problem::busy("nothing was written, as the database was written to directly meanwhile"),
        "local:late" => Problem::busy("nothing was written, as BaseX took too long to start").of_limit("write-lease"),
        "basex:permission" => Problem::new(403, format!("BaseX does not let the proxy's user do this: {cause}")),
        _ => Problem::impossible(format!("BaseX rejects it: {cause}")),
    }
}
