//! One subscribed query: what its answer was, and how it has changed of late.

use std::any::Any;
use std::collections::VecDeque;
use std::io::Write;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use minview_xpath::Answer;

use minview_protocol::Stamp;

use super::splices::Outline;
use crate::memory::{Charge, Memory};
use crate::{Feed, render};

const MAX_STEPS: usize = 1024;

pub(super) struct Topic {
    /// `None` before the first answer.
    outline: Option<Outline>,
    is_scalar: bool,
    /// The oldest version that a subscriber can resume from.
    pub(super) since: u64,
    steps: VecDeque<Step>,
    /// The version that `outline` holds for, if the answer may have changed since.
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
        let steps = VecDeque::new();
        let charge = memory.charge(0);
        Self {
            outline: None,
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
        self.outline.is_none()
    }

    /// Takes in the answer at `stamp`, and says whether it differs from the one before.
    pub(super) fn observe(
        &mut self,
        answer: &Answer,
        stamp: Stamp,
        feed: &Feed,
        memory: &Arc<Memory>,
    ) -> bool {
        let Some(from) = self.dirty_since.take() else {
            return false;
        };
        let outline = Outline::of(answer, stamp);
        let mut change = Vec::new();
        self.is_scalar = !matches!(answer, Answer::Nodes(_));
        match (&self.outline, answer) {
            (None, _) => self.since = stamp.version,
            (Some(old), _) if old.has_same_text(&outline) => {}
            (Some(old), Answer::Nodes(nodes)) => {
                old.write_splices(&outline, nodes, feed, &mut change)
            }
            (Some(_), scalar) => render::scalar(scalar, &mut change),
        }
        let has_changed = !change.is_empty();
        if self.outline.is_some() && (has_changed || stamp.version > from + 1) {
            self.steps.push_back(Step {
                from,
                to: stamp.version,
                change: memory.charged(change),
            });
        }
        self.keep_steps(MAX_STEPS);
        self.charge =
            memory.charge(1024 + size_of::<Step>() * self.steps.len() + outline.memory_size());
        self.outline = Some(outline);
        has_changed
    }

    /// Forgets all but the latest steps.
    pub(super) fn keep_steps(&mut self, count: usize) {
        let excess = self.steps.len().saturating_sub(count);
        self.since = self
            .steps
            .drain(..excess)
            .next_back()
            .map_or(self.since, |step| step.to);
    }

    pub(super) fn step_count(&self) -> usize {
        self.steps.len()
    }

    /// Whether it knows the answer at `version`.
    pub(super) fn can_resume(&self, version: u64) -> bool {
        version >= self.since
            && !self
                .steps
                .iter()
                .any(|step| step.from < version && version < step.to)
    }

    /// Writes the change since `version` as a member of a delta's list, if there is one.
    pub(super) fn write_change(&self, index: usize, version: u64, out: &mut Vec<u8>) {
        let recent = self
            .steps
            .range(self.steps.partition_point(|step| step.to <= version)..);
        let changes: Vec<&[u8]> = recent
            .map(|step| &*step.change)
            .filter(|change| !change.is_empty())
            .collect();
        let Some(last) = changes.last() else { return };
        let separator = if out.ends_with(b"[") { "" } else { "," };
        let _ = write!(out, "{separator}{{\"query\":{index},");
        let parts: [&[u8]; 3] = if self.is_scalar {
            [b"\"value\":", last, b"}"]
        } else {
            [b"\"splices\":[", &changes.join(&b','), b"]}"]
        };
        parts
            .into_iter()
            .for_each(|part| out.extend_from_slice(part));
    }
}
