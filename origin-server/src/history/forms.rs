//! Turning a version into the bytes that are kept of it, and back.
//!
//! A snapshot is a line of JSON with the identifiers that the DTD names, and then the file.

use minview_link::Recorded;
use minview_link::feed::{ChangeRecord, EventKind};
use minview_link::patch;
use minview_protocol::{DocumentName, Problem, Result, Stamp};
use minview_xml::{Document, ReadOptions};

use crate::state::State;
use crate::store::{Form, Kept, Store};

/// An edit takes about as long as reading this many bytes.
const WORK_OF_AN_EDIT: u64 = 8 << 10;
/// So that a small document does not get a snapshot for every few updates.
const LEAST_WORK: u64 = 128 << 10;
const LEVEL: i32 = 5;

/// `before` is the version before, if this one may build on it.
pub(super) fn smallest(
    store: &Store,
    name: &DocumentName,
    kept: Kept,
    before: Option<Kept>,
    state: &State,
    made_by: Option<&EventKind>,
) -> Result<(Kept, Vec<u8>)> {
    if let (Some(before), Some(EventKind::Change { record, .. })) = (before, made_by) {
        let json = serde_json::to_vec(record).map_err(Problem::internal)?;
        let places: usize = record.matched.iter().sum();
        let work =
            before.work + json.len() as u64 + WORK_OF_AN_EDIT * places.max(record.ops.len()) as u64;
        if work <= LEAST_WORK.max(state.document.text_size() as u64) {
            return Ok((
                Kept {
                    form: Form::Change,
                    whole: before.whole,
                    snapshot: before.snapshot,
                    work,
                    ..kept
                },
                compressed(&json)?,
            ));
        }
    }
    let identifiers = state
        .dtd
        .as_ref()
        .map(|attached| attached.dtd.id_attributes())
        .unwrap_or_default();
    let mut snapshot = serde_json::to_vec(&identifiers).map_err(Problem::internal)?;
    snapshot.push(b'\n');
    state
        .document
        .write_file(|part| snapshot.extend_from_slice(part.as_bytes()));
    if let Some(before) = before {
        let whole = bytes_of(store, name, before.whole)?;
        let patch =
            patch::make_at(LEVEL, &decompressed(&whole)?, &snapshot).map_err(Problem::internal)?;
        if patch.len() < whole.len() / 2 {
            return Ok((
                Kept {
                    form: Form::Patch,
                    whole: before.whole,
                    ..kept
                },
                patch,
            ));
        }
    }
    Ok((
        Kept {
            form: Form::Whole,
            ..kept
        },
        compressed(&snapshot)?,
    ))
}

pub(super) fn read(store: &Store, name: &DocumentName, kept: Kept) -> Result<State> {
    let mut snapshot = decompressed(&bytes_of(store, name, kept.whole)?)?;
    if kept.snapshot != kept.whole {
        snapshot = patch::apply(&snapshot, &bytes_of(store, name, kept.snapshot)?, u64::MAX)
            .map_err(Problem::internal)?;
    }
    let (identifiers, file) = snapshot.split_at(
        snapshot
            .iter()
            .position(|&byte| byte == b'\n')
            .map_or(0, |at| at + 1),
    );
    let mut document = Document::parse_with(
        file,
        ReadOptions {
            verbatim: true,
            ..ReadOptions::default()
        },
    )?;
    let changes = if kept.version > kept.snapshot {
        store.kept_bytes(name, kept.snapshot + 1, kept.version)?
    } else {
        Vec::new()
    };
    if changes.len() as u64 != kept.version - kept.snapshot {
        return Err(just_dropped());
    }
    for change in changes {
        let record: ChangeRecord =
            serde_json::from_slice(&decompressed(&change)?).map_err(Problem::internal)?;
        let (operations, footprints) = record.parse()?;
        for ((_, edit), footprint) in operations.iter().zip(&footprints) {
            document = document.edited(footprint, edit);
        }
    }
    let document = document
        .with_id_attributes(serde_json::from_slice(identifiers).map_err(Problem::internal)?);
    Ok(State {
        stamp: Stamp {
            version: kept.version,
            tag: kept.tag,
            ..store.start()
        },
        document: document.into(),
        dtd: None,
    })
}

fn bytes_of(store: &Store, name: &DocumentName, version: u64) -> Result<Vec<u8>> {
    store
        .kept_bytes(name, version, version)?
        .pop()
        .ok_or_else(just_dropped)
}

fn just_dropped() -> Problem {
    Problem::of_kind(
        minview_protocol::ProblemKind::Gone,
        "that version is no longer kept",
    )
}

fn compressed(bytes: &[u8]) -> Result<Vec<u8>> {
    zstd::bulk::compress(bytes, LEVEL).map_err(Problem::internal)
}

fn decompressed(bytes: &[u8]) -> Result<Vec<u8>> {
    zstd::stream::decode_all(bytes).map_err(Problem::internal)
}
