//! A document as a file: the view of its root, and its prolog.
//!
//! The prolog is all that lies outside the nodes: the XML declaration, the DOCTYPE and the line ends.
//! No update changes those. So a prolog holds from one reset of the document to the next.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use minview_adapters::GivesFiles;
use minview_protocol::{Problem, Result, Stamp};
use minview_server::{Answers, Charge, File, QuerySet, Report};
use minview_xml::{Document, NodeId, Prolog};
use minview_xpath::{Answer, Expr, Nodes};
use parking_lot::Mutex;

use super::DocumentCache;

/// How often a reset may come between the prolog and the answers.
const TRIES: usize = 4;

#[derive(Default)]
pub(super) struct FileState {
    /// It rises before each reset is applied.
    resets: AtomicU64,
    /// It is locked while the prolog is fetched.
    known: tokio::sync::Mutex<Option<Arc<Known>>>,
    /// The file that clients are reading. They share it, also if the cache has no room for it.
    being_read: Mutex<Option<(Stamp, Weak<Document>)>>,
}

struct Known {
    prolog: Option<Arc<Prolog>>,
    /// The state that it was fetched at.
    stamp: Stamp,
    /// How many resets there had been before it was asked for.
    resets: u64,
    _charge: Charge,
}

impl DocumentCache {
    /// Call it before applying an event after which anything may have changed.
    pub(crate) fn note_reset(&self) {
        self.file_state.resets.fetch_add(1, Ordering::SeqCst);
    }

    /// The whole document, from the view of its root.
    pub(crate) async fn file(
        &self,
        outage: Option<Problem>,
    ) -> Result<(Stamp, File, Option<Report>)> {
        let head = self.views.feed.head();
        let being_read = self
            .file_state
            .being_read
            .lock()
            .clone()
            .filter(|(stamp, _)| *stamp == head);
        if let Some(document) = being_read.and_then(|(_, document)| document.upgrade()) {
            let report = self.answer(&QuerySet::default(), outage).await?.report;
            return Ok((head, File::Document(document), report));
        }
        let set = QuerySet {
            queries: vec![Expr::absolute(Vec::new()).into()],
            ..QuerySet::default()
        };
        let (mut found, prolog) = self.answer_with_prolog(&set, outage).await?;
        let file = match found.answers.pop() {
            Some(Answer::Nodes(Nodes::Stored(excerpt, root))) if root[..] == [NodeId::ROOT] => {
                let document = Arc::new(excerpt.with_prolog(prolog));
                *self.file_state.being_read.lock() = Some((found.stamp, Arc::downgrade(&document)));
                File::Document(document)
            }
            // A plain origin gives only a copy, and has no prolog.
            Some(Answer::Nodes(root)) => File::Nodes(root),
            _ => return Err(Problem::internal("the root is no node")),
        };
        Ok((found.stamp, file, found.report))
    }

    /// The same as [`Self::answer`], with the prolog of the answers' version.
    pub(crate) async fn answer_with_prolog(
        &self,
        set: &QuerySet,
        outage: Option<Problem>,
    ) -> Result<(Answers, Option<Arc<Prolog>>)> {
        let Some(origin) = &self.views.context.origin.files else {
            return Ok((self.answer(set, outage).await?, None));
        };
        for _ in 0..TRIES {
            let known = self.prolog(&**origin, &outage).await?;
            let answers = self.answer(set, outage.clone()).await?;
            let resets = self.file_state.resets.load(Ordering::SeqCst);
            if answers.stamp == known.stamp || resets == known.resets {
                return Ok((answers, known.prolog.clone()));
            }
        }
        Err(Problem::busy(
            "the document is replaced faster than it can be read",
        ))
    }

    /// When it returns, the cache is at the prolog's state or a later one.
    async fn prolog(
        &self,
        origin: &dyn GivesFiles,
        outage: &Option<Problem>,
    ) -> Result<Arc<Known>> {
        let context = &self.views.context;
        let feed = &self.views.feed;
        let mut kept = self.file_state.known.lock().await;
        let resets = self.file_state.resets.load(Ordering::SeqCst);
        if let Some(known) = kept.as_ref().filter(|known| known.resets == resets) {
            return Ok(known.clone());
        }
        outage.clone().map_or(Ok(()), Err)?;
        let before = feed.head();
        let (stamp, prolog) = origin.prolog(&self.views.name).await?;
        context
            .connection
            .reach(feed, before, stamp, &context.config.limits)
            .await?;
        let size = size_of::<Known>() + prolog.as_deref().map_or(0, Prolog::text_size);
        let known = Known {
            prolog,
            stamp,
            resets,
            _charge: context.budget.server.charge(size),
        };
        Ok(kept.insert(known.into()).clone())
    }
}
