//! Reading every document of the data folder, on all cores.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use minview_link::feed::EventKind;
use minview_protocol::{DocumentName, Stamp};
use redb::{ReadOnlyTable, ReadableDatabase, ReadableTable};
use zstd::stream::read::Decoder;
use zstd::zstd_safe::DCtx;

use super::open::{OpenError, guarded};
use super::tables::{HEADS, LOG, PARTS, SNAPSHOTS};
use super::{Failure, Store};
use crate::progress::Tally;

/// Replaying a log parses XPath by recursion, to a depth that the parser bounds.
const STACK_SIZE: usize = 8 << 20;

/// One document's data.
pub(crate) struct Stored {
    /// That of the snapshot.
    pub(crate) stamp: Stamp,
    pub(crate) xml: Vec<u8>,
    pub(crate) dtd: Option<Arc<str>>,
    /// The entries after the snapshot, each with its size.
    pub(crate) log: Vec<(Stamp, EventKind, usize)>,
}

/// A document's row among the snapshots.
struct Listed {
    name: DocumentName,
    stamp: Stamp,
    dtd: Option<Arc<str>>,
}

struct Tables {
    heads: ReadOnlyTable<&'static str, (u64, u32)>,
    parts: ReadOnlyTable<(&'static str, u64), &'static [u8]>,
    log: ReadOnlyTable<(&'static str, u64), (u32, &'static str)>,
}

impl Store {
    /// What `make` gives for each document, in no order.
    pub(crate) fn load<T: Send>(
        &self,
        tally: &Tally,
        make: impl Fn(Stored) -> minview_protocol::Result<T> + Sync,
    ) -> Result<Vec<(DocumentName, T)>, OpenError> {
        guarded(&self.file, || {
            let database = self.database.read();
            let transaction = database.as_ref().ok_or("it is not open")?.begin_read()?;
            let tables = Tables {
                heads: transaction.open_table(HEADS)?,
                parts: transaction.open_table(PARTS)?,
                log: transaction.open_table(LOG)?,
            };
            let mut all = Vec::new();
            for row in transaction.open_table(SNAPSHOTS)?.iter()? {
                let (name, snapshot) = row?;
                let (version, tag, dtd) = snapshot.value();
                // The documents of a folder often have one DTD.
                let last = all.last().and_then(|last: &Listed| last.dtd.clone());
                let same = last.filter(|last| Some(&**last) == dtd);
                all.push(Listed {
                    name: name.value().parse()?,
                    stamp: self.stamp((version, tag)),
                    dtd: same.or_else(|| dtd.map(Into::into)),
                });
            }
            tally.expect(all.len());

            let next = AtomicUsize::new(0);
            let work = || {
                let mut context = DCtx::create();
                let mut made = Vec::new();
                while let Some(listed) = all.get(next.fetch_add(1, Ordering::Relaxed)) {
                    let stored = self.read(&tables, listed, &mut context)?;
                    let named = |problem| format!("`{}`: {problem}", listed.name);
                    made.push((listed.name.clone(), make(stored).map_err(named)?));
                    tally.advance();
                }
                Ok(made)
            };
            on_all_cores(all.len(), || {
                work().inspect_err(|_| next.store(all.len(), Ordering::Relaxed))
            })
        })
    }

    fn read(
        &self,
        tables: &Tables,
        listed: &Listed,
        context: &mut DCtx<'static>,
    ) -> Result<Stored, Failure> {
        let name = listed.name.as_str();
        let rows = (name, 0)..=(name, u64::MAX);
        let mut xml = Vec::new();
        for part in tables.parts.range(rows.clone())? {
            Decoder::with_context(part?.1.value(), context).read_to_end(&mut xml)?;
        }
        let mut log = Vec::new();
        for entry in tables.log.range(rows)? {
            let (key, value) = entry?;
            let (tag, json) = value.value();
            let stamp = self.stamp((key.value().1, tag));
            log.push((stamp, serde_json::from_str(json)?, json.len()));
        }
        let head = tables.heads.get(name)?.map(|head| head.value().0);
        if head != Some(listed.stamp.version + log.len() as u64) {
            return Err(format!("the log of `{name}` has a gap").into());
        }
        Ok(Stored {
            stamp: listed.stamp,
            xml,
            dtd: listed.dtd.clone(),
            log,
        })
    }
}

/// Runs `work` once on each core, but at most `most` times, and joins what it gives.
fn on_all_cores<T: Send>(
    most: usize,
    work: impl Fn() -> Result<Vec<T>, Failure> + Sync,
) -> Result<Vec<T>, Failure> {
    thread::scope(|scope| {
        let spawn = |_| {
            let builder = thread::Builder::new().stack_size(STACK_SIZE);
            builder.spawn_scoped(scope, &work)
        };
        let threads: Vec<_> = (0..crate::cores().min(most)).map(spawn).collect();
        let mut all = Vec::new();
        for thread in threads {
            all.extend(thread?.join().map_err(|_| "a page makes no sense")??);
        }
        Ok(all)
    })
}
