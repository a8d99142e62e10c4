//! The system's notifications about a path. They only bring the next check forward, so none is
//! relied on.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use notify::{Event, RecommendedWatcher, RecursiveMode, Watcher};
use tokio::sync::Notify;

#[derive(Default)]
pub(super) struct Changes {
    pub(super) wake: Arc<Notify>,
    /// What the path led to when the watcher was made. A rename or a swapped link makes it lead
    /// elsewhere.
    watched: Option<Target>,
    watcher: Option<RecommendedWatcher>,
}

#[derive(PartialEq)]
struct Target {
    real: Option<PathBuf>,
    /// For a folder, which one it is.
    folder: Option<(u64, u64)>,
}

impl Changes {
    /// Watches what `path` leads to now. It walks a folder, so call it on a blocking thread.
    pub(super) fn aim(&mut self, path: &Path) {
        let folder = path.metadata().ok().filter(|metadata| metadata.is_dir());
        let target = Target {
            real: path.canonicalize().ok(),
            folder: folder.map(|metadata| super::file::Signature::of(&metadata).device_and_inode()),
        };
        if self.watched.as_ref() == Some(&target) {
            return;
        }
        let watcher = self.watch(path, &target).inspect_err(|error| {
            tracing::info!(path = %path.display(), %error, "changes are found only by polling");
        });
        self.watcher = watcher.ok();
        self.watched = Some(target);
    }

    fn watch(&self, path: &Path, target: &Target) -> notify::Result<RecommendedWatcher> {
        let wake = self.wake.clone();
        // Reading a file is an event too.
        let handle = move |event: notify::Result<Event>| {
            if !event.is_ok_and(|event| event.kind.is_access()) {
                wake.notify_one();
            }
        };
        let mut watcher = RecommendedWatcher::new(
            handle,
            notify::Config::default().with_follow_symlinks(false),
        )?;
        // A rename over the path, or a swap of its link, happens in the folder that holds it.
        if let Some(parent) = std::path::absolute(path)?.parent() {
            watcher.watch(parent, RecursiveMode::NonRecursive)?;
        }
        match (&target.real, target.folder) {
            (Some(real), Some(_)) => watcher.watch(real, RecursiveMode::Recursive)?,
            (Some(real), None) => {
                watcher.watch(real.parent().unwrap_or(real), RecursiveMode::NonRecursive)?
            }
            (None, _) => {}
        }
        Ok(watcher)
    }
}
