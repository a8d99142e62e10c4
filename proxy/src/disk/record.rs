//! What a document's file holds, and reading it back into a cache.

use std::collections::VecDeque;
use std::sync::Arc;

use minview_link::feed::{Attachment, Event, EventKind};
use minview_protocol::{Problem, Result, Stamp};
use minview_views::{Cache, Learned};
use minview_xml::{Decoder, Encoder};

const SNAPSHOT: u64 = 0;
const LEARNED: u64 = 1;
const EVENT: u64 = 2;
const ORIGIN: u64 = 3;
/// Views that came later than this many events are not read back.
const MAX_LATE: usize = 4096;

/// A document's views at one state.
pub(crate) struct Snapshot {
    pub(crate) stamp: Stamp,
    pub(crate) dtd: Option<Attachment>,
    pub(crate) cache: Cache,
}

/// What has happened to them.
pub(crate) enum Change {
    /// The record of some new views. The views themselves would keep a whole excerpt alive, which
    /// the cache has replaced by the time that they are saved.
    Learned(Vec<u8>),
    /// An update or its outline.
    Event(Arc<Event>),
}

/// What a file comes to.
pub(crate) struct Saved {
    pub(crate) snapshot: Snapshot,
    /// For [`GivesFeed::restore`](minview_adapters::GivesFeed::restore).
    pub(crate) origin: String,
    /// With the state before each.
    recent: VecDeque<(Stamp, Event)>,
}

impl Snapshot {
    pub(crate) fn encode(&self, origin: &str) -> Vec<u8> {
        let mut out = start(SNAPSHOT, self.stamp);
        out.string(origin);
        out.string(&serde_json::to_string(&self.dtd).unwrap_or_default());
        self.cache.save(&mut out);
        out.into_bytes()
    }
}

impl Change {
    /// Views at `stamp`. With `is_late`, that was no longer the latest state.
    pub(crate) fn learned(learned: &Learned, stamp: Stamp, is_late: bool) -> Self {
        let mut out = start(LEARNED, stamp);
        learned.save(is_late, &mut out);
        Self::Learned(out.into_bytes())
    }

    /// The bytes that only it holds. An event is in the feed too.
    pub(crate) fn memory_size(&self) -> usize {
        match self {
            Self::Learned(record) => record.len(),
            Self::Event(_) => 0,
        }
    }

    pub(crate) fn encode(self) -> Vec<u8> {
        match self {
            Self::Learned(record) => record,
            Self::Event(event) => {
                let mut out = start(EVENT, event.stamp);
                out.string(&serde_json::to_string(&event.kind).unwrap_or_default());
                out.into_bytes()
            }
        }
    }
}

impl Saved {
    /// The record that gives [`Self::origin`] a later value.
    pub(crate) fn encode_origin(stamp: Stamp, origin: &str) -> Vec<u8> {
        let mut out = start(ORIGIN, stamp);
        out.string(origin);
        out.into_bytes()
    }

    /// It says too whether all records were of use.
    pub(crate) fn replay(records: &[&[u8]]) -> Result<(Self, bool)> {
        let (first, later) = records
            .split_first()
            .ok_or_else(|| Problem::internal("it is empty"))?;
        let mut input = Decoder::new(first);
        input.number()?;
        let stamp = input.string()?.parse()?;
        let origin = input.string()?.into();
        let dtd = serde_json::from_str(input.string()?).map_err(Problem::internal)?;
        let mut cache = Cache::default();
        cache.learn(cache.read_learned(&mut input)?, []);
        let mut saved = Self {
            snapshot: Snapshot { stamp, dtd, cache },
            origin,
            recent: VecDeque::new(),
        };
        let mut is_whole = true;
        for record in later {
            is_whole &= saved.take(&mut Decoder::new(record)).is_ok();
        }
        Ok((saved, is_whole))
    }

    /// A record that fails changes nothing. Later events then do not follow, and fail too.
    fn take(&mut self, input: &mut Decoder<'_>) -> Result<()> {
        let Snapshot {
            stamp: head,
            dtd,
            cache,
        } = &mut self.snapshot;
        let kind = input.number()?;
        let stamp: Stamp = input.string()?.parse()?;
        let out_of_place = || Problem::internal("a record is out of place");
        match kind {
            LEARNED if stamp == *head => cache.learn(cache.read_learned(input)?, []),
            LEARNED => {
                let first = self
                    .recent
                    .iter()
                    .position(|(before, _)| *before == stamp)
                    .ok_or_else(out_of_place)?;
                let since = self
                    .recent
                    .range(first..)
                    .flat_map(|(_, event)| &event.operations);
                cache.learn(Cache::default().read_learned(input)?, since);
            }
            EVENT => {
                let event = Event::new(
                    stamp,
                    serde_json::from_str(input.string()?).map_err(Problem::internal)?,
                )?;
                if !minview_server::follows(*head, &event) || event.is_opaque() {
                    return Err(out_of_place());
                }
                if let (
                    Some(dtd),
                    EventKind::Change {
                        root: Some(root), ..
                    },
                ) = (dtd, &event.kind)
                {
                    dtd.root.clone_from(root);
                }
                cache.update_all(&Vec::from_iter(&event.operations), &|_| {
                    minview_views::Timing::Unknown
                });
                self.recent
                    .push_back((std::mem::replace(head, stamp), event));
                self.recent
                    .drain(..self.recent.len().saturating_sub(MAX_LATE));
            }
            ORIGIN if stamp == *head => self.origin = input.string()?.into(),
            _ => return Err(out_of_place()),
        }
        Ok(())
    }
}

fn start(kind: u64, stamp: Stamp) -> Encoder {
    let mut out = Encoder::default();
    out.number(kind);
    out.string(&stamp.to_string());
    out
}
