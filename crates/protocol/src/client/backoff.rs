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
    /// Waits before the next try. A call of `hurry` shortens that, but never to nothing.
    #[doc(hidden)]
    pub async fn wait(&mut self, hurry: &tokio::sync::Notify) {
        let hurried = hurry.notified();
        let delay = self.next_delay();
        tokio::time::sleep(delay / 16).await;
        let _ = tokio::time::timeout(delay, hurried).await;
    }

    /// How long to wait before the next try.
    pub fn next_delay(&mut self) -> Duration {
        self.0 = (2 * self.0).min(Duration::from_secs(2));
        self.0.mul_f64(0.5 + fastrand::f64() / 2.0)
    }
}
