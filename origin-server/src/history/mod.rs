//! Past versions, for `--keep-history`.
//!
//! Most are kept as the update that made them. Once those since the last snapshot would take as
//! long to replay as the document takes to read, a snapshot is kept instead. That is mostly a small
//! patch to the last whole one. So any version costs at most one patch, one reading and one such
//! replay.

mod forms;
mod recalled;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use minview_link::feed::EventKind;
use minview_protocol::wire::{VersionInfo, VersionList, When};
use minview_protocol::{DocumentName, Problem, ProblemKind, Result, Stamp};
use minview_server::Memory;
use recalled::Recalled;

use crate::state::State;
use crate::store::{Form, Kept, Store};

/// The past versions of all documents. All of it reads or writes the disk, so use it on a blocking
/// thread.
pub(crate) struct History {
    store: Arc<Store>,
    keep_for: Duration,
    recalled: Recalled,
}

impl History {
    /// `present` has every document. One whose version the history lacks counts as written now.
    pub(crate) fn open(
        store: Arc<Store>,
        memory: Arc<Memory>,
        keep_for: Duration,
        present: Vec<(DocumentName, State)>,
    ) -> Result<Self> {
        let history = Self {
            store,
            keep_for,
            recalled: Recalled::new(memory),
        };
        history.store.keep(&[])?;
        for some in present.chunks(1000) {
            let mut versions = Vec::new();
            for (name, state) in some {
                let last = history.store.kept_up_to(name, u64::MAX)?;
                if last.is_none_or(|last| last.version != state.stamp.version) {
                    let entries = history.entries(name, last, state.stamp, Some(state), None)?;
                    versions.extend(
                        entries
                            .into_iter()
                            .map(|(kept, bytes)| (name.clone(), kept, bytes)),
                    );
                }
            }
            if !versions.is_empty() {
                history.store.keep(&versions)?;
            }
        }
        Ok(history)
    }

    /// What to store with the write that makes `stamp`. Without `state` it is a delete. The
    /// snapshots that `last`, the version before, builds on must be stored.
    pub(crate) fn entries(
        &self,
        name: &DocumentName,
        last: Option<Kept>,
        stamp: Stamp,
        state: Option<&State>,
        made_by: Option<&EventKind>,
    ) -> Result<Vec<(Kept, Vec<u8>)>> {
        let mut entries = Vec::new();
        // Writes were made while no history was kept.
        if let Some(last) = last.filter(|last| last.version + 1 < stamp.version) {
            entries.push((
                Kept {
                    version: last.version + 1,
                    time: last.time + 1,
                    form: Form::Lost,
                    ..last
                },
                Vec::new(),
            ));
        }
        let version = stamp.version;
        let time = micros(SystemTime::now()).max(last.map_or(0, |last| last.time + 1));
        let kept = Kept {
            version,
            tag: stamp.tag,
            time,
            form: Form::Deleted,
            whole: version,
            snapshot: version,
            work: 0,
        };
        let Some(state) = state else {
            entries.push((kept, Vec::new()));
            return Ok(entries);
        };
        let before = last
            .filter(|last| entries.is_empty() && !matches!(last.form, Form::Deleted | Form::Lost));
        // Otherwise a whole snapshot, and all after it, could be needed for ever.
        let is_recent = |before: &Kept| {
            self.store
                .kept_up_to(name, before.whole)
                .is_ok_and(|whole| whole.is_some_and(|whole| whole.time >= self.horizon()))
        };
        entries.push(forms::smallest(
            &self.store,
            name,
            kept,
            before.filter(is_recent),
            state,
            made_by,
        )?);
        Ok(entries)
    }

    pub(crate) fn state(&self, name: &DocumentName, when: When) -> Result<State> {
        let kept = self.find(name, when)?;
        let read = || forms::read(&self.store, name, kept);
        self.recalled.get_or_read(name, kept.version, read)
    }

    pub(crate) fn stamp(&self, name: &DocumentName, when: When) -> Result<Stamp> {
        let Kept { version, tag, .. } = self.find(name, when)?;
        Ok(Stamp {
            version,
            tag,
            ..self.store.start()
        })
    }

    pub(crate) fn versions(&self, name: &DocumentName) -> Result<VersionList> {
        let all = self.store.all_kept(name)?;
        if all.is_empty() {
            return Err(Problem::no_document(name));
        }
        let info = |kept: &Kept| {
            let mut info = VersionInfo::default();
            info.version = kept.version;
            info.time = humantime::format_rfc3339_micros(
                SystemTime::UNIX_EPOCH + Duration::from_micros(kept.time),
            )
            .to_string();
            info
        };
        let mut list = VersionList::default();
        list.versions = all[self.oldest_wanted(&all)..]
            .iter()
            .filter(|kept| !matches!(kept.form, Form::Deleted | Form::Lost))
            .map(info)
            .collect();
        Ok(list)
    }

    /// Frees the disk of what no version that is still wanted needs.
    pub(crate) fn prune(&self, name: &DocumentName) -> Result<()> {
        let Some(oldest) = self.current_at(name, self.horizon())? else {
            return Ok(());
        };
        let needless = self
            .store
            .kept_up_to(name, oldest.whole.saturating_sub(1))?;
        if needless.is_none_or(|kept| kept.form == Form::Lost) {
            return Ok(());
        }
        self.store
            .drop_kept_before(name, self.store.all_kept(name)?[0], oldest.whole)
    }

    fn find(&self, name: &DocumentName, when: When) -> Result<Kept> {
        let last = self
            .store
            .kept_up_to(name, u64::MAX)?
            .ok_or_else(|| Problem::no_document(name))?;
        let missing =
            |what: String| Problem::of_kind(ProblemKind::NoDocument, format!("`{name}` {what}"));
        let gone = || {
            Problem::of_kind(
                ProblemKind::Gone,
                format!("that version of `{name}` is no longer kept"),
            )
        };
        let found = match when {
            When::Version(version) if version == 0 || version > last.version => {
                return Err(missing(format!("has no version {version}")));
            }
            When::Version(version) => self
                .store
                .kept_up_to(name, version)?
                .filter(|kept| kept.version == version),
            When::Time(time) => match self.current_at(name, micros(time))? {
                None if self.store.kept_up_to(name, 1)?.is_some() => {
                    return Err(missing("was not there yet".into()));
                }
                found => found,
            },
            _ => None,
        };
        let found = found
            .filter(|kept| kept.form != Form::Lost)
            .ok_or_else(gone)?;
        let next = self
            .store
            .kept_up_to(name, found.version + 1)?
            .filter(|next| next.version > found.version);
        if next.is_some_and(|next| next.time < self.horizon()) {
            return Err(gone());
        }
        if found.form == Form::Deleted {
            Err(missing(format!("was deleted at version {}", found.version)))
        } else {
            Ok(found)
        }
    }

    /// The last version that was written by `time`.
    fn current_at(&self, name: &DocumentName, time: u64) -> Result<Option<Kept>> {
        let mut low = 0;
        let mut high = self
            .store
            .kept_up_to(name, u64::MAX)?
            .map_or(0, |last| last.version);
        while low < high {
            let middle = (low + high).div_ceil(2);
            if self
                .store
                .kept_up_to(name, middle)?
                .is_none_or(|kept| kept.time <= time)
            {
                low = middle
            } else {
                high = middle - 1
            }
        }
        self.store.kept_up_to(name, low)
    }

    /// A version is wanted if it was still current at the horizon.
    fn oldest_wanted(&self, all: &[Kept]) -> usize {
        let horizon = self.horizon();
        all.partition_point(|kept| kept.time < horizon)
            .saturating_sub(1)
    }

    fn horizon(&self) -> u64 {
        micros(SystemTime::now())
            .saturating_sub(self.keep_for.as_micros().try_into().unwrap_or(u64::MAX))
    }
}

fn micros(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |since| since.as_micros() as u64)
}
