//! Reading documents' files when they are first needed, and keeping them up to date.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use minview_protocol::{DocumentName, NamePattern, Result, Stamp, blocking};

use super::registry::{Followed, Registry};
use super::tracker::Tracker;
use crate::cache::Update;
use crate::disk::{Change, Folder, Saved, Snapshot};

/// What is learned is saved within about this time.
const INTERVAL: Duration = Duration::from_secs(1);

impl Registry {
    /// Reads a document's file, unless that has been done.
    pub(crate) async fn load(self: &Arc<Self>, document: &Arc<Followed>) -> Result<()> {
        if self.context.folder.is_none() || !document.cache().views.awaits_file() {
            return Ok(());
        }
        // It goes on if the client leaves, as the origin's journal takes up a state only once.
        let task = tokio::spawn(self.clone().load_now(document.clone()));
        task.await.unwrap_or(Ok(()))
    }

    /// The same for every file whose name matches.
    pub(super) async fn load_matching(self: &Arc<Self>, pattern: &NamePattern) -> Result<()> {
        let names = self.in_folder(Folder::names).await.unwrap_or_default();
        for name in names.iter().filter(|name| pattern.matches(name.as_str())) {
            self.load(&self.get_or_add(name)).await?;
        }
        Ok(())
    }

    /// Where a restart loses the journal, a file must not outlast a write that it lacks.
    pub(crate) async fn mark_behind(self: &Arc<Self>, name: &DocumentName) {
        if self.context.origin.feed.is_in_memory() {
            let own = name.clone();
            self.in_folder(move |folder| folder.mark_behind(&own)).await;
            self.save_later(name);
        }
    }

    pub(super) fn save_later(&self, name: &DocumentName) {
        if self.context.folder.is_some() {
            self.context.unsaved.lock().insert(name.clone());
        }
    }

    pub(super) async fn keep_saving(self: Arc<Self>) {
        let mut has_failed = false;
        loop {
            // After a failure every try writes whole snapshots.
            tokio::time::sleep(if has_failed { 30 * INTERVAL } else { INTERVAL }).await;
            has_failed = !self.save().await;
        }
    }

    /// It says whether all could be written.
    pub(crate) async fn save(self: &Arc<Self>) -> bool {
        let _turn = self.saving.lock().await;
        let names = std::mem::take(&mut *self.context.unsaved.lock());
        let mut failure = None;
        for name in &names {
            if let Err(error) = self.save_one(name).await {
                failure = Some((name, error));
            }
        }
        if !names.is_empty() {
            self.in_folder(Folder::make_room).await;
        }
        let report = |(name, error): &(_, io::Error)| tracing::warn!(document = %name, %error, "its views cannot be saved");
        failure
            .inspect(report)
            .is_none_or(|(_, error)| error.kind() == io::ErrorKind::FileTooLarge)
    }

    async fn load_now(self: Arc<Self>, document: Arc<Followed>) -> Result<()> {
        let _turn = document.turn.lock().await;
        let views = document.cache().views.clone();
        if !views.awaits_file() {
            return Ok(());
        }
        let name = document.name.clone();
        let mut snapshot = None;
        let mut goes_on = false;
        if let Some(Saved {
            snapshot: saved,
            origin,
            ..
        }) = self
            .in_folder(move |folder| folder.load(&name))
            .await
            .flatten()
        {
            let stamp = self
                .context
                .origin
                .feed
                .restore(&document.name, saved.stamp, &origin)
                .await?;
            goes_on = stamp == Some(saved.stamp);
            snapshot = stamp.map(|stamp| Snapshot { stamp, ..saved });
        }
        let document = document.clone();
        blocking(move || {
            views.restore(snapshot, goes_on);
            self.change(&document, |tracker| tracker.restore(views.feed.head()));
            Ok(())
        })
        .await
    }

    async fn save_one(self: &Arc<Self>, name: &DocumentName) -> io::Result<()> {
        let own = name.clone();
        let Some(document) = self.get(name) else {
            // It has been deleted, or written to while it was not in use.
            self.in_folder(move |folder| {
                let marks = folder.mark_count(&own);
                folder.remove(&own);
                folder.clear_mark(&own, marks);
            })
            .await;
            return Ok(());
        };
        let views = document.cache().views.clone();
        let own_views = views.clone();
        let take = move |folder: &Folder| {
            let marks = folder.mark_count(&own);
            let marks = document
                .look(Tracker::awaited_write)
                .is_none()
                .then_some(marks);
            Some((marks, own_views.take_unsaved(folder.can_append(&own))?))
        };
        let Some((marks, (stamp, update))) = self.in_folder(take).await.flatten() else {
            return Ok(());
        };
        let Ok(Some(origin)) = self.context.origin.feed.saved(name, stamp).await else {
            views.save_anew();
            return Ok(());
        };
        let own = name.clone();
        let write = move |folder: &Folder| {
            write(folder, &own, stamp, update, &origin)?;
            marks.inspect(|count| folder.clear_mark(&own, *count));
            Ok(())
        };
        let outcome: io::Result<()> = self.in_folder(write).await.unwrap_or(Ok(()));
        if outcome
            .as_ref()
            .is_err_and(|error| error.kind() != io::ErrorKind::FileTooLarge)
        {
            views.save_anew();
        }
        outcome
    }

    async fn in_folder<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Folder) -> T + Send + 'static,
    ) -> Option<T> {
        let context = self
            .context
            .folder
            .is_some()
            .then(|| self.context.clone())?;
        blocking(move || Ok(context.folder.as_ref().map(work)))
            .await
            .ok()?
    }
}

fn write(
    folder: &Folder,
    name: &DocumentName,
    stamp: Stamp,
    update: Update,
    origin: &str,
) -> io::Result<()> {
    match update {
        Update::Replace(snapshot) if snapshot.cache.views().len() == 0 => {
            folder.remove(name);
            Ok(())
        }
        Update::Replace(snapshot) => folder.replace(name, &snapshot.encode(origin)),
        Update::Append(changes) => {
            let mut records: Vec<Vec<u8>> = changes.into_iter().map(Change::encode).collect();
            records.extend((!origin.is_empty()).then(|| Saved::encode_origin(stamp, origin)));
            folder.append(name, &records)
        }
    }
}
