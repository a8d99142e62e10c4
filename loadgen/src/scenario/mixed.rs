//! Reads under writes. After each update, every view is asked for again, directly and through the
//! proxy.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use minview_protocol::wire::{NoticeBody, QueryRequest, QueryResult, UpdateRequest};

use super::setup::{Files, Setup, at_least_one, one_by_one, read_text};
use crate::mirror::agree;
use crate::report::{Cell, Table, percentile, progress};
use crate::rig::{Rig, Route};
use crate::writes::{KINDS, kind_of};
use crate::{Writes, auction};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    files: Files,
    /// How many updates to make
    #[arg(long, default_value_t = 300, value_name = "N", value_parser = at_least_one())]
    writes: usize,
    /// Attach this DTD, or the auction site's. Updates that it forbids are left out
    #[arg(long, value_name = "FILE")]
    dtd: Option<Option<PathBuf>>,
}

/// For one kind of update.
#[derive(Clone, Copy, Default)]
struct Tally {
    updates: u64,
    unaffected: u64,
    /// Of those, the views that cost no request.
    spared: u64,
    affected: u64,
    /// Of those, the views that cost no request.
    patched: u64,
}

/// What a notice is taken to need on its way.
const TIME_FOR_A_NOTICE: Duration = Duration::from_millis(25);

impl Tally {
    fn count(&mut self, is_affected: bool, cache_status: &str) {
        let (views, free) = if is_affected {
            (&mut self.affected, &mut self.patched)
        } else {
            (&mut self.unaffected, &mut self.spared)
        };
        *views += 1;
        *free += u64::from(!cache_status.contains("fwd="));
    }
}

impl Args {
    pub(super) async fn run(self, setup: &Setup) -> Result<Vec<Table>> {
        let mut views: Vec<QueryRequest> = self
            .files
            .sets()?
            .iter()
            .flat_map(|(_, set)| one_by_one(set))
            .collect();
        if views.is_empty() {
            views = one_by_one(&QueryRequest::new(auction::MIXED));
        }
        let dtd = self
            .dtd
            .as_ref()
            .map(|file| file.as_deref().map_or(Ok(auction::DTD.into()), read_text))
            .transpose()?;
        let xml = self.files.document(setup)?;
        let writes = Writes::random(&xml, setup.seed)?;
        let rig = setup.rig(xml).await?;
        let outcome = self.measure(&rig, &views, writes, dtd).await;
        rig.finish(outcome).await
    }

    async fn measure(
        &self,
        rig: &Rig,
        views: &[QueryRequest],
        mut writes: Writes,
        dtd: Option<String>,
    ) -> Result<Vec<Table>> {
        const REQUESTS: &str = "minview_origin_requests_total";
        if dtd.is_some() {
            rig.origin.set_dtd(&rig.name, dtd.clone()).await?;
        }
        let direct = rig.direct(false).await?;
        let proxy = rig.proxied(false, &[]).await?;
        let plain = rig.plainly_proxied(dtd.as_deref()).await?;
        let mut stated = [Tally::default(); KINDS.len()];
        let mut held: Vec<Vec<QueryResult>> = Vec::new();
        for view in views {
            plain.client.query(&rig.name, view).await?;
            held.push(proxy.client.query(&rig.name, view).await?.results);
        }
        let filled = proxy.meter.bytes();
        let filling_requests = rig.metric(&proxy, REQUESTS).await?;
        let mut tallies = [Tally::default(); KINDS.len()];
        let mut changed_bytes = 0;
        let mut times = Vec::<Duration>::new();
        for _ in progress("updates", self.writes).wrap_iter(0..self.writes) {
            let (kind, version) = write(rig, &mut writes, &plain).await?;
            stated[kind].updates += 1;
            let tally = &mut tallies[kind];
            tally.updates += 1;
            for (view, held) in views.iter().zip(&mut held) {
                let request = QueryRequest {
                    min_version: Some(version),
                    ..view.clone()
                };
                let started = Instant::now();
                let (reply, status) = proxy.client.query_with_status(&rig.name, &request).await?;
                times.push(started.elapsed());
                let before = direct.meter.bytes();
                agree(view, &reply, &direct.client.query(&rig.name, view).await?)?;
                let (copied, copied_status) =
                    plain.client.query_with_status(&rig.name, view).await?;
                ensure!(
                    copied.results == reply.results,
                    crate::WrongAnswer(format!("{:?} after a notice", view.queries))
                );
                let is_affected = reply.results != *held;
                tally.count(is_affected, &status);
                stated[kind].count(is_affected, &copied_status);
                if is_affected {
                    changed_bytes += direct.meter.bytes() - before;
                }
                *held = reply.results;
            }
        }
        let bytes = proxy.meter.bytes() - filled;
        let figures = [
            ("bytes to fill the cache", Cell::Bytes(filled)),
            ("requests to fill it", Cell::Count(filling_requests as u64)),
            ("bytes to keep it fresh", Cell::Bytes(bytes)),
            (
                "requests to keep it fresh",
                Cell::Count((rig.metric(&proxy, REQUESTS).await? - filling_requests) as u64),
            ),
            (
                "bytes to refetch changed answers",
                Cell::Bytes(changed_bytes),
            ),
            (
                "bytes to refetch all answers",
                Cell::Bytes(direct.meter.bytes()),
            ),
            ("read p50", Cell::Time(percentile(&mut times, 0.5))),
            ("read p99", Cell::Time(percentile(&mut times, 0.99))),
        ];
        Ok(vec![
            upkeep("Upkeep", &tallies),
            upkeep("Upkeep from statements alone", &stated),
            Table::of_figures("Totals", figures),
        ])
    }
}

/// Makes one update at the origin, tells `plain` of it, and gives its kind and version.
async fn write(rig: &Rig, writes: &mut Writes, plain: &Route) -> Result<(usize, u64)> {
    // Views that were fetched within that time of a write would count as doubtful.
    tokio::time::sleep(2 * TIME_FOR_A_NOTICE).await;
    for refusals in 0.. {
        let op = writes
            .next_op()
            .context("the document is too bare for any update")?;
        let began = Instant::now();
        match rig
            .origin
            .update(&rig.name, &UpdateRequest::new([op.clone()]), None)
            .await
        {
            Err(problem) if problem.kind() == minview_protocol::ProblemKind::Impossible => {
                ensure!(refusals < 1000, problem)
            }
            outcome => {
                writes.apply(&op);
                let reply = outcome?;
                let mut notice = NoticeBody::default();
                notice.ops = Some(vec![op.clone()]);
                notice.matched = Some(reply.matched);
                notice.began_ms_ago =
                    Some((began.elapsed() + TIME_FOR_A_NOTICE).as_millis() as u64);
                plain.client.notify_with(&rig.name, &notice).await?;
                return Ok((kind_of(&op), reply.version));
            }
        }
    }
    anyhow::bail!("no update was accepted")
}

fn upkeep(title: &'static str, tallies: &[Tally]) -> Table {
    let headings = &[
        "update",
        "count",
        "unaffected views",
        "unaffected, no request",
        "changed views",
        "changed, no request",
    ];
    let add = |all: Tally, one: &Tally| Tally {
        updates: all.updates + one.updates,
        unaffected: all.unaffected + one.unaffected,
        spared: all.spared + one.spared,
        affected: all.affected + one.affected,
        patched: all.patched + one.patched,
    };
    let mut table = Table::new(title, headings);
    let all = tallies.iter().fold(Tally::default(), add);
    for (
        kind,
        &Tally {
            updates,
            unaffected,
            spared,
            affected,
            patched,
        },
    ) in KINDS.into_iter().zip(tallies).chain([("all", &all)])
    {
        let count = Cell::Count;
        let share = Cell::Share;
        table.add(
            kind,
            [
                count(updates),
                count(unaffected),
                share(spared, unaffected),
                count(affected),
                share(patched, affected),
            ],
        );
    }
    table
}
