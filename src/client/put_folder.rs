//! `minview put` of a whole folder.

use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use minview_protocol::wire::{Named, Written};
use minview_protocol::{Problem, ProblemKind};

use super::ServerArgs;
use crate::exit::note;

/// Writes that arrive together share the syncs of the origin's disk. So many files are sent at
/// once: the most where that many of the largest fit in the bytes given.
const AT_ONCE: RangeInclusive<u64> = 16..=96;
const BYTES_AT_ONCE: u64 = 256 << 20;

/// Has `store` put each XML file as `name/path/below.xml`. A bad file does not stop the others.
pub(super) async fn put_folder(
    server: &ServerArgs,
    name: &str,
    folder: &Path,
    store: impl AsyncFn(&str, &Path) -> Result<Written>,
) -> Result<()> {
    let name = name.trim_end_matches('/');
    let found =
        minview_files::scan(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    ensure!(
        !found.files.is_empty() || !found.errors.is_empty(),
        "{} has no XML files",
        folder.display()
    );
    let unread = |(path, cause)| format!("cannot read {}: {cause}", folder.join(path).display());
    let mut failures: Vec<String> = found.errors.into_iter().map(unread).collect();

    let bar = ProgressBar::new(found.files.len() as u64);
    bar.set_style(ProgressStyle::with_template(
        "{bar:40} {pos}/{len} files, {eta} left",
    )?);
    let put = async |(below, (path, _)): (&String, &(std::path::PathBuf, _))| {
        let name = format!("{name}/{below}");
        store(&name, path)
            .await
            .map(|message| Named { name, message })
    };
    let largest = found.files.values().map(|(_, file)| file.len()).max();
    let at_once =
        (BYTES_AT_ONCE / largest.unwrap_or(0).max(1)).clamp(*AT_ONCE.start(), *AT_ONCE.end());
    let mut outcomes = stream::iter(&found.files)
        .map(put)
        .buffered(at_once as usize);
    let mut stored = Vec::new();
    while let Some(outcome) = outcomes.next().await {
        bar.inc(1);
        match outcome {
            Ok(written) => stored.push(written),
            Err(error) if stops_all(&error) => {
                bar.finish_and_clear();
                failures.iter().for_each(note);
                return Err(error.context(format!("stopped after {} files", stored.len())));
            }
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    bar.finish_and_clear();

    server.print(&stored, |out| {
        writeln!(
            out,
            "{name}: stored {} of {} files",
            stored.len(),
            found.files.len()
        )
    })?;
    if found.others > 0 {
        note(format_args!(
            "files left out for their extensions: {}",
            found.others
        ));
    }
    failures.iter().for_each(note);
    if !failures.is_empty() {
        bail!("files not stored: {}", failures.len());
    }
    Ok(())
}

/// Whether every other file would fail the same way.
fn stops_all(error: &anyhow::Error) -> bool {
    use ProblemKind::{Forbidden, NoRoute, Storage, Unauthorized};
    error.downcast_ref::<Problem>().is_some_and(|problem| {
        problem.is_outage()
            || matches!(problem.kind(), Unauthorized | Forbidden | NoRoute | Storage)
    })
}
