//! Listing documents, which also brings the journal up to date for all of them at once.

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt, stream};
use minview_protocol::wire::DocumentInfo;
use minview_protocol::{DocumentName, NamePattern, Result};
use tokio::time::Instant;

use super::database::{Mark, WritableDatabase};
use super::read::AT_ONCE;
use super::record::UNKNOWN;
use super::turn::Journal;
use crate::abilities::{Head, ListsDocuments, Members};

pub(super) struct Lister {
    pub(super) journal: Arc<Journal>,
    pub(super) database: Arc<dyn WritableDatabase>,
}

#[async_trait]
impl ListsDocuments for Lister {
    async fn list(&self, pattern: Option<&NamePattern>) -> Result<Vec<DocumentInfo>> {
        self.database.list(pattern).await
    }

    async fn members(&self, pattern: &NamePattern, _: bool) -> Result<Members> {
        let settle = async |(name, mark): (DocumentName, Option<Mark>)| {
            let head = match mark {
                Some(mark) => self.settle(&name, mark).await?,
                None => None,
            };
            Result::<_>::Ok((name, head))
        };
        let settled = stream::iter(self.database.marks(pattern).await?)
            .map(settle)
            .buffered(AT_ONCE);
        Ok(Members {
            documents: settled.try_collect().await?,
            ttl: Some(self.journal.ttl),
            // A document that another replica adds is seen only in the next listing.
            is_reusable: self.journal.is_in_memory,
        })
    }
}

impl Lister {
    /// The latest state of a document that has just been seen with `mark`. `None` if it must be
    /// checked alone.
    async fn settle(&self, name: &DocumentName, mark: Mark) -> Result<Option<Head>> {
        let journal = &self.journal;
        let asked = Instant::now();
        let mut turn = journal.turn(name).await?;
        let is_same = turn.last.mark.as_ref() == Some(&mark);
        let is_settled = if is_same && !turn.last.time_left(journal.ttl).is_zero() {
            true
        } else if is_same || turn.last.stamp.version == 0 {
            turn.advance(UNKNOWN, Some(mark)).await?
        } else {
            // A write through a proxy may have come after the listing, so the mark is read again.
            turn.reset().await? && turn.last.mark.is_some()
        };
        Ok(is_settled.then(|| journal.head_of(&turn.last, asked)))
    }
}
