//! The times of a feed, which all follow from `--max-staleness`.

use std::time::Duration;

use tokio::time::Instant;

/// A busy machine pauses a process for a while, and that must not look like a dead link.
const LEAST_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub(super) struct Pace {
    /// Between heartbeats. It is a third of the bound, so one can be late without harm.
    pub(super) heartbeat: Duration,
    /// After a silence of two heartbeats, the rest of the bound is left to connect again.
    pub(super) patience: Duration,
}

impl Pace {
    pub(super) fn within(max_staleness: Duration) -> Self {
        let heartbeat =
            (max_staleness / 3).clamp(Duration::from_millis(20), Duration::from_secs(60));
        Self {
            heartbeat,
            patience: (2 * heartbeat).max(LEAST_PATIENCE),
        }
    }

    /// Whether a heartbeat that seems to have been `sent` then took suspiciously long. The link may
    /// be slow, or the estimate of the server's clock may have drifted.
    pub(super) fn is_late(self, sent: Option<Instant>, now: Instant) -> bool {
        sent.is_none_or(|sent| now - sent > self.heartbeat / 4)
    }

    /// On a link that is really slow every heartbeat is late, and comparing clocks does not help.
    pub(super) fn may_compare(self, last: Option<Instant>, now: Instant) -> bool {
        last.is_none_or(|last| now - last > 12 * self.heartbeat.max(LEAST_PATIENCE))
    }
}
