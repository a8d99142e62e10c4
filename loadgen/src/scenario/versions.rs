//! The bytes that a subscriber costs while a file is written again and again.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use minview_protocol::client::WatchEvent;
use minview_protocol::wire::QueryRequest;

use super::setup::{Setup, read};
use crate::mirror::agree;
use crate::report::{Cell, Table, progress};
use crate::rig::Rig;

#[derive(clap::Args)]
#[group(id = "versions")]
pub(super) struct Args {
    /// Its files are the versions, in the order of their names
    folder: PathBuf,
    /// What the subscriber watches. It may be repeated
    #[arg(long, default_value = "/*", value_name = "XPATH")]
    query: Vec<String>,
}

impl Args {
    pub(super) async fn run(self, setup: &Setup) -> Result<Vec<Table>> {
        let files = files_in(&self.folder)
            .with_context(|| format!("cannot read {}", self.folder.display()))?;
        ensure!(
            files.len() > 1,
            "{} must hold at least two versions",
            self.folder.display()
        );
        let rig = setup.rig(read(&files[0])?).await?;
        let outcome = self.measure(&rig, &files).await;
        rig.finish(outcome).await
    }

    async fn measure(&self, rig: &Rig, files: &[PathBuf]) -> Result<Vec<Table>> {
        let proxy = rig.proxied(true, &[]).await?;
        let request = QueryRequest::new(&self.query);
        let mut watch = proxy.client.watch(&rig.name, request.clone()).await?;
        let WatchEvent::Snapshot(mut held) = watch.next(|_| {}).await? else {
            anyhow::bail!("the subscription began with a delta");
        };
        let mut table = Table::new(
            "Bytes for each new version",
            &["version", "gzip", "zstd patch", "proxy", "of the patch"],
        );
        let mut totals = [0; 3];
        let bar = progress("versions", files.len() - 1);
        for pair in bar.wrap_iter(files.windows(2)) {
            let new = read(&pair[1])?;
            let before = proxy.meter.bytes();
            let stored = rig.origin.put(&rig.name, new.clone()).await;
            let version = stored
                .with_context(|| format!("{} was not stored", pair[1].display()))?
                .version;
            let request = QueryRequest {
                min_version: Some(version),
                ..request.clone()
            };
            let expected = rig.origin.query(&rig.name, &request).await?;
            agree(
                &request,
                &proxy.client.query(&rig.name, &request).await?,
                &expected,
            )?;
            while held.results != expected.results {
                match watch.next(|_| {}).await? {
                    WatchEvent::Snapshot(reply) => held = reply,
                    WatchEvent::Delta(delta) => held.apply(delta)?,
                }
            }
            let sent = proxy.meter.bytes() - before;
            let bytes = [gzip_size(&new)?, patch_size(&read(&pair[0])?, &new)?, sent];
            totals
                .iter_mut()
                .zip(bytes)
                .for_each(|(total, bytes)| *total += bytes);
            table.add(
                &pair[1].file_name().unwrap_or_default().to_string_lossy(),
                cells(bytes),
            );
        }
        table.add("all", cells(totals));
        Ok(vec![table])
    }
}

fn cells(bytes @ [_, patch, proxy]: [u64; 3]) -> impl Iterator<Item = Cell> {
    bytes
        .into_iter()
        .map(Cell::Bytes)
        .chain([Cell::Share(proxy, patch)])
}

fn files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = std::fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut files = entries.collect::<io::Result<Vec<_>>>()?;
    files.retain(|path| {
        path.is_file()
            && !path
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .starts_with('.')
    });
    files.sort();
    Ok(files)
}

pub(super) fn gzip_size(file: &[u8]) -> io::Result<u64> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    encoder.write_all(file)?;
    Ok(encoder.finish()?.len() as u64)
}

/// As `zstd -19 --patch-from` makes it.
fn patch_size(old: &[u8], new: &[u8]) -> io::Result<u64> {
    let mut encoder = zstd::stream::write::Encoder::with_ref_prefix(Vec::new(), 19, old)?;
    encoder.window_log(
        (old.len() + new.len())
            .next_power_of_two()
            .ilog2()
            .clamp(10, 30),
    )?;
    encoder.long_distance_matching(true)?;
    encoder.set_pledged_src_size(Some(new.len() as u64))?;
    encoder.write_all(new)?;
    Ok(encoder.finish()?.len() as u64)
}
