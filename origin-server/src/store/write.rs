//! One version of a document, as it goes into the tables.

use std::sync::Arc;

use minview_link::Fingerprint;
use minview_link::feed::{Attachment, EventKind};
use minview_protocol::wire::Updated;
use minview_protocol::{Problem, Result, Stamp};
use redb::{ReadableTable, WriteTransaction};
use serde::{Deserialize, Serialize};

use super::Failure;
use super::past::{Kept, write_kept};
use super::tables::{FORMAT, LOG, META, PARTS, RECEIPT_ORDER, RECEIPTS, SNAPSHOTS, SOURCES};
use crate::attached::subset_of;
use crate::state::State;

const MAX_RECEIPTS: u64 = 100_000;
const PART_SIZE: usize = 2 << 20;

pub(crate) struct Write {
    pub(crate) stamp: Stamp,
    body: Body,
    /// With its idempotency key.
    pub(crate) receipt: Option<(String, Receipt)>,
    /// What the history keeps of it.
    pub(crate) past: Vec<(Kept, Vec<u8>)>,
}

enum Body {
    /// An entry of the log, and whether it needs the later format.
    Entry(String, bool),
    /// It takes the place of all that the name had. A delete has none.
    Snapshot(Option<Snapshot>),
}

pub(super) struct Snapshot {
    parts: Vec<Vec<u8>>,
    dtd: Option<Arc<str>>,
    needs_later_format: bool,
}

/// What a repeat of an update gets.
#[derive(Serialize, Deserialize)]
pub(crate) struct Receipt {
    #[serde(flatten)]
    pub(crate) fingerprint: Fingerprint,
    pub(crate) reply: Updated,
}

impl Write {
    /// An entry of the log, which leads to `state`.
    pub(crate) fn entry(what: &EventKind, state: &State) -> Result<Self> {
        // The log has a DTD as it was sent.
        let sent = |dtd: &Attachment| {
            Some(Attachment {
                text: state.dtd.as_ref()?.text.clone(),
                ..dtd.clone()
            })
        };
        let what = match what {
            EventKind::Dtd { dtd } => &EventKind::Dtd {
                dtd: dtd.as_ref().and_then(sent),
            },
            other => other,
        };
        let inherits =
            matches!(what, EventKind::Change { record, .. } if !record.scopes.is_empty());
        let json = serde_json::to_string(what).map_err(Problem::internal)?;
        Ok(Self::new(
            state.stamp,
            Body::Entry(json, inherits || is_beyond_first_format(state)),
        ))
    }

    /// Without `state` it is a delete.
    pub(crate) fn snapshot(stamp: Stamp, state: Option<&State>) -> Result<Self> {
        Ok(Self::new(
            stamp,
            Body::Snapshot(state.map(Snapshot::of).transpose()?),
        ))
    }

    /// The bytes that it adds to the log, if it is an entry.
    pub(crate) fn entry_size(&self) -> Option<usize> {
        if let Body::Entry(json, _) = &self.body {
            Some(json.len())
        } else {
            None
        }
    }

    pub(super) fn make(&self, transaction: &WriteTransaction, name: &str) -> Result<(), Failure> {
        match &self.body {
            Body::Entry(json, needs_later_format) => {
                if *needs_later_format {
                    transaction.open_table(META)?.insert("format", FORMAT)?;
                }
                transaction
                    .open_table(LOG)?
                    .insert((name, self.stamp.version), (self.stamp.tag, json.as_str()))?;
            }
            Body::Snapshot(snapshot) => {
                write_snapshot(transaction, name, self.stamp, snapshot.as_ref())?
            }
        }
        self.receipt
            .iter()
            .try_for_each(|(key, receipt)| write_receipt(transaction, (name, key), receipt))?;
        self.past
            .iter()
            .try_for_each(|(kept, bytes)| write_kept(transaction, name, kept, bytes))
    }

    fn new(stamp: Stamp, body: Body) -> Self {
        Self {
            stamp,
            body,
            receipt: None,
            past: Vec::new(),
        }
    }
}

impl Snapshot {
    pub(super) fn of(state: &State) -> Result<Self> {
        Ok(Self {
            parts: compressed(state)?,
            dtd: state.dtd.as_ref().map(|attached| attached.text.clone()),
            needs_later_format: is_beyond_first_format(state),
        })
    }
}

/// The file is never whole in memory, as that would add half of the document's own size.
fn compressed(state: &State) -> Result<Vec<Vec<u8>>> {
    let mut parts = Vec::new();
    let mut part = Vec::new();
    state.document.write_file(|text| {
        for piece in text.as_bytes().chunks(PART_SIZE) {
            part.extend_from_slice(piece);
            if part.len() >= PART_SIZE {
                parts.push(zstd::bulk::compress(&part, 1));
                part.clear();
            }
        }
    });
    parts.push(zstd::bulk::compress(&part, 1));
    let shrunk = |mut part: Vec<u8>| {
        part.shrink_to_fit();
        part
    };
    parts
        .into_iter()
        .map(|part| part.map(shrunk).map_err(Problem::internal))
        .collect()
}

pub(super) fn write_snapshot(
    transaction: &WriteTransaction,
    name: &str,
    stamp: Stamp,
    new: Option<&Snapshot>,
) -> Result<(), Failure> {
    let mut snapshots = transaction.open_table(SNAPSHOTS)?;
    let mut parts = transaction.open_table(PARTS)?;
    // A name without a snapshot has no parts and no log.
    if snapshots.remove(name)?.is_some() {
        let mut log = transaction.open_table(LOG)?;
        log.retain_in((name, 0)..=(name, stamp.version), |_, _| false)?;
        parts.retain_in((name, 0)..=(name, u64::MAX), |_, _| false)?;
    }
    if new.is_none() {
        transaction.open_table(SOURCES)?.remove(name)?;
    }
    if let Some(new) = new {
        if new.needs_later_format {
            transaction.open_table(META)?.insert("format", FORMAT)?;
        }
        snapshots.insert(name, (stamp.version, stamp.tag, new.dtd.as_deref()))?;
        new.parts
            .iter()
            .zip(0..)
            .try_for_each(|(part, number)| parts.insert((name, number), &part[..]).map(drop))?;
    }
    Ok(())
}

/// Whether the first release might refuse the document when it opens the folder.
fn is_beyond_first_format(state: &State) -> bool {
    let has_looser_dtd =
        !subset_of(&state.document).is_empty() || state.document.may_have_namespaces();
    state.document.is_xml_1_1() || state.dtd.is_some() && has_looser_dtd
}

fn write_receipt(
    transaction: &WriteTransaction,
    key: (&str, &str),
    receipt: &Receipt,
) -> Result<(), Failure> {
    let mut receipts = transaction.open_table(RECEIPTS)?;
    let mut order = transaction.open_table(RECEIPT_ORDER)?;
    let number = order.last()?.map_or(0, |(last, _)| last.value() + 1);
    order.insert(number, key)?;
    receipts.insert(key, serde_json::to_string(receipt)?.as_str())?;
    if let Some(oldest) = number
        .checked_sub(MAX_RECEIPTS)
        .map(|oldest| order.remove(oldest))
        .transpose()?
        .flatten()
    {
        receipts.remove(oldest.value())?;
    }
    Ok(())
}
