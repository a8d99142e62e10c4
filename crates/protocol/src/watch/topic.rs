//! One subscribed query: what its answer was, and how it has changed of late.

use std::any::Any;
use std::collections::VecDeque;
use std::io::Write;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use minview_xpath::Answer;
use similar::{Algorithm, DiffOp};

use crate::server::{Charge, Memory, render};

const MAX_STEPS: usize = 1024;
/// Past this, the rest of a difference is sent as one coarse splice.
const DIFF_TIME: Duration = Duration::from_millis(50);

static HASHER: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);

pub(super) struct Topic {
    /// A keyed hash of each node's XML, or of the scalar. `None` before the first answer.
    items: Option<Vec<u64>>,
    is_scalar: bool,
    /// The oldest version that a subscriber can resume from.
    pub(super) since: u64,
    steps: VecDeque<Step>,
    /// The version that `items` is of, if the answer may have changed since.
    pub(super) dirty_since: Option<u64>,
    /// Held while it has subscribers.
    pub(super) pin: Option<Box<dyn Any + Send + Sync>>,
    pub(super) last_watched: Instant,
    charge: Charge,
}

/// From one answer that was seen to the next. Those at the versions between are not known.
struct Step {
    from: u64,
    to: u64,
    /// The splices without their brackets, or the value. It is empty if the answers are the same.
    change: Bytes,
}

impl Topic {
    pub(super) fn new(memory: &Arc<Memory>) -> Self {
        let (steps, charge) = (VecDeque::new(), memory.charge(0));
        Self {
            items: None,
            is_scalar: false,
            since: 0,
            steps,
            dirty_since: Some(0),
            pin: None,
            last_watched: Instant::now(),
            charge,
        }
    }

    pub(super) fn is_new(&self) -> bool {
        self.items.is_none()
    }

    /// Takes in the answer at `version`, and says whether it differs from the one before.
    pub(super) fn observe(&mut self, answer: &Answer, version: u64, memory: &Arc<Memory>) -> bool {
        let Some(from) = self.dirty_since.take() else { return false };
        let (items, mut change) = (hashes(answer), Vec::new());
        self.is_scalar = !matches!(answer, Answer::Nodes(_));
        match (self.items.as_ref(), answer) {
            (None, _) => self.since = version,
            (Some(old), _) if *old == items => {}
            (Some(old), Answer::Nodes(nodes)) => write_splices(old, &items, nodes, &mut change),
            (Some(_), scalar) => render::scalar(scalar, &mut change),
        }
        let has_changed = !change.is_empty();
        if self.items.is_some() && (has_changed || version > from + 1) {
            self.steps.push_back(Step { from, to: version, change: memory.charged(change) });
        }
        self.keep_steps(MAX_STEPS);
        self.items = Some(items);
        self.charge =
            memory.charge(1024 + size_of::<Step>() * self.steps.len() + self.items.as_deref().map_or(0, size_of_val));
        has_changed
    }

    /// Forgets all but the latest steps.
    pub(super) fn keep_steps(&mut self, count: usize) {
        let excess = self.steps.len().saturating_sub(count);
        self.since = self.steps.drain(..excess).next_back().map_or(self.since, |step| step.to);
    }

    pub(super) fn step_count(&self) -> usize {
        self.steps.len()
    }

    /// Whether it knows the answer at `version`.
    pub(super) fn can_resume(&self, version: u64) -> bool {
        version >= self.since && !self.steps.iter().any(|step| step.from < version && version < step.to)
    }

    /// Writes the change since `version` as a member of a delta's list, if there is one.
    pub(super) fn write_change(&self, index: usize, version: u64, out: &mut Vec<u8>) {
        let recent = self.steps.range(self.steps.partition_point(|step| step.to <= version)..);
        let changes: Vec<&[u8]> = recent.map(|step| &*step.change).filter(|change| !change.is_empty()).collect();
        let Some(last) = changes.last() else { return };
        let separator = if out.ends_with(b"[") { "" } else { "," };
        let _ = write!(out, "{separator}{{\"query\":{index},");
        let parts: [&[u8]; 3] =
            if self.is_scalar { [b"\"value\":", last, b"}"] } else { [b"\"splices\":[", &changes.join(&b','), b"]}"] };
        parts.into_iter().for_each(|part| out.extend_from_slice(part));
    }
}

fn hashes(answer: &Answer) -> Vec<u64> {
    let Answer::Nodes(nodes) = answer else { return vec![HASHER.hash_one(answer.to_strings())] };
    let mut xml = String::new();
    let hash = |index| {
        xml.clear();
        nodes.write_xml(index, |part| xml.push_str(part));
        HASHER.hash_one(&xml)
    };
    (0..nodes.len()).map(hash).collect()
}

fn write_splices(old: &[u64], new: &[u64], nodes: &minview_xpath::Nodes, out: &mut Vec<u8>) {
    let mut at = 0;
    for op in similar::capture_diff_slices_deadline(Algorithm::Myers, old, new, Some(Instant::now() + DIFF_TIME)) {
        let (remove, insert) = (op.old_range().len(), op.new_range().len());
        if !matches!(op, DiffOp::Equal { .. }) {
            let _ =
                write!(out, "{}{{\"at\":{at},\"remove\":{remove},\"insert\":", if out.is_empty() { "" } else { "," });
            let _ = render::node_list(nodes, at..at + insert, out);
            out.push(b'}');
        }
        at += insert;
    }
}
