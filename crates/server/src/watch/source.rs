//! The documents of a scope: which have changed, and what they answer.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use minview_link::limits::check_size;
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use minview_views::Query;
use minview_xpath::Answer;

use super::events::stamp_in;
use crate::{Answers, ChangeLog, Feed, HeldPattern, QuerySet, Scope, Service, body, many};

/// How long a subscriber from another replica waits for the version that it had there.
const LAG_OF_REPLICA: Duration = Duration::from_secs(1);

/// Keeps views from being evicted.
pub(super) type Pins = Vec<Box<dyn Any + Send + Sync>>;
/// The answers of each document to one list of queries.
pub(super) type Found = BTreeMap<DocumentName, (Stamp, Vec<Answer>)>;

/// Keeps the documents of a scope current, and has a place among their changes.
#[derive(Clone)]
pub(super) struct Source {
    service: Arc<dyn Service>,
    changes: Changes,
}

#[derive(Clone)]
enum Changes {
    /// One document has its feed, also at a server with no change log.
    Feed {
        name: DocumentName,
        feed: Arc<Feed>,
        seen: Stamp,
    },
    Log {
        held: Arc<HeldPattern>,
        log: Arc<ChangeLog>,
        seen: u64,
    },
}

/// The documents that may have changed.
pub(super) struct Changed {
    pub(super) names: BTreeSet<DocumentName>,
    /// Whether changes were missed. The names are then all that there are, and any other is gone.
    pub(super) has_gap: bool,
}

impl Source {
    pub(super) async fn open(
        service: Arc<dyn Service>,
        scope: &Scope,
        fresh: bool,
    ) -> Result<Self> {
        let changes = match scope {
            Scope::Document(name) => {
                let feed = service.feed(name).await?;
                Changes::Feed {
                    name: name.clone(),
                    seen: feed.head(),
                    feed,
                }
            }
            Scope::Pattern(pattern) => {
                let held = service.hold(pattern, fresh).await?;
                if held.is_stale {
                    return Err(origin_failed());
                }
                let log = service.changes().cloned().ok_or_else(|| {
                    Problem::impossible("this kind of origin cannot tell which documents there are")
                })?;
                Changes::Log {
                    held: held.into(),
                    seen: log.end().sequence,
                    log,
                }
            }
        };
        Ok(Self { service, changes })
    }

    /// Whether it will hear of further changes. That of a deleted document does not, even if the
    /// name is used again.
    pub(super) fn is_open(&self) -> bool {
        match &self.changes {
            Changes::Feed { feed, .. } => !feed.is_closed(),
            Changes::Log { held, .. } => self.service.members(held, "", 0).is_ok(),
        }
    }

    /// Whether the two hear of the same changes.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        match (&self.changes, &other.changes) {
            (Changes::Feed { feed: a, .. }, Changes::Feed { feed: b, .. }) => Arc::ptr_eq(a, b),
            _ => true,
        }
    }

    /// The feed of one of its documents.
    pub(super) fn feed(&self, name: &DocumentName) -> Option<Arc<Feed>> {
        match &self.changes {
            Changes::Feed { feed, .. } => Some(feed.clone()),
            Changes::Log { .. } => self.service.feed_at_hand(name),
        }
    }

    /// The views of a pattern may be too many to hold, so only a document's are pinned.
    pub(super) fn pin(&self, queries: &[Query]) -> Pins {
        match &self.changes {
            Changes::Feed { name, .. } => {
                let pin = |query| self.service.pin(name, query);
                queries.iter().map(pin).collect()
            }
            Changes::Log { .. } => Pins::new(),
        }
    }

    /// A subscriber may come from a replica that is ahead. If its version does not arrive soon, it
    /// gets a snapshot.
    pub(super) async fn wait_for_replica(&self, last_id: Option<&str>) {
        if let Changes::Feed { feed, .. } = &self.changes
            && let Some(last) = last_id.and_then(stamp_in)
        {
            let arrival = feed.wait(|head| has_reached(head, last));
            let _ = tokio::time::timeout(LAG_OF_REPLICA, arrival).await;
        }
    }

    /// Waits until [`Self::take_changed`] may have something, or it is no longer open.
    pub(super) async fn wait(&self) {
        match &self.changes {
            Changes::Feed { feed, seen, .. } => drop(feed.wait(|head| head != *seen).await),
            Changes::Log { log, seen, .. } => log.wait_past(*seen).await,
        }
    }

    /// Moves its place to the present.
    pub(super) fn skip_changes(&mut self) {
        match &mut self.changes {
            Changes::Feed { feed, seen, .. } => *seen = feed.head(),
            Changes::Log { log, seen, .. } => *seen = log.end().sequence,
        }
    }

    /// Does the same, and says what has changed since its last place.
    pub(super) fn take_changed(&mut self) -> Result<Changed> {
        let mut changed = Changed {
            names: BTreeSet::new(),
            has_gap: false,
        };
        match &mut self.changes {
            Changes::Feed { name, feed, seen } => {
                if std::mem::replace(seen, feed.head()) != *seen {
                    changed.names.insert(name.clone());
                }
            }
            Changes::Log { held, log, seen } => {
                let end = log.end().sequence;
                if let Some(logged) = log.since(*seen) {
                    let names = logged.into_iter().map(|change| change.name);
                    let is_member = |name: &DocumentName| held.pattern.matches(name.as_str());
                    changed.names.extend(names.filter(is_member));
                } else {
                    changed.names.extend(members(&*self.service, held)?);
                    changed.has_gap = true;
                }
                *seen = end;
            }
        }
        Ok(changed)
    }

    /// The first answers of a subscriber. They have every change before its place.
    pub(super) async fn ask_all(&mut self, set: &QuerySet) -> Result<Found> {
        self.skip_changes();
        let names = match &self.changes {
            Changes::Feed { name, .. } => vec![name.clone()],
            Changes::Log { held, .. } => members(&*self.service, held)?,
        };
        let outcomes = self.ask(names, set.clone()).await?.into_iter();
        let found: Found = outcomes
            .filter_map(|(name, answers)| Some((name, answers.map(|a| (a.stamp, a.answers))?)))
            .collect();
        let limit = self.service.limits().max_reply_size;
        let answers = found.values().flat_map(|(_, answers)| answers);
        body::sized(body::node_count(answers), move || {
            let answers = found.values().flat_map(|(_, answers)| answers);
            let size = answers.map(Answer::text_size).sum();
            check_size("the reply", size, limit, "max-reply-size").map(|()| found)
        })
        .await
    }

    /// The answers of some of its documents. One that has left a pattern has none.
    pub(super) async fn ask(
        &self,
        names: Vec<DocumentName>,
        set: QuerySet,
    ) -> Result<Vec<(DocumentName, Option<Answers>)>> {
        let outcomes = match &self.changes {
            Changes::Feed { name, feed, .. } => {
                let answers = self.service.query(name, set).await?;
                let stamp = answers.stamp;
                let arrival = feed.wait(|head| has_reached(head, stamp));
                let limits = self.service.limits();
                limits
                    .wait(|| format!("version {}", stamp.version), arrival)
                    .await?;
                vec![(name.clone(), Some(answers))]
            }
            Changes::Log { .. } => {
                let batches = many::batches(self.service.clone(), names, set);
                batches.try_concat().await?
            }
        };
        let mut answers = outcomes.iter().flat_map(|(_, answers)| answers);
        if answers.any(Answers::is_stale) {
            return Err(origin_failed());
        }
        Ok(outcomes)
    }
}

fn members(service: &dyn Service, held: &HeldPattern) -> Result<Vec<DocumentName>> {
    let members = service.members(held, "", usize::MAX)?;
    Ok(members.into_iter().map(|(name, _)| name).collect())
}

/// Whether there is no use in waiting for `stamp` any longer.
fn has_reached(head: Stamp, stamp: Stamp) -> bool {
    head.epoch != stamp.epoch || head.version >= stamp.version
}

fn origin_failed() -> Problem {
    Problem::upstream("the origin has failed")
}
