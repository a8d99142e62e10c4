//! The views of `--pin`: fetched at the start, kept current, and never evicted.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use minview_link::query_for_prefix;
use minview_protocol::client::Backoff;
use minview_protocol::{DocumentName, NamePattern, Problem, ProblemKind, Result, Stamp};
use minview_server::{Answers, Feed, Feeds, QuerySet, Reads, Scope};
use minview_views::Query;
use minview_xpath::{Bindings, Expr, SyntaxCause};
use tokio::time::Instant;

use super::Proxy;

/// How many documents are fetched together.
const BATCH: usize = 1024;
/// Under steady writes, the views are brought up to date no more often than this.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

/// One `--pin`, checked.
pub(super) struct PinnedView {
    documents: NamePattern,
    xpath: String,
    /// Those that it uses. Each document's root says what they stand for.
    prefixes: Vec<String>,
}

/// What keeps one view in the cache of each of its documents.
struct Keeper {
    view: PinnedView,
    proxy: Proxy,
    /// It keeps the documents followed.
    following: Box<dyn Any + Send + Sync>,
    /// For each document, the state at which its view was last made current, and the pin.
    pinned: AHashMap<DocumentName, (Stamp, Box<dyn Any + Send + Sync>)>,
}

impl PinnedView {
    /// It fails, with the offset, if `xpath` is wrong whatever its prefixes stand for.
    pub(super) fn new(documents: &NamePattern, xpath: &str) -> Result<Self> {
        let mut bindings = Bindings::default();
        let mut prefixes = Vec::new();
        while let Err(error) = Expr::parse(xpath, &bindings) {
            let prefix = xpath.chars().skip(error.offset).take_while(|c| *c != ':');
            let prefix: String = prefix.collect();
            let is_new = minview_xml::is_ncname(&prefix) && !prefixes.contains(&prefix);
            if error.cause() != SyntaxCause::UnboundPrefix || !is_new {
                let mut problem = Problem::from(error);
                problem.detail = format!("--pin {documents}={xpath}: {}", problem.detail);
                return Err(problem);
            }
            bindings.namespaces.insert(prefix.clone(), "urn:any".into());
            prefixes.push(prefix);
        }
        Ok(Self {
            documents: documents.clone(),
            xpath: xpath.into(),
            prefixes,
        })
    }

    /// Keeps it in the cache of `proxy`, for ever.
    pub(super) async fn keep(self, proxy: Proxy) {
        let changes = proxy.context().changes.clone();
        let poll = proxy
            .context()
            .config
            .max_staleness
            .max(Duration::from_secs(1));
        let mut keeper = Keeper {
            view: self,
            proxy,
            following: Box::new(()),
            pinned: AHashMap::new(),
        };
        let mut backoff = None::<Backoff>;
        loop {
            let seen = changes.end().sequence;
            let started = Instant::now();
            let outcome = keeper.refresh().await;
            // Going through many documents must not take up most of the time.
            tokio::time::sleep(SHORTEST_PAUSE.max(started.elapsed().min(poll / 4))).await;
            let again = match outcome {
                Ok(renew_at) => {
                    backoff = None;
                    renew_at
                }
                Err(problem) => {
                    let PinnedView {
                        documents, xpath, ..
                    } = &keeper.view;
                    if backoff.is_none() {
                        tracing::warn!(%documents, xpath, %problem, "a pinned view must wait");
                    }
                    let delay = backoff.get_or_insert_default().next_delay();
                    Instant::now() + if problem.is_outage() { delay } else { poll }
                }
            };
            let _ = tokio::time::timeout_at(again, changes.wait_past(seen)).await;
        }
    }

    fn query_with(&self, uris: &[String]) -> Option<Query> {
        let bound = self
            .prefixes
            .iter()
            .zip(uris)
            .filter(|(_, uri)| !uri.is_empty());
        let mut bindings = Bindings::default();
        bindings
            .namespaces
            .extend(bound.map(|(prefix, uri)| (prefix.clone(), uri.clone())));
        Some(Expr::parse(&self.xpath, &bindings).ok()?.into())
    }
}

impl Keeper {
    /// Brings the view of each document that has changed up to date. It says when to do so again
    /// even if no change is heard of.
    async fn refresh(&mut self) -> Result<Instant> {
        let (renew_at, documents) = self.documents().await?;
        let heads: AHashMap<_, _> = documents
            .iter()
            .map(|(name, feed)| (name, feed.head()))
            .collect();
        self.pinned.retain(|name, _| heads.contains_key(name));
        let is_due = |name: &&DocumentName| {
            self.pinned
                .get(*name)
                .is_none_or(|(at, _)| *at != heads[name])
        };
        let names = documents.iter().map(|(name, _)| name);
        let due: Vec<DocumentName> = names.filter(is_due).cloned().collect();
        let mut failure = None;
        for names in due.chunks(BATCH) {
            for (query, names) in self.queries_of(names).await? {
                let pins: Vec<_> = names
                    .iter()
                    .map(|name| self.proxy.pin(name, &query))
                    .collect();
                let outcomes = self.ask(&names, vec![query]).await?;
                for ((name, pin), outcome) in names.into_iter().zip(pins).zip(outcomes) {
                    let stamp = outcome
                        .map_err(|problem| failure = Some(problem))
                        .map(|answers| answers.stamp);
                    self.pinned.insert(name, (stamp.unwrap_or_default(), pin));
                }
            }
        }
        failure.map_or(Ok(renew_at), Err)
    }

    async fn documents(&mut self) -> Result<(Instant, Vec<(DocumentName, Arc<Feed>)>)> {
        let Self {
            view,
            proxy,
            following,
            ..
        } = self;
        let pattern = &view.documents;
        // As a pattern, even one name is told of when its document is made. A database must be asked.
        if proxy.origin().has_journal && !pattern.as_str().contains('*') {
            let name: DocumentName = pattern.as_str().parse()?;
            let confirmed = proxy
                .follower
                .confirm(&Scope::Document(name.clone()), None)
                .await?;
            let feed = proxy.feed(&name).await?;
            *following = Box::new(feed.clone());
            return Ok((confirmed.renew_at, vec![(name, feed)]));
        }
        let held = proxy.hold(pattern, false).await?;
        let confirmed = proxy
            .follower
            .confirm(&Scope::Pattern(pattern.clone()), None)
            .await?;
        let members = proxy.members(&held, "", usize::MAX)?;
        *following = Box::new(held);
        Ok((confirmed.renew_at, members))
    }

    /// The documents, by what the view is with their own prefixes. One that lacks a prefix has none.
    async fn queries_of(
        &mut self,
        names: &[DocumentName],
    ) -> Result<AHashMap<Query, Vec<DocumentName>>> {
        let parse = |prefix: &String| Ok(query_for_prefix(prefix).parse::<Expr>()?.into());
        let questions = self
            .view
            .prefixes
            .iter()
            .map(parse)
            .collect::<Result<_>>()?;
        let mut by_uris = AHashMap::<Vec<String>, Vec<(DocumentName, Stamp)>>::new();
        for (name, outcome) in names.iter().zip(self.ask(names, questions).await?) {
            let Answers { stamp, answers, .. } = match outcome {
                Err(problem) if problem.kind() == ProblemKind::NoDocument => continue,
                outcome => outcome?,
            };
            let uris = answers.iter().flat_map(|answer| answer.to_strings());
            by_uris
                .entry(uris.collect())
                .or_default()
                .push((name.clone(), stamp));
        }
        let mut by_query = AHashMap::<Query, Vec<DocumentName>>::new();
        for (uris, documents) in by_uris {
            let query = self.view.query_with(&uris);
            for (name, stamp) in documents {
                match &query {
                    Some(query) => by_query.entry(query.clone()).or_default().push(name),
                    None => {
                        if self
                            .pinned
                            .insert(name.clone(), (stamp, Box::new(())))
                            .is_none()
                        {
                            let xpath = &self.view.xpath;
                            tracing::warn!(document = %name, xpath, "its root lacks a prefix of a pinned view");
                        }
                    }
                }
            }
        }
        Ok(by_query)
    }

    async fn ask(
        &self,
        names: &[DocumentName],
        queries: Vec<Query>,
    ) -> Result<Vec<Result<Answers>>> {
        let documents = names.iter().map(|name| (name.clone(), None)).collect();
        let set = QuerySet {
            queries,
            ..QuerySet::default()
        };
        self.proxy.query_each(documents, set).await
    }
}
