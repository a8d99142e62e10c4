//! Making all the documents of a pattern current.
//!
//! The stream speaks for the pattern as a whole. Only its unsettled documents are looked at one by
//! one, so the work does not grow with the number of documents.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use minview_adapters::{AsOf, Coverage};
use minview_link::listing::Listing;
use minview_protocol::{DocumentName, NamePattern, Problem, ProblemKind, Result, Stamp};
use minview_server::{Feed, HeldPattern};
use tokio::time::Instant;

use super::Follower;
use super::ensure::LastQuestion;
use super::registry::{Followed, Pattern};
use super::tracker::{Read, Step};

/// How many documents are worked on at once, where each must be asked about alone.
pub(crate) const AT_ONCE: usize = 32;

impl Follower {
    /// Makes a pattern current. While the origin fails, `--stale-if-error` lets old views stand in.
    pub(crate) async fn hold(&self, names: &NamePattern, fresh: bool) -> Result<HeldPattern> {
        let pattern = self.registry.pattern(names);
        let read = self.read(fresh);
        let outcome = self.ensure_pattern(&pattern, read).await;
        let since = pattern.state.lock().since;
        let may_be_stale = || {
            let is_allowed =
                self.registry.context.config.stale_if_error && !fresh && since.is_some();
            let may_stand_in =
                |document: &Arc<Followed>| document.look(|tracker| tracker.may_be_stale_for(&read));
            is_allowed && self.registry.unsettled(names).iter().all(may_stand_in)
        };
        let is_stale = match outcome {
            Err(problem) if problem.is_outage() && may_be_stale() => true,
            outcome => outcome.map(|_| false)?,
        };
        Ok(HeldPattern {
            pattern: names.clone(),
            since: since.ok_or_else(released)?,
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
        let member = |document: &Arc<Followed>| {
            Some((
                document.name.clone(),
                document.followed_cache()?.views.feed.clone(),
            ))
        };
        let members = self.registry.matching(&held.pattern, after, count, member);
        let pattern = held.guard.downcast_ref::<Pattern>();
        let since = pattern.and_then(|pattern| pattern.state.lock().since);
        (since == Some(held.since))
            .then_some(members)
            .ok_or_else(released)
    }

    /// The documents of a pattern with their states, in the order of their names.
    pub(crate) fn states(&self, names: &NamePattern) -> Vec<(DocumentName, Stamp)> {
        let state = |document: &Arc<Followed>| {
            Some((
                document.name.clone(),
                document.followed_cache()?.views.feed.head(),
            ))
        };
        self.registry.matching(names, "", usize::MAX, state)
    }

    /// Waits until all documents of a pattern are what `read` needs, and says as of when they are
    /// current.
    pub(super) async fn ensure_pattern(&self, pattern: &Pattern, mut read: Read) -> Result<AsOf> {
        pattern.state.lock().used = Instant::now();
        if read.fresh {
            read.max_age = Duration::ZERO;
        }
        let told = match self.told_as_of(pattern, &read).filter(|_| !read.fresh) {
            Some(told) => told,
            None => Box::pin(self.ask_about_pattern(pattern, &read)).await?,
        };
        read.fresh = false;
        read.is_for_pattern = true;
        let settle = |document: Arc<Followed>| async move {
            self.registry.change(&document, |tracker| {
                tracker.confirm(tracker.covered().map(|_| told));
            });
            match self.ensure_or_replace(&document, read).await {
                Err(problem) if problem.kind() == ProblemKind::NoDocument => Ok(told),
                outcome => outcome,
            }
        };
        let unsettled = stream::iter(self.registry.unsettled(&pattern.names));
        let settled = unsettled.map(settle).buffer_unordered(AT_ONCE);
        settled
            .try_fold(told, async |all, one| Ok(all.and(one)))
            .await
    }

    /// As of when the stream has told of all documents of a pattern, if that will do for `read`.
    fn told_as_of(&self, pattern: &Pattern, read: &Read) -> Option<AsOf> {
        let state = pattern.state.lock();
        let as_of = AsOf::later(state.own, self.registry.context.connection.as_of());
        as_of.filter(|_| state.since.is_some() && read.is_served_by(as_of))
    }

    async fn ask_about_pattern(&self, pattern: &Pattern, read: &Read) -> Result<AsOf> {
        let mut last = pattern.turn.lock().await;
        let shared = LastQuestion::outcome_for(&last, read, Step::Cover).transpose()?;
        if let Some(told) = self
            .told_as_of(pattern, read)
            .filter(|_| !read.fresh || shared.is_some())
        {
            return Ok(told);
        }
        let started = Instant::now();
        let outcome = self.cover_pattern(pattern, read).await;
        *last = Some(Box::new(LastQuestion {
            step: Step::Cover,
            started,
            was_fresh: read.fresh,
            outcome: outcome.clone(),
        }));
        outcome?;
        self.told_as_of(pattern, read).ok_or_else(|| {
            Problem::upstream("the origin cannot tell that it is current").of_limit("max-staleness")
        })
    }

    async fn cover_pattern(&self, pattern: &Pattern, read: &Read) -> Result<()> {
        let names = &pattern.names;
        let is_new = pattern.state.lock().since.is_none();
        let add = async |coverage: Arc<dyn Coverage>| {
            let mut known = Listing::default();
            // A shared stream gives each document's latest state, so files can be read when needed.
            if is_new && !coverage.is_shared() {
                self.registry.load_matching(names).await?;
                known = self.uncovered_states(names);
            }
            coverage
                .add_pattern(names, known, read.fresh, read.age_to_ask_for())
                .await
        };
        self.stream.ask(add).await
    }

    fn uncovered_states(&self, names: &NamePattern) -> Listing {
        let state = |document: &Arc<Followed>| {
            let (covered, told) = document.look(|tracker| (tracker.covered(), tracker.told()));
            (covered.is_none() && told != Stamp::default()).then(|| (document.name.clone(), told))
        };
        let states = self.registry.matching(names, "", usize::MAX, state);
        states.into_iter().collect()
    }
}

fn released() -> Problem {
    Problem::busy("the pattern has just been let go")
}
