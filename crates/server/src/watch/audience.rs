//! The subscribers of one channel, and the events that wait for each.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use ahash::AHashMap;
use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::source::Pins;
use super::tracker::Queries;

/// After an event this recent, a heartbeat would only delay the next event.
const JUST_SENT: Duration = Duration::from_secs(1);

/// Subscribers by their queries. Those with the same queries share each frame.
#[derive(Default)]
pub(super) struct Audience {
    groups: AHashMap<Queries, Members>,
}

struct Members {
    outboxes: Vec<Outbox>,
    sent_at: Option<Instant>,
    _pins: Pins,
}

impl Audience {
    pub(super) fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    pub(super) fn has(&self, queries: &Queries) -> bool {
        self.groups.contains_key(queries)
    }

    pub(super) fn queries(&self) -> impl Iterator<Item = &Queries> {
        self.groups.keys()
    }

    /// Those whose subscribers have not just been sent an event.
    pub(super) fn quiet(&self) -> impl Iterator<Item = &Queries> {
        let is_quiet =
            |members: &Members| members.sent_at.is_none_or(|at| at.elapsed() > JUST_SENT);
        self.groups
            .iter()
            .filter_map(move |(queries, members)| is_quiet(members).then_some(queries))
    }

    /// Adds a subscriber. `cut_off` is cancelled if it falls too far behind.
    pub(super) fn add(
        &mut self,
        queries: Queries,
        pins: Pins,
        cut_off: CancellationToken,
    ) -> Inbox {
        let (outbox, inbox) = pair(cut_off);
        let members = self.groups.entry(queries).or_insert(Members {
            outboxes: Vec::new(),
            sent_at: None,
            _pins: pins,
        });
        members.outboxes.push(outbox);
        inbox
    }

    pub(super) fn send(&mut self, queries: &Queries, frame: &Bytes, max_backlog: usize) {
        if let Some(members) = self.groups.get_mut(queries) {
            members
                .outboxes
                .retain(|outbox| outbox.send(frame, max_backlog));
            members.sent_at = Some(Instant::now());
        }
    }

    /// Ends the streams of those whom `is_affected` picks by their queries. They can resume.
    pub(super) fn dismiss(&mut self, is_affected: impl Fn(&Queries) -> bool) {
        self.groups.retain(|queries, _| !is_affected(queries));
    }

    /// Forgets those who have left.
    pub(super) fn sweep(&mut self) {
        self.groups.retain(|_, members| {
            members.outboxes.retain(Outbox::is_open);
            !members.outboxes.is_empty()
        });
    }
}

struct Outbox {
    frames: mpsc::UnboundedSender<Bytes>,
    backlog: Arc<AtomicUsize>,
    cut_off: CancellationToken,
}

pub(super) struct Inbox {
    frames: mpsc::UnboundedReceiver<Bytes>,
    backlog: Arc<AtomicUsize>,
}

fn pair(cut_off: CancellationToken) -> (Outbox, Inbox) {
    let (sender, receiver) = mpsc::unbounded_channel();
    let backlog = Arc::<AtomicUsize>::default();
    (
        Outbox {
            frames: sender,
            backlog: backlog.clone(),
            cut_off,
        },
        Inbox {
            frames: receiver,
            backlog,
        },
    )
}

impl Outbox {
    /// Queues a frame, and says whether the subscriber is still there. One that has kept up takes a
    /// frame of any size.
    fn send(&self, frame: &Bytes, max_backlog: usize) -> bool {
        let backlog = self.backlog.fetch_add(frame.len(), Ordering::Relaxed);
        if backlog > 0 && backlog + frame.len() > max_backlog {
            tracing::info!(
                backlog,
                limit = "max-subscriber-backlog",
                "a subscriber is cut off"
            );
            self.cut_off.cancel();
            return false;
        }
        self.frames.send(frame.clone()).is_ok()
    }

    fn is_open(&self) -> bool {
        !self.frames.is_closed()
    }
}

impl Inbox {
    pub(super) fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<Bytes>> {
        self.frames.poll_recv(context).map(|frame| {
            frame.inspect(|frame| _ = self.backlog.fetch_sub(frame.len(), Ordering::Relaxed))
        })
    }
}
