//! One query on one document: what its answer was, and how it has changed of late.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use minview_protocol::Stamp;
use minview_xpath::Answer;
use tokio::time::Instant;

use super::events::Tick;
use super::splices::Outline;
use crate::memory::{Charge, Memory};
use crate::{Feed, render};

const MAX_STEPS: usize = 1024;

pub(super) struct Topic {
    outline: Outline,
    is_scalar: bool,
    /// The oldest tick that a subscriber can resume from.
    pub(super) since: Tick,
    steps: VecDeque<Step>,
    /// The last version that `outline` is known to hold for, if the answer may have changed since.
    pub(super) dirty_since: Option<u64>,
    _charge: Charge,
}

/// From one answer that was seen to the next. Those at the ticks between are not known.
struct Step {
    from: Tick,
    to: Tick,
    /// The splices without their brackets, or the value. It is empty if the answers are the same.
    change: Bytes,
    made: Instant,
}

impl Topic {
    pub(super) fn new(answer: &Answer, stamp: Stamp, tick: Tick, memory: &Arc<Memory>) -> Self {
        let outline = Outline::of(answer, stamp);
        Self {
            is_scalar: !matches!(answer, Answer::Nodes(_)),
            since: tick,
            steps: VecDeque::new(),
            dirty_since: None,
            _charge: memory.charge(size_of::<Self>() + outline.memory_size()),
            outline,
        }
    }

    /// Takes in the answer at `stamp`, which is the tick `to`. The one before held until `from`.
    pub(super) fn observe(
        &mut self,
        (answer, stamp): (&Answer, Stamp),
        (from, to): (Tick, Tick),
        feed: Option<&Feed>,
        memory: &Arc<Memory>,
    ) {
        let outline = Outline::of(answer, stamp);
        let mut change = Vec::new();
        match answer {
            _ if self.outline.has_same_text(&outline) => {}
            Answer::Nodes(nodes) => self
                .outline
                .write_splices(&outline, nodes, feed, &mut change),
            scalar => render::scalar(scalar, &mut change),
        }
        if !change.is_empty() || to > from + 1 {
            let change = memory.charged(change);
            let made = Instant::now();
            self.steps.push_back(Step {
                from,
                to,
                change,
                made,
            });
        }
        // Where memory is short, history gives way. The newest step is yet to be sent.
        let kept = if memory.is_over() {
            self.steps.len().div_ceil(2)
        } else {
            MAX_STEPS
        };
        self.outline = outline;
        self.dirty_since = None;
        self.drop_oldest(self.steps.len().saturating_sub(kept), memory);
    }

    /// Forgets the changes that only a subscriber who has been away for longer can have missed.
    pub(super) fn expire(&mut self, now: Instant, max_absence: Duration, memory: &Arc<Memory>) {
        let is_old = |step: &Step| now - step.made > max_absence;
        let mut old = self.steps.range(..self.steps.partition_point(is_old));
        // A step without a change was never sent, so a subscriber may still be at its start.
        if let Some(last) = old.rposition(|step| !step.change.is_empty()) {
            self.drop_oldest(last + 1, memory);
        }
    }

    /// Drops so many steps, and counts what is left.
    fn drop_oldest(&mut self, count: usize, memory: &Arc<Memory>) {
        if let Some(dropped) = self.steps.drain(..count).next_back() {
            self.since = dropped.to;
        }
        if self.steps.len() <= self.steps.capacity() / 4 {
            self.steps.shrink_to_fit();
        }
        let steps = size_of::<Step>() * self.steps.capacity();
        self._charge = memory.charge(size_of::<Self>() + steps + self.outline.memory_size());
    }

    /// Whether it knows the answer at `tick`.
    pub(super) fn can_resume(&self, tick: Tick) -> bool {
        let skips_it = |step: &Step| step.from < tick && tick < step.to;
        tick >= self.since && !self.steps.iter().any(skips_it)
    }

    /// Adds the change since `tick` to the members of a delta's list, if there is one. `index` is
    /// that of its query.
    pub(super) fn write_change(&self, index: usize, tick: Tick, out: &mut Vec<u8>) {
        let first = self.steps.partition_point(|step| step.to <= tick);
        let changes = self.steps.range(first..).map(|step| &*step.change);
        let changes: Vec<&[u8]> = changes.filter(|change| !change.is_empty()).collect();
        let Some(last) = changes.last() else { return };
        let separator = if out.is_empty() { "" } else { "," };
        out.extend_from_slice(format!("{separator}{{\"query\":{index},").as_bytes());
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_are_kept_only_as_long_as_a_subscriber_may_be_away() {
        let memory = Memory::new(1 << 20);
        let stamp = Stamp::default();
        let mut topic = Topic::new(&Answer::Number(0.0), stamp, 0, &memory);
        let at_first = memory.used();
        for tick in 1..=100 {
            let answer = Answer::Number(tick as f64);
            topic.observe((&answer, stamp), (tick - 1, tick), None, &memory);
        }
        let hour = Duration::from_secs(3600);
        topic.expire(Instant::now(), hour, &memory);
        assert!(topic.can_resume(0));
        topic.expire(Instant::now() + 2 * hour, hour, &memory);
        assert!(!topic.can_resume(99) && topic.can_resume(100));
        assert_eq!(memory.used(), at_first);
    }
}
