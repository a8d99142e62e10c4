//! Work that would hold up the async threads.

use crate::{Problem, Result};

/// Runs `work` off the async threads.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Problem::internal("the work on this request failed"))?
}
