//! Passing writes on to the origin, and making later reads wait for them.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use minview_adapters::{EnforcesDtds, TakesWrites};
use minview_link::Update;
use minview_protocol::client::Upload;
use minview_protocol::wire::{Explanation, Updated, Written};
use minview_protocol::{Caller, Conditions, DocumentName, Problem, ProblemKind, Result, blocking};
use minview_server::{Answers, QuerySet, Reads, Writes};
use minview_xpath::Expr;

use super::Proxy;
use crate::explain;

/// How often an update is explained or spelled out anew because the document has moved on meanwhile.
const MAX_REHEARSALS: usize = 8;

#[async_trait]
impl Writes for Proxy {
    async fn put(
        &self,
        name: &DocumentName,
        upload: Upload,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<(Written, bool)> {
        self.prepare_for(&conditions);
        if let Some(dtd) = dtd {
            let origin = self.dtds()?;
            let put = async move |name| origin.put_with_dtd(&name, upload, dtd, conditions).await;
            return self.write(name, put, |(written, _)| written.clone()).await;
        }
        let origin = self.writes()?;
        let put = async move |name| origin.put(&name, upload, conditions).await;
        self.write(name, put, |(written, _)| written.clone()).await
    }

    async fn delete(&self, name: &DocumentName, conditions: Conditions) -> Result<Written> {
        let origin = self.writes()?;
        self.prepare_for(&conditions);
        let delete = async move |name| origin.delete(&name, conditions).await;
        self.write(name, delete, Written::clone).await
    }

    async fn set_dtd(
        &self,
        name: &DocumentName,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<Written> {
        let origin = self.dtds()?;
        self.prepare_for(&conditions);
        let set_dtd = async move |name| origin.set_dtd(&name, dtd, conditions).await;
        self.write(name, set_dtd, Written::clone).await
    }

    async fn update(
        &self,
        name: &DocumentName,
        update: Update,
        key: Option<String>,
    ) -> Result<Updated> {
        let origin = self.writes()?;
        self.prepare_for(&update.conditions);
        let write = async |update: Update| {
            let (origin, key) = (origin.clone(), key.clone());
            let update = async move |name| origin.update(&name, update, key).await;
            let version = |reply: &Updated| Written {
                epoch: reply.reply.epoch.clone(),
                version: reply.reply.version,
            };
            self.write(name, update, version).await
        };
        if self.can_send(&update).await? {
            return write(update).await;
        }
        for _ in 0..MAX_REHEARSALS {
            match write(self.spell_out(name, &update).await?).await {
                Err(problem) if problem.kind() == ProblemKind::Conflict => {}
                outcome => return outcome,
            }
        }
        Err(Problem::busy(
            "the document changes too fast to find the targets for the origin",
        ))
    }

    async fn rehearse(&self, name: &DocumentName, update: Update) -> Result<Explanation> {
        for _ in 0..MAX_REHEARSALS {
            let (version, change) = match &self.origin().writes {
                Some(origin) if self.can_send(&update).await? => {
                    origin.rehearse(name, &update).await?
                }
                Some(origin) => {
                    origin
                        .rehearse(name, &self.spell_out(name, &update).await?)
                        .await?
                }
                // Where writes cannot come this way, it is what a notice would mean.
                None => (
                    self.origin()
                        .feed
                        .head(name, false, Duration::ZERO)
                        .await?
                        .stamp
                        .version,
                    update.stated(),
                ),
            };
            let set = QuerySet {
                min_version: Some(version),
                ..QuerySet::default()
            };
            let document = self.current_cache(name, &set).await?;
            // The places of the change mean something only to the views of that version.
            if let Some(explanation) =
                blocking(move || explain::update(&document.views, version, change)).await?
            {
                return Ok(explanation);
            }
        }
        Err(Problem::busy(
            "the document changes too fast to explain an update",
        ))
    }

    async fn notify(&self, name: &DocumentName, update: Option<Update>) -> Result<Written> {
        let origin = self.origin().notices.clone();
        let notify = async move |name| origin.notify(&name, update).await;
        self.write(name, notify, Written::clone).await
    }
}

impl Proxy {
    /// Not every release honours conditions. While the stream of news is open the origin is known to
    /// be the same server, so it need not be asked about its release before each write.
    fn prepare_for(&self, conditions: &Conditions) {
        if !conditions.is_empty() {
            self.follower.stream_number();
        }
    }

    /// Whether the origin can evaluate the targets of `update`.
    async fn can_send(&self, update: &Update) -> Result<bool> {
        if update.is_core() {
            return Ok(true);
        }
        self.origin().views.find_lacks().await?;
        Ok(self.origin().views.lacks().is_none())
    }

    /// The same update for the latest version, with its targets found here.
    async fn spell_out(&self, name: &DocumentName, update: &Update) -> Result<Update> {
        let set = QuerySet {
            queries: vec![Expr::absolute(Vec::new()).into()],
            fresh: true,
            ..QuerySet::default()
        };
        let Answers {
            stamp, document, ..
        } = self.query(name, set).await?;
        let whole =
            document.ok_or_else(|| Problem::impossible("the origin gives no whole document"))?;
        let update = update.clone();
        let limits = &self.context().config.limits;
        limits
            .evaluate(move |stop| update.spelled_out(&whole, stamp, stop))
            .await
    }

    fn dtds(&self) -> Result<Arc<dyn EnforcesDtds>> {
        self.origin().dtds.clone().ok_or_else(|| {
            Problem::impossible(
                "this kind of origin enforces no DTD; --assume-dtd promises one instead",
            )
        })
    }

    fn writes(&self) -> Result<Arc<dyn TakesWrites>> {
        let origin = self.origin();
        origin.writes.clone().ok_or_else(|| {
            let advice = "write to it directly, then call `notify`";
            Problem::impossible(format!(
                "a {} origin takes no writes through the proxy; {advice}",
                origin.kind
            ))
        })
    }

    /// Makes a write on a task of its own, so that later reads wait for it even if its client has
    /// left.
    async fn write<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        name: &DocumentName,
        write: impl FnOnce(DocumentName) -> F,
        version: fn(&T) -> Written,
    ) -> Result<T> {
        let follower = self.follower.clone();
        let name = name.clone();
        let write = write(name.clone());
        let task = tokio::spawn(Caller::current().scope(async move {
            let outcome = write.await;
            if outcome.as_ref().err().is_none_or(may_have_written) {
                follower.expect_write(&name, outcome.as_ref().ok().map(version).as_ref());
                follower.registry.mark_behind(&name).await;
            }
            outcome
        }));
        task.await
            .map_err(|_| Problem::internal("the work on this write failed"))?
    }
}

fn may_have_written(problem: &Problem) -> bool {
    matches!(
        problem.kind(),
        ProblemKind::Internal | ProblemKind::Upstream | ProblemKind::Timeout
    )
}
