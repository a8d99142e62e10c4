//! Making all the documents of a pattern current.

use std::sync::Arc;

use ahash::AHashMap;
use futures_util::{StreamExt, TryStreamExt, stream};
use minview_adapters::{Head, Members};
use minview_link::shared_feed::CoverageRequest;
use minview_protocol::{DocumentName, NamePattern, Problem, ProblemKind, Result, Stamp};
use minview_server::{Feed, HeldPattern, QuerySet};
use tokio::time::Instant;

use super::Documents;
use super::caches::Pattern;
use super::shared_feed::Sharing;
use crate::cache::{DocumentCache, Following};
use crate::connection::Confirmed;

/// How many documents are checked at once, where each must be checked alone.
pub(crate) const AT_ONCE: usize = 32;

/// How a pattern has been brought up to date.
enum Listing {
    /// By the shared feed.
    Shared,
    /// By a listing that is still valid, and these states that came with it if it is new.
    Own(AHashMap<DocumentName, (Stamp, Head)>),
}

impl Documents {
    pub(crate) async fn hold(&self, names: &NamePattern, fresh: bool) -> Result<HeldPattern> {
        let pattern = self.caches.pattern(names);
        pattern.state.lock().used = Instant::now();
        let outcome = self.make_current(&pattern, fresh).await;
        let since = pattern.state.lock().since;
        let may_be_stale = || {
            let lacks_write = |document: &DocumentCache| {
                !document.freshness.may_be_stale_for(&QuerySet::default())
            };
            let is_allowed = self.caches.context.config.stale_if_error && !fresh && since.is_some();
            is_allowed && self.caches.matching(names, "", 1, lacks_write).is_empty()
        };
        let is_stale = match outcome {
            Err(problem) if problem.is_outage() && may_be_stale() => true,
            outcome => outcome.map(|()| false)?,
        };
        Ok(HeldPattern {
            pattern: names.clone(),
            since: since.ok_or_else(dropped)?,
            is_stale,
            guard: pattern,
        })
    }

    pub(crate) fn members(
        &self,
        held: &HeldPattern,
        after: &str,
        count: usize,
    ) -> Result<Vec<(DocumentName, Arc<Feed>)>> {
        let is_member = |document: &DocumentCache| {
            document.is_followed() || matches!(*document.following.lock(), Following::Paused)
        };
        let members = self.caches.matching(&held.pattern, after, count, is_member);
        let pattern = held.guard.downcast_ref::<Pattern>();
        pattern
            .and_then(|pattern| pattern.state.lock().since)
            .ok_or_else(dropped)?;
        Ok(members
            .iter()
            .map(|document| (document.views.name.clone(), document.views.feed.clone()))
            .collect())
    }

    async fn make_current(&self, pattern: &Pattern, fresh: bool) -> Result<()> {
        let asked = Instant::now();
        let (is_shared, heads) = match self.list(pattern, fresh).await? {
            Listing::Shared => (true, AHashMap::new()),
            Listing::Own(heads) => (false, heads),
        };
        let needs_check = |document: &DocumentCache| {
            let is_behind = !is_shared
                && (fresh
                    || document.freshness.time_left().is_zero()
                    || heads.contains_key(&document.views.name));
            is_behind || !document.is_followed() || document.freshness.awaits_write()
        };
        let doubtful = self
            .caches
            .matching(&pattern.names, "", usize::MAX, needs_check);
        let checks = doubtful.into_iter().map(|document| {
            let head = heads.get(&document.views.name).copied();
            self.check_member(document, asked, head, fresh && !is_shared)
        });
        stream::iter(checks.collect::<Vec<_>>())
            .buffer_unordered(AT_ONCE)
            .try_collect::<()>()
            .await?;
        if !is_shared {
            self.caches.activate(&pattern.names);
        }
        Ok(())
    }

    /// `head` has the state of its feed before the listing, and the state that was listed.
    async fn check_member(
        &self,
        document: Arc<DocumentCache>,
        asked: Instant,
        head: Option<(Stamp, Head)>,
        fresh: bool,
    ) -> Result<()> {
        let name = &document.views.name;
        let set = QuerySet {
            fresh: fresh && head.is_none(),
            ..QuerySet::default()
        };
        let check = async |document: Arc<DocumentCache>| {
            if let Some((before, head)) = head {
                let before = if before == Stamp::default() {
                    Stamp {
                        version: 0,
                        ..head.stamp
                    }
                } else {
                    before
                };
                document.freshness.take_head(asked, before, head).await?;
            }
            document.freshness.catch_up(&set).await
        };
        match self.with_cache(name, check).await {
            Err(problem) if problem.kind() == ProblemKind::NoDocument => Ok(()),
            outcome => outcome,
        }
    }

    async fn list(&self, pattern: &Pattern, fresh: bool) -> Result<Listing> {
        let context = &self.caches.context;
        let is_current =
            || !fresh && pattern.state.lock().since.is_some() && context.connection.is_current();
        if is_current() {
            return Ok(Listing::Shared);
        }
        let wish = CoverageRequest {
            patterns: vec![pattern.names.to_string()],
            fresh,
            ..CoverageRequest::default()
        };
        if self.ask(wish).await? == Sharing::Yes {
            return Ok(Listing::Shared);
        }

        let _turn = pattern.listing.lock().await;
        if !fresh && !pattern.state.lock().listed.time_left().is_zero() {
            return Ok(Listing::Own(AHashMap::new()));
        }
        let unknown = || {
            Problem::impossible(format!(
                "a {} origin cannot tell which documents there are, so ask for each by its name",
                context.origin.kind
            ))
        };
        let origin = context.origin.list.as_ref().ok_or_else(unknown)?;
        if pattern.state.lock().since.is_none() {
            self.caches.load_matching(&pattern.names).await?;
        }
        let asked = Instant::now();
        let known = self
            .caches
            .matching(&pattern.names, "", usize::MAX, |_| true);
        let state = |document: Arc<DocumentCache>| {
            (document.views.name.clone(), document.views.feed.head())
        };
        let mut known: AHashMap<DocumentName, Stamp> = known.into_iter().map(state).collect();
        let Members {
            documents,
            valid_for,
        } = origin.members(&pattern.names, fresh).await?;
        let mut heads = AHashMap::new();
        for (name, head) in documents {
            *self.caches.get_or_list(&name).used.lock() = Instant::now();
            let before = known.remove(&name).unwrap_or_default();
            heads.extend(head.map(|head| (name, (before, head))));
        }
        // These are gone, or have been written since. Either way their own feeds must tell.
        for document in known.keys().filter_map(|name| self.caches.get(name)) {
            if document.is_followed()
                && let Err(problem) = document.freshness.check(asked, true).await
            {
                if problem.kind() != ProblemKind::NoDocument {
                    return Err(problem);
                }
                self.caches.close_gone(&document)?;
            }
        }
        pattern.state.lock().listed = Confirmed::new(asked, valid_for);
        Ok(Listing::Own(heads))
    }
}

fn dropped() -> Problem {
    Problem::busy("the pattern has just been let go")
}
