//! The events that wait for one subscriber.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

pub(super) struct Outbox {
    frames: mpsc::UnboundedSender<Bytes>,
    backlog: Arc<AtomicUsize>,
    cut_off: CancellationToken,
}

pub(crate) struct Inbox {
    frames: mpsc::UnboundedReceiver<Bytes>,
    backlog: Arc<AtomicUsize>,
}

pub(super) fn pair(cut_off: CancellationToken) -> (Outbox, Inbox) {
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
    pub(super) fn send(&self, frame: &Bytes, max_backlog: usize) -> bool {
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

    pub(super) fn is_open(&self) -> bool {
        !self.frames.is_closed()
    }
}

impl Inbox {
    pub(crate) fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<Bytes>> {
        self.frames.poll_recv(context).map(|frame| {
            frame.inspect(|frame| _ = self.backlog.fetch_sub(frame.len(), Ordering::Relaxed))
        })
    }
}
