//! Keeping documents in step with files, folders and URLs.
//!
//! What a source holds is put like any document, so a new version is a diff. A source that is bad
//! makes no version.

mod changes;
mod file;
mod folder;
mod health;
mod source;
mod task;
mod url;
mod version;

use std::sync::Arc;
use std::time::Duration;

use folder::{Faults, FollowedFolder};
use health::{Health, verdict};
use minview_protocol::wire::SourceList;
use minview_protocol::{DocumentName, NamePattern, Problem, Result, blocking};
use prometheus_client::registry::Registry;
use source::Location;
pub use source::{Following, Source};
use task::{Asker, Local, Reader, Task};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};
use url::FollowedUrl;

use crate::documents::Documents;

/// A server that is slow must not keep the origin from starting.
const WAIT_FOR_URLS: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Sources(Vec<Followed>);

struct Followed {
    source: Source,
    health: Arc<Health>,
    queue: mpsc::UnboundedSender<Asker>,
    _stop: DropGuard,
}

impl Sources {
    pub(crate) async fn start(following: Following, documents: &Arc<Documents>) -> Result<Self> {
        following.check()?;
        let brought = brought_by_folders(&following, documents).await?;
        let start = |source| Followed::start(source, &following, &brought, documents);
        let all: Vec<Followed> = following.sources.iter().map(start).collect::<Result<_>>()?;
        let checks: Vec<_> = all.iter().map(Followed::check).collect();
        let deadline = Instant::now() + WAIT_FOR_URLS;
        for (followed, check) in all.iter().zip(checks) {
            match followed.source.location {
                Location::Path(_) => drop(check.await),
                Location::Url(_) => drop(tokio::time::timeout_at(deadline, check).await),
            }
        }
        Ok(Self(all))
    }

    /// It fails while the first check of a slow URL goes on.
    pub(crate) fn check_all_were_read(&self) -> Result<()> {
        match self
            .0
            .iter()
            .find(|followed| !followed.health.was_checked())
        {
            Some(followed) => Err(Problem::busy(format!(
                "the source of `{}` has not been read yet",
                followed.source.name
            ))),
            None => Ok(()),
        }
    }

    pub(crate) fn check_writable(&self, name: &DocumentName) -> Result<()> {
        match self.covering(name) {
            Some(followed) => Err(Problem::impossible(format!(
                "`{name}` is kept by --follow {}, so change its source instead",
                followed.source.name
            ))),
            None => Ok(()),
        }
    }

    /// Reads the source of a document, if it has one. Clients that ask together share one check.
    pub(crate) async fn check_now(&self, name: &DocumentName) -> Result<()> {
        match self.covering(name) {
            Some(followed) => verdict(&*followed.check().await?, name.as_str(), None),
            None => Ok(()),
        }
    }

    /// The same for every source that may have a document which matches.
    pub(crate) async fn check_all_now(&self, pattern: &NamePattern) -> Result<()> {
        let concerned = self
            .0
            .iter()
            .filter(|followed| followed.source.may_match(pattern));
        let checks: Vec<_> = concerned
            .map(|followed| (followed.source.name.as_str(), followed.check()))
            .collect();
        for (name, check) in checks {
            verdict(&*check.await?, name, Some(pattern))?;
        }
        Ok(())
    }

    pub(crate) fn status(&self) -> SourceList {
        let mut list = SourceList::default();
        list.sources = self
            .0
            .iter()
            .map(|followed| followed.health.status())
            .collect();
        list
    }

    pub(crate) fn register(&self, registry: &mut Registry) {
        registry.register_collector(Box::new(health::Metric(
            self.0
                .iter()
                .map(|followed| followed.health.clone())
                .collect(),
        )));
    }

    fn covering(&self, name: &DocumentName) -> Option<&Followed> {
        self.0.iter().find(|followed| followed.source.covers(name))
    }
}

impl Followed {
    fn start(
        source: &Source,
        following: &Following,
        brought: &[DocumentName],
        documents: &Arc<Documents>,
    ) -> Result<Self> {
        let name = source.name.clone();
        let reader = match source.location.clone() {
            Location::Url(url) => {
                Reader::Url(FollowedUrl::new(&name, url, following, &documents.limits)?.into())
            }
            Location::Path(path) => {
                let own = brought
                    .iter()
                    .filter(|own| **own != name && source.is_at_or_above(own));
                let folder = FollowedFolder::new(name.clone(), own.cloned());
                Reader::Local(Box::new(Local {
                    path,
                    folder,
                    reading: following.reading.clone().into(),
                    file: Default::default(),
                    changes: Default::default(),
                }))
            }
        };
        let health = Arc::new(Health::new(source));
        let task = Task {
            name,
            reader,
            documents: documents.clone(),
            health: health.clone(),
            poll: following.poll,
        };
        let (queue, askers) = mpsc::unbounded_channel();
        let stop = CancellationToken::new();
        tokio::spawn(stop.clone().run_until_cancelled_owned(task.run(askers)));
        Ok(Self {
            source: source.clone(),
            health,
            queue,
            _stop: stop.drop_guard(),
        })
    }

    /// The check is asked for at once, not when this is awaited.
    fn check(&self) -> impl Future<Output = Result<Arc<Result<Faults>>>> + use<> {
        let (asker, outcome) = oneshot::channel();
        // If the task has ended, the outcome says so.
        let _ = self.queue.send(asker);
        async {
            outcome
                .await
                .map_err(|_| Problem::internal("the source is no longer followed"))
        }
    }
}

/// The documents of a folder that is no longer followed become ordinary ones.
async fn brought_by_folders(
    following: &Following,
    documents: &Documents,
) -> Result<Vec<DocumentName>> {
    let store = documents.store.clone();
    let sources = following.sources.clone();
    blocking(move || {
        let mut brought = store.followed()?;
        let is_left =
            |name: &mut DocumentName| !sources.iter().any(|source| source.is_at_or_above(name));
        let left: std::collections::BTreeSet<_> = brought.extract_if(.., is_left).collect();
        if !left.is_empty() {
            store.note_followed(&[], &left)?;
        }
        Ok(brought)
    })
    .await
}
