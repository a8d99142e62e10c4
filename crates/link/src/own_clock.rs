//! Moments that only this process can read, as no other's clock need agree with its own.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// What tells this process from others, and its first use of the clock.
static CLOCK: LazyLock<(u32, Instant)> = LazyLock::new(|| (fastrand::u32(..), Instant::now()));

/// A time on this process's clock. It is in microseconds, and at least 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

impl Moment {
    /// The default is earlier than any of these.
    pub fn now() -> Self {
        Self(CLOCK.1.elapsed().as_micros() as u64 + 1)
    }

    /// The time since.
    pub fn age(self) -> Duration {
        Duration::from_micros(Self::now().0.saturating_sub(self.0))
    }

    /// So much earlier.
    pub fn minus(self, time: Duration) -> Self {
        Self(
            self.0
                .saturating_sub(time.as_micros().try_into().unwrap_or(u64::MAX)),
        )
    }

    pub(crate) fn written(self) -> (u32, u64) {
        (CLOCK.0, self.0)
    }

    /// `None` if another process wrote it.
    pub fn read((process, time): (u32, u64)) -> Option<Self> {
        (process == CLOCK.0).then_some(Self(time))
    }
}
