//! Running queries on one BaseX server.

use std::collections::BTreeMap;
use std::sync::Arc;

use minview_link::Limits;
use minview_protocol::client::Url;
use minview_protocol::{DocumentName, Problem, ProblemKind, Result, blocking};
use tokio::time::Instant;

use super::extract::{Extracted, Extraction, Packing};
use super::job::Job;
use super::location::{Location, raise};
use super::marks::{Listing, Marks};
use super::pool::{Effect, Pool};
use super::reply::{garbled, refused, text_of};
use super::session::Items;
use super::xquery::{literal, with_library};
use crate::Settings;
use crate::journal::Mark;

const MAX_LISTINGS: u64 = 256;

pub(super) struct Basex {
    pub(super) pool: Arc<Pool>,
    pub(super) marks: Marks,
    /// By database.
    pub(super) listings: moka::sync::Cache<String, Arc<Listing>>,
    pub(super) compresses: bool,
    pub(super) max_reply_size: u64,
    pub(super) limits: Limits,
    /// From the assumed DTDs.
    identifiers: BTreeMap<DocumentName, Vec<(String, String)>>,
}

/// A document and BaseX's clock at one moment.
pub(super) struct State {
    /// `None` if there is no such document.
    pub(super) mark: Option<Mark>,
    /// A moment here, and one on BaseX's clock that was no later, in milliseconds.
    pub(super) clock: (Instant, u64),
}

impl Basex {
    pub(super) fn new(url: &Url, settings: &Settings) -> Result<Self> {
        if !settings.headers.is_empty() {
            return Err(Problem::malformed(
                "--origin-header is for HTTP origins, and BaseX's protocol has no headers",
            ));
        }
        Ok(Self {
            pool: Pool::new(
                url,
                settings.password.as_deref(),
                settings.link.clone(),
                settings.concurrency_of_database(),
            )?
            .into(),
            marks: Marks::new(),
            listings: moka::sync::Cache::new(MAX_LISTINGS),
            compresses: settings.link.compression,
            max_reply_size: settings.link.max_reply_size.as_u64(),
            limits: settings.limits.clone(),
            identifiers: settings.identifiers.clone(),
        })
    }

    pub(super) fn identifiers(&self, name: &DocumentName) -> &[(String, String)] {
        self.identifiers.get(name).map_or(&[], Vec::as_slice)
    }

    pub(super) async fn run(&self, body: &str, effect: Effect) -> Result<Items> {
        self.pool
            .query(&with_library(body), effect)
            .await?
            .map_err(refused)
    }

    /// Runs a query that only reads, and stops it if its reply is not waited for.
    pub(super) async fn run_job(&self, body: &str) -> Result<Items> {
        let job = Job::new(&self.pool);
        let query = format!("{}{}", job.tag(), with_library(body));
        let outcome = self.pool.query(&query, Effect::Reads).await?;
        job.has_ended();
        outcome.map_err(refused)
    }

    pub(super) async fn state(&self, name: &DocumentName) -> Result<State> {
        let location = Location::of(name)?;
        let mark = location.if_present(&self.marks.query(name, &location));
        let items = self
            .run(&format!("prof:current-ms(),{mark}"), Effect::Reads)
            .await?;
        self.read_state(name, &mut items.into_iter())
    }

    fn read_state(
        &self,
        name: &DocumentName,
        items: &mut impl Iterator<Item = Vec<u8>>,
    ) -> Result<State> {
        let clock = text_of(items.next().unwrap_or_default())?
            .parse()
            .map_err(garbled)?;
        let mark = items
            .next()
            .map(text_of)
            .transpose()?
            .map(|item| self.marks.read(name, &item));
        Ok(State {
            mark,
            clock: (Instant::now(), clock),
        })
    }

    /// Runs an extraction in one query, and so on one snapshot. It is stopped if its reply is not
    /// waited for.
    pub(super) async fn extract(
        &self,
        name: &DocumentName,
        extraction: Extraction,
    ) -> Result<(State, Extracted)> {
        let packing = if self.compresses {
            Packing::All
        } else {
            Packing::Paths
        };
        let location = Location::of(name)?;
        let mark = self.marks.query(name, &location);
        let body = location.with_document(&format!(
            "prof:current-ms(),{mark},{}",
            extraction.query(packing)
        ));

        let named = |problem: Problem| {
            if problem.kind() == ProblemKind::NoDocument {
                Problem::no_document(name)
            } else {
                problem
            }
        };
        let mut items = self.run_job(&body).await.map_err(named)?.into_iter();
        let state = self.read_state(name, &mut items)?;

        let limit = self.max_reply_size;
        Ok((
            state,
            blocking(move || extraction.read(items, packing, limit)).await?,
        ))
    }

    /// `statement`, unless the document no longer has `mark`.
    pub(super) fn if_unchanged(
        &self,
        name: &DocumentName,
        mark: Option<&Mark>,
        statement: &str,
    ) -> Result<String> {
        let location = Location::of(name)?;
        let current = location.if_present(&self.marks.mark_query(name, &location));
        let expected = literal(mark.map_or("", String::as_str))
            .ok_or_else(|| garbled("a timestamp is not text"))?;
        Ok(format!(
            "if(string({current})!={expected})then {} else({statement})",
            raise("changed")
        ))
    }
}
