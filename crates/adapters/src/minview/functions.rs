//! Whether the origin's release has the functions beyond XPath 1.0.

use std::sync::Arc;
use std::time::Duration;

use minview_protocol::wire::FullStatus;
use minview_protocol::{Problem, Result};
use minview_views::family::Form;
use minview_views::{CachePlan, Lacks};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Minview;

/// An origin that lacks them is asked again after this long, as it may have been upgraded.
const RECHECK: Duration = Duration::from_secs(600);

/// What it was last found to lack, and when.
pub(super) type Known = Arc<Mutex<Option<(Option<Lacks>, Instant)>>>;

impl Minview {
    pub(super) fn known_lacks(&self) -> Option<Lacks> {
        self.functions.lock().and_then(|(lacks, _)| lacks)
    }

    /// Asks the origin, unless the last answer still counts.
    pub(super) async fn learn_lacks(&self) -> Result<()> {
        let known = *self.functions.lock();
        match known {
            Some((lacks, when)) if lacks.is_none() || when.elapsed() < RECHECK => Ok(()),
            _ => self.ask_for_lacks().await,
        }
    }

    async fn ask_for_lacks(&self) -> Result<()> {
        let lacks = if self.has_feature(FullStatus::TABLES).await? {
            None
        } else {
            // One with no shared feed may be a proxy in front of a plain origin.
            let has_paths = self.has_feature(FullStatus::SHARED_FEED).await?;
            let form = if has_paths { Form::Paths } else { Form::Copies };
            Some(Lacks { tables: true, form })
        };
        *self.functions.lock() = Some((lacks, Instant::now()));
        Ok(())
    }

    /// Refuses a plan that would send the origin a function which it lacks.
    pub(super) async fn check_functions(&self, plan: &CachePlan) -> Result<()> {
        if plan.wanted().all(|view| view.expr().is_core()) {
            return Ok(());
        }
        let was_known = self.known_lacks().is_some();
        self.ask_for_lacks().await?;
        match self.known_lacks() {
            None => Ok(()),
            Some(_) if was_known => Err(crate::abilities::lacks_functions()),
            // The next plan will know.
            Some(_) => Err(Problem::conflict(
                "an earlier release has replaced the origin",
            )),
        }
    }
}
