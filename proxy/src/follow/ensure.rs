//! Carrying out the steps that a document's tracker asks of a request.

use std::sync::Arc;

use futures_util::FutureExt;
use minview_adapters::{AsOf, Coverage};
use minview_protocol::{Problem, ProblemKind, Result};
use tokio::time::Instant;

use super::Follower;
use super::registry::Followed;
use super::tracker::{Read, Step, Tracker};

/// An origin that still knows too little after so many checks will not do better.
const MAX_CHECKS: usize = 3;

/// The last time that the origin was asked about one thing. Requests that were waiting for their
/// turn then share its outcome.
pub(super) struct LastQuestion {
    pub(super) step: Step,
    pub(super) started: Instant,
    pub(super) was_fresh: bool,
    pub(super) outcome: Result<()>,
}

impl LastQuestion {
    /// The outcome that `read` can take in place of doing `step` itself.
    pub(super) fn outcome_for(
        last: &Option<Box<Self>>,
        read: &Read,
        step: Step,
    ) -> Option<Result<()>> {
        let last = last
            .as_ref()
            .filter(|last| last.step == step && last.started > read.arrived)?;
        // A `fresh` question also fails on a bad source, which is no concern of other requests.
        let serves = last.was_fresh == read.fresh || last.was_fresh && last.outcome.is_ok();
        serves.then(|| last.outcome.clone())
    }
}

impl Follower {
    /// Waits until a document's cache is what `read` needs, and says as of when it is current.
    pub(super) async fn ensure(&self, document: &Arc<Followed>, mut read: Read) -> Result<AsOf> {
        let context = &self.registry.context;
        document.look(|tracker| tracker.begin(&mut read));
        let mut checks = 0;
        loop {
            let changed = document.changed.notified();
            let (step, as_of) = self.next_step(document, &read);
            match step {
                Step::Answer => {
                    return as_of.ok_or_else(|| Problem::internal("its age is not known"));
                }
                Step::Missing => return Err(Problem::no_document(&document.name)),
                Step::Wait(Some(until)) => {
                    self.hurry(&document.name);
                    let _ = tokio::time::timeout_at(until, changed).await;
                }
                Step::Wait(None) => {
                    let changed = changed.map(Ok);
                    context
                        .config
                        .limits
                        .wait(|| "the next version".into(), changed)
                        .await?;
                }
                Step::AskStream => self.ask_for_heartbeat(&read).await?,
                Step::Check if checks == MAX_CHECKS => {
                    return Err(
                        Problem::upstream("the origin cannot tell that it is current")
                            .of_limit("max-staleness"),
                    );
                }
                Step::Cover | Step::Check => {
                    checks += usize::from(step == Step::Check);
                    // A question that another request has asked may have allowed older knowledge.
                    let may_share = checks <= 1;
                    if !Box::pin(self.ask_in_turn(document, &read, step, may_share)).await? {
                        continue;
                    }
                }
            }
            read.note(step);
        }
    }

    /// The stream's time is read under the tracker's lock, as the two change one after the other.
    pub(super) fn next_step(&self, document: &Followed, read: &Read) -> (Step, Option<AsOf>) {
        document.look(|tracker| {
            let stream = self.registry.context.connection.as_of();
            (
                tracker.next_step(read, stream, Instant::now()),
                tracker.as_of(stream),
            )
        })
    }

    /// Asks the origin about a document, unless that has become needless. It says whether the step
    /// is done.
    async fn ask_in_turn(
        &self,
        document: &Arc<Followed>,
        read: &Read,
        step: Step,
        may_share: bool,
    ) -> Result<bool> {
        let mut last = document.turn.lock().await;
        if self.next_step(document, read).0 != step {
            return Ok(false);
        } else if let Some(outcome) =
            LastQuestion::outcome_for(&last, read, step).filter(|_| may_share)
        {
            return outcome.map(|()| true);
        }
        let started = Instant::now();
        let outcome = match step {
            Step::Cover => self.cover(document, read).await,
            _ => self.check(document, read).await,
        };
        *last = Some(Box::new(LastQuestion {
            step,
            started,
            was_fresh: read.fresh,
            outcome: outcome.clone(),
        }));
        outcome.map(|()| true)
    }

    async fn cover(&self, document: &Arc<Followed>, read: &Read) -> Result<()> {
        let write = document.look(Tracker::awaited_write);
        let max_age = read.age_to_ask_for();
        let add = async |coverage: Arc<dyn Coverage>| {
            let since = document.look(Tracker::told);
            coverage.add_document(&document.name, since, max_age).await
        };
        self.stream.ask(add).await?;
        self.registry.change(document, |tracker| {
            // The origin has looked after those writes, and found no document.
            if tracker.covered().is_none() {
                tracker.note_check(write, None);
            }
        });
        Ok(())
    }

    /// Asks the origin for a document's latest state, and waits until the cache has come to that.
    async fn check(&self, document: &Arc<Followed>, read: &Read) -> Result<()> {
        let context = &self.registry.context;
        let limits = &context.config.limits;
        let name = &document.name;
        let write = document.look(Tracker::awaited_write);
        let cache = document.cache();
        let before = cache.views.feed.head();
        let head = context
            .origin
            .feed
            .head(name, read.fresh, read.age_to_ask_for());
        let head = limits.wait(|| "the origin's version".into(), head).await?;
        if head.stamp != before {
            self.hurry(name);
        }
        context
            .connection
            .reach(&cache.views.feed, before, head.stamp, limits)
            .await?;
        self.registry.change(document, |tracker| {
            tracker.note_check(write, Some(head.as_of))
        });
        Ok(())
    }

    /// Lets one heartbeat confirm all documents, if the stream is in a state to give one.
    async fn ask_for_heartbeat(&self, read: &Read) -> Result<()> {
        let context = &self.registry.context;
        let mut last = self.heartbeat_turn.lock().await;
        let Some(open) = self.stream.open() else {
            return Ok(());
        };
        if read.is_served_by(context.connection.as_of()) {
            return Ok(());
        } else if let Some(outcome) = LastQuestion::outcome_for(&last, read, Step::AskStream) {
            return outcome;
        }
        let started = Instant::now();
        let asked = open.coverage.confirm_all(read.age_to_ask_for());
        let outcome = match context
            .config
            .limits
            .wait(|| "the origin's feed".into(), asked)
            .await
        {
            Err(problem) if problem.kind() == ProblemKind::Timeout => Err(problem),
            // Without the stream, the document can still be checked alone.
            _ => Ok(()),
        };
        *last = Some(Box::new(LastQuestion {
            step: Step::AskStream,
            started,
            was_fresh: read.fresh,
            outcome: outcome.clone(),
        }));
        outcome
    }
}
