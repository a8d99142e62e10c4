//! A BaseX server.

mod dialect;
mod extract;
mod job;
mod location;
mod marks;
mod pool;
mod reply;
mod self_test;
mod session;
mod supply;
mod tree;
mod update;
mod xquery;

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use dialect::OPEN;
use extract::{Extracted, Extraction};
use job::Job;
use location::{Location, STAGED, raise};
use marks::Marks;
use minview_protocol::client::Url;
use minview_protocol::service::Upload;
use minview_protocol::wire::DocumentInfo;
use minview_protocol::{DocumentName, Limits, Problem, Result, blocking};
use minview_views::{Order, Plan, Supply};
use minview_xml::{Document, NodeId};
use pool::{Effect, Pool};
use reply::{garbled, refused, text_of};
use session::Items;
use tokio::time::Instant;
use xquery::{literal, with_library};

use super::journal::{Database, Mark, Prepared, Write};
use super::{Kind, Planning};
use crate::Config;

pub(super) struct Basex {
    pool: Arc<Pool>,
    marks: Marks,
    compresses: bool,
    max_reply_size: u64,
    limits: Limits,
    /// From the assumed DTDs.
    identifiers: BTreeMap<DocumentName, Vec<(String, String)>>,
}

/// A document and BaseX's clock at one moment.
struct State {
    /// `None` if there is no such document.
    mark: Option<Mark>,
    /// A moment here, and one on BaseX's clock that was no later, in milliseconds.
    clock: (Instant, u64),
}

impl Basex {
    pub(super) fn new(url: &Url, config: &Config) -> Result<Self> {
        if !config.headers.is_empty() {
            return Err(Problem::malformed("--origin-header is for HTTP origins, and BaseX's protocol has no headers"));
        }
        Ok(Self {
            pool: Pool::new(url, config.password.as_deref(), config.link.clone())?.into(),
            marks: Marks::new(),
            compresses: config.link.compression,
            max_reply_size: config.link.max_reply_size.as_u64(),
            limits: config.limits.clone(),
            identifiers: config.assumed_dtds.iter().map(|(name, dtd)| (name.clone(), dtd.id_attributes())).collect(),
        })
    }

    fn identifiers(&self, name: &DocumentName) -> &[(String, String)] {
        self.identifiers.get(name).map_or(&[], Vec::as_slice)
    }

    async fn run(&self, body: &str, effect: Effect) -> Result<Items> {
        self.pool.query(&with_library(body), effect).await?.map_err(refused)
    }

    async fn state(&self, name: &DocumentName) -> Result<State> {
        let location = Location::of(name)?;
        let mark = location.if_present(&self.marks.query(name, &location));
        let items = self.run(&format!("prof:current-ms(),{mark}"), Effect::Reads).await?;
        self.read_state(name, &mut items.into_iter())
    }

    fn read_state(&self, name: &DocumentName, items: &mut impl Iterator<Item = Vec<u8>>) -> Result<State> {
        let clock = text_of(items.next().unwrap_or_default())?.parse().map_err(garbled)?;
        let mark = items.next().map(text_of).transpose()?.map(|item| self.marks.read(name, &item));
        Ok(State { mark, clock: (Instant::now(), clock) })
    }

    /// Runs an extraction in one query, and so on one snapshot. It is stopped if its reply is not waited for.
    async fn extract(&self, name: &DocumentName, extraction: Extraction) -> Result<(State, Extracted)> {
        let location = Location::of(name)?;
        let mark = self.marks.query(name, &location);
        let body = location.with_document(&format!("prof:current-ms(),{mark},{}", extraction.query(self.compresses)));
        let job = Job::new(&self.pool);
        let outcome = self.pool.query(&format!("{}{}", job.tag(), with_library(&body)), Effect::Reads).await?;
        job.has_ended();
        let named = |problem: Problem| if problem.status == 404 { Problem::no_document(name) } else { problem };
        let mut items = outcome.map_err(|message| named(refused(message)))?.into_iter();
        let state = self.read_state(name, &mut items)?;
        let is_packed = self.compresses;
        let limit = self.max_reply_size;
        Ok((state, blocking(move || extraction.read(items, is_packed, limit)).await?))
    }

    /// `statement`, unless the document no longer has `mark`.
    fn if_unchanged(&self, name: &DocumentName, mark: Option<&Mark>, statement: &str) -> Result<String> {
        let location = Location::of(name)?;
        let current = location.if_present(&self.marks.mark_query(name, &location));
        let expected = literal(mark.map_or("", String::as_str)).ok_or_else(|| garbled("a timestamp is not text"))?;
        Ok(format!("if(string({current})!={expected})then {} else({statement})", raise("changed")))
    }
}

#[async_trait]
impl Database for Basex {
    const KIND: Kind = Kind::Basex;

    fn planning(&self) -> Planning {
        Planning::Paths
    }

    fn other_name(&self, name: &DocumentName) -> Option<DocumentName> {
        self.marks.other_name(name)
    }

    async fn ready(&self) -> Result<()> {
        self.run("()", Effect::Reads).await.map(drop)
    }

    async fn list(&self) -> Result<Option<Vec<DocumentInfo>>> {
        // A database that cannot be opened must not hide the others.
        let query = format!(
            "for $db in db:list-details()[not(starts-with(.,'{STAGED}'))]\
             let $paths:=try{{{OPEN}($db)!db:path(.)}}catch*{{()}}\
             return if($db/@resources=1)then $paths!concat($db/@size,' ',$db)else $paths!concat(' ',$db,'/',.)"
        );
        let mut documents = Vec::new();
        for item in self.run(&query, Effect::Reads).await? {
            let line = text_of(item)?;
            let (size, name) = line.split_once(' ').ok_or_else(|| garbled("a database has no size"))?;
            if name.parse::<DocumentName>().is_ok() {
                documents.push(DocumentInfo { name: name.into(), version: None, size: size.parse().ok() });
            }
        }
        Ok(Some(documents))
    }

    async fn mark(&self, name: &DocumentName) -> Result<Option<Mark>> {
        Ok(self.state(name).await?.mark)
    }

    async fn fetch(&self, name: &DocumentName, plan: &Arc<Plan>, _: Order) -> Result<(Mark, Supply)> {
        let (mark, supply) = self.supply(name, plan).await?;
        Ok((mark.ok_or_else(|| garbled("the timestamp is missing"))?, supply))
    }

    fn check_writable(&self) -> Result<()> {
        Ok(())
    }

    async fn stage(&self, name: &DocumentName, upload: Upload) -> Result<String> {
        let path = Location::of(name)?.new_path();
        let limits = self.limits.clone();
        // BaseX gets only what our own reader has made of it: no DOCTYPE, and so no entity to fetch.
        let xml = blocking(move || {
            Ok(Document::parse_with(&upload.bytes, limits.read_options(upload.charset.as_deref()))?.xml(NodeId::ROOT))
        })
        .await?;
        self.limits.check_document_size(xml.len())?;
        let staged = format!("{STAGED}{:x}", fastrand::u64(..));
        self.pool.create(&staged, &xml).await?.map_err(refused)?;
        let name_it = async {
            self.run(&format!("db:rename('{staged}','{staged}.xml',{path})"), Effect::Writes).await?;
            self.run(&format!("if(db:list('{staged}')={path})then()else {}", raise("path")), Effect::Reads).await
        };
        if let Err(problem) = name_it.await {
            self.discard(&staged).await;
            return Err(problem);
        }
        Ok(staged)
    }

    async fn discard(&self, staged: &str) {
        let _gone_or_unreachable = self.run(&format!("db:drop('{staged}')"), Effect::Writes).await;
    }

    async fn prepare(&self, name: &DocumentName, write: Write<'_>) -> Result<Prepared> {
        let mut statement = match write {
            Write::Update(update) => return self.prepare_update(name, update).await,
            Write::Put(staged, _) => Location::of(name)?.put(staged),
            Write::Delete(_) => Location::of(name)?.delete(),
        };
        let State { mark, clock } = self.state(name).await?;
        if mark.is_none() && matches!(write, Write::Delete(_)) {
            return Err(Problem::no_document(name));
        }
        if write.needs_known_state() {
            statement = self.if_unchanged(name, mark.as_ref(), &statement)?;
        }
        Ok(Prepared { mark, record: None, is_as_recorded: true, statement, clock })
    }

    async fn commit(&self, prepared: &Prepared, deadline: Instant) -> Result<()> {
        let (then, clock) = prepared.clock;
        let fence = u128::from(clock) + deadline.saturating_duration_since(then).as_millis();
        let query = format!("if(prof:current-ms()>={fence})then {} else({})", raise("late"), prepared.statement);
        self.run(&query, Effect::Writes).await.map(drop)
    }
}
