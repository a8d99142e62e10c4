//! A BaseX server.

mod batch;
mod dialect;
mod edits;
mod extract;
mod job;
mod listing;
mod location;
mod marks;
mod pool;
mod reply;
mod self_test;
mod server;
mod session;
mod supply;
mod tree;
mod update;
mod xquery;

use std::sync::Arc;

use crate::abilities::Wanted;
use async_trait::async_trait;
use location::{Location, STAGED, raise};
use minview_protocol::client::{Upload, Url};
use minview_protocol::wire::DocumentInfo;
use minview_protocol::{DocumentName, NamePattern, Problem, Result, blocking};
use minview_views::family::Form;
use minview_views::{CachePlan, Lacks, Order, Supply};
use minview_xml::NodeId;
use pool::Effect;
use reply::{garbled, refused};
use server::{Basex, State};
use tokio::time::Instant;

use crate::journal::{self, Database, Mark, Prepared, WritableDatabase, Write};
use crate::{Origin, Planning, Settings};

pub(crate) async fn connect(url: &Url, settings: &Settings) -> Result<Origin> {
    let server = Arc::new(Basex::new(url, settings)?);
    journal::writable("basex", server, settings).await
}

#[async_trait]
impl Database for Basex {
    fn planning(&self) -> Planning {
        Planning::Paths
    }

    fn lacks(&self) -> Option<Lacks> {
        Some(Lacks {
            tables: false,
            form: Form::Paths,
        })
    }

    async fn ready(&self) -> Result<()> {
        self.run("()", Effect::Reads).await.map(drop)
    }

    async fn mark(&self, name: &DocumentName) -> Result<Option<Mark>> {
        Ok(self.state(name).await?.mark)
    }

    async fn fetch(
        &self,
        name: &DocumentName,
        plan: &Arc<CachePlan>,
        _: Order,
    ) -> Result<(Mark, Supply)> {
        let (mark, supply) = self.supply(name, plan).await?;
        Ok((
            mark.ok_or_else(|| garbled("the timestamp is missing"))?,
            supply,
        ))
    }

    async fn fetch_each(&self, wanted: Vec<Wanted>) -> Result<Vec<Option<(Mark, Supply)>>> {
        self.supply_each(wanted).await
    }
}

#[async_trait]
impl WritableDatabase for Basex {
    async fn list(&self, pattern: Option<&NamePattern>) -> Result<Vec<DocumentInfo>> {
        self.documents(pattern).await
    }

    async fn marks(&self, pattern: &NamePattern) -> Result<Vec<(DocumentName, Option<Mark>)>> {
        self.marks_of(pattern).await
    }

    fn other_name(&self, name: &DocumentName) -> Option<DocumentName> {
        self.marks.other_name(name)
    }

    async fn stage(&self, name: &DocumentName, upload: Upload) -> Result<String> {
        let path = Location::of(name)?.new_path();
        let limits = self.limits.clone();
        // BaseX gets only what our own reader has made of it: no DOCTYPE, and so no entity to
        // fetch.
        let xml = blocking(move || Ok(limits.parse_document(&upload)?.xml(NodeId::ROOT))).await?;
        self.limits.check_document_size(xml.len())?;
        let staged = format!("{STAGED}{:x}", fastrand::u64(..));
        self.pool.create(&staged, &xml).await?.map_err(refused)?;
        let name_it = async {
            self.run(
                &format!("db:rename('{staged}','{staged}.xml',{path})"),
                Effect::Writes,
            )
            .await?;
            self.run(
                &format!("if(db:list('{staged}')={path})then()else {}", raise("path")),
                Effect::Reads,
            )
            .await
        };
        if let Err(problem) = name_it.await {
            self.discard(&staged).await;
            return Err(problem);
        }
        Ok(staged)
    }

    async fn discard(&self, staged: &str) {
        // If this fails, it is gone already or the server cannot be reached.
        let _ = self
            .run(&format!("db:drop('{staged}')"), Effect::Writes)
            .await;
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
        Ok(Prepared {
            mark,
            record: None,
            warnings: Vec::new(),
            is_as_recorded: true,
            statement,
            clock,
        })
    }

    async fn commit(&self, prepared: &Prepared, deadline: Instant) -> Result<()> {
        let (then, clock) = prepared.clock;
        let fence = u128::from(clock) + deadline.saturating_duration_since(then).as_millis();
        let query = format!(
            "if(prof:current-ms()>={fence})then {} else({})",
            raise("late"),
            prepared.statement
        );
        self.run(&query, Effect::Writes).await.map(drop)
    }
}
