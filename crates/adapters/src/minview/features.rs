//! What the origin's release can do.
//!
//! Another release may take its place at any time, and the first one would ignore the conditions of
//! a write. So the answer is kept only while a shared feed is open, as that ends with its server.

use std::sync::Arc;

use minview_protocol::{Client, Result};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

#[derive(Clone, Default)]
pub(super) struct Features(Arc<Mutex<Option<Known>>>);

type Known = Arc<OnceCell<Vec<String>>>;

impl Features {
    /// Forgets what is known, and says whether the next answer may be kept.
    pub(super) fn remember(&self, may_keep: bool) {
        *self.0.lock() = may_keep.then(Known::default);
    }

    pub(super) async fn has(&self, client: &Client, wanted: &str) -> Result<bool> {
        let known = self.0.lock().clone().unwrap_or_default();
        let ask = async || client.full_status().await.map(|status| status.features);
        let features = known.get_or_try_init(ask).await?;
        Ok(features.iter().any(|feature| feature == wanted))
    }
}
