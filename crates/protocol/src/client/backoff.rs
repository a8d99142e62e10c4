//! Waiting between tries.

use std::time::Duration;

/// Delays between tries. They double up to two seconds, and are drawn at random so that clients do
/// not keep step.
#[derive(Debug)]
pub struct Backoff(Duration);

impl Default for Backoff {
    fn default() -> Self {
        Self(Duration::from_millis(25))
    }
}

impl Backoff {
    /// How long to wait before the next try.
    pub fn next_delay(&mut self) -> Duration {
        self.0 = (2 * self.0).min(Duration::from_secs(2));
        self.0.mul_f64(0.5 + fastrand::f64() / 2.0)
    }
}
