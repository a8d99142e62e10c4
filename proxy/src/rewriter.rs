//! A document's DTD, as a rewriting of queries in front of the cache.
//!
//! A cached view is of the rewritten query as it stands. So it stays right when the DTD changes or
//! goes.

use std::sync::{Arc, Weak};

use ahash::AHashMap;
use minview_link::Recorded;
use minview_link::feed::Attachment;
use minview_schema::Dtd;
use parking_lot::Mutex;

use minview_link::feed::ChangeRecord;
use minview_schema::Schema;
use minview_views::{Operation, Query};

/// The memory for remembered rewritings.
const MAX_BYTES: u64 = 4 << 20;

pub(crate) struct Rewriter {
    pub(crate) schema: Arc<Schema>,
    known: moka::sync::Cache<Query, Query, ahash::RandomState>,
}

/// The rewriters in use, as the documents of a folder often have one DTD.
#[derive(Default)]
pub(crate) struct Rewriters(Mutex<AHashMap<Attachment, Weak<Rewriter>>>);

impl Rewriters {
    pub(crate) fn of(&self, attachment: &Attachment) -> Option<Arc<Rewriter>> {
        let mut known = self.0.lock();
        if let Some(rewriter) = known.get(attachment).and_then(Weak::upgrade) {
            return Some(rewriter);
        }
        let schema = Schema::new(
            Dtd::parse(&attachment.text).ok()?.into(),
            Some(&attachment.root),
        );
        let rewriter = Arc::new(Rewriter::new(schema.into()));
        known.retain(|_, rewriter| rewriter.strong_count() > 0);
        known.insert(attachment.clone(), Arc::downgrade(&rewriter));
        Some(rewriter)
    }
}

impl Rewriter {
    pub(crate) fn new(schema: Arc<Schema>) -> Self {
        let weigh = |query: &Query, rewritten: &Query| {
            (query.memory_size() + rewritten.memory_size())
                .try_into()
                .unwrap_or(u32::MAX)
        };
        Self {
            schema,
            known: moka::sync::Cache::builder()
                .max_capacity(MAX_BYTES)
                .weigher(weigh)
                .build_with_hasher(Default::default()),
        }
    }

    pub(crate) fn rewrite(&self, query: &Query) -> Query {
        self.known.get_with_by_ref(query, || {
            let rewritten = self.schema.rewrite(query.expr());
            Query::with_equivalents(rewritten.expr, rewritten.equivalents)
        })
    }

    /// The operations of a notice, with what the DTD tells of the first. The others may meet an
    /// invalid document.
    pub(crate) fn sharpen(&self, record: &ChangeRecord) -> Option<Vec<Operation>> {
        let (operations, _) = record
            .footprints
            .is_empty()
            .then(|| record.parse().ok())
            .flatten()?;
        let sharpen = |(index, (target, edit))| {
            match index {
                0 => Operation::stated(
                    self.schema.rewrite(&target).expr,
                    edit,
                    self.schema.names_inside(&target),
                ),
                _ => Operation::stated(target, edit, None),
            }
            .with_matched(record.matched.get(index).copied())
        };
        Some(operations.into_iter().enumerate().map(sharpen).collect())
    }
}
