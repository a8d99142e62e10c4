//! Working out an update on a snapshot. Nothing is changed until the result is committed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use minview_link::Recorded;
use minview_link::feed::ChangeRecord;
use minview_link::{Limits, Update};
use minview_protocol::{Problem, ProblemKind, Result};
use minview_schema::{Identifiers, Revalidation};
use minview_xml::{Document, Edit, Footprint, NodeId, Placement};
use minview_xpath::{Evaluation, Stopped};

use crate::slot::Slot;
use crate::state::{State, invalid};

const MAX_WARNINGS: usize = 10;

pub(crate) struct Prepared {
    pub(crate) document: Arc<Document>,
    pub(crate) record: ChangeRecord,
    /// How the counts of identifiers change.
    pub(crate) identifiers: Identifiers,
    pub(crate) warnings: Vec<String>,
}

/// Without the document's `identifiers`, the result is not checked against its DTD.
pub(crate) fn prepare(
    slot: &Slot,
    state: &State,
    identifiers: Option<&Identifiers>,
    update: Update,
    limits: &Limits,
    stop: &AtomicBool,
) -> Result<Prepared> {
    update.conditions.check(Some(state.stamp))?;
    update.check_version(state.stamp)?;
    let dtd = state.dtd.as_ref().filter(|_| identifiers.is_some());
    let mut revalidation = dtd.map(|attached| Revalidation::new(&attached.dtd));
    let mut draft = Draft::new(Document::clone(&state.document), &update, limits);
    for (index, target) in update.targets.iter().enumerate() {
        let mut run = || {
            if stop.load(Ordering::Relaxed) {
                return Err(Stopped::Early.into());
            }
            let evaluation = Evaluation {
                stop: Some(stop),
                ..Evaluation::on(&draft.document)
            };
            let started = Instant::now();
            let targets = evaluation.value(target, NodeId::ROOT)?.into_nodes();
            if slot.is_index_due_for_update(&draft.document, started.elapsed()) {
                draft.document = draft.document.clone().indexed();
            }
            draft.edit(&targets, revalidation.as_mut())
        };
        run().map_err(|problem: Problem| problem.in_operation(index))?;
    }
    let warnings = std::mem::take(&mut draft.warnings);
    let (document, record) = draft.finish();
    let checked = revalidation
        .zip(identifiers)
        .map(|(check, known)| check.finish(&document, known));
    Ok(Prepared {
        identifiers: checked.transpose().map_err(invalid)?.unwrap_or_default(),
        document: document.into(),
        record,
        warnings,
    })
}

/// A document part of the way through an update.
pub(crate) struct Draft<'a> {
    pub(crate) document: Document,
    update: &'a Update,
    limits: &'a Limits,
    matched: Vec<usize>,
    footprints: Vec<Footprint>,
    warnings: Vec<String>,
    scopes: Vec<BTreeMap<String, String>>,
}

impl<'a> Draft<'a> {
    pub(crate) fn new(document: Document, update: &'a Update, limits: &'a Limits) -> Self {
        Self {
            document,
            update,
            limits,
            matched: Vec::new(),
            footprints: Vec::new(),
            warnings: Vec::new(),
            scopes: Vec::new(),
        }
    }

    /// Makes the next operation, on these nodes.
    pub(crate) fn edit(
        &mut self,
        targets: &[NodeId],
        revalidation: Option<&mut Revalidation<'_>>,
    ) -> Result<()> {
        let before = &self.document;
        let (edit, scope) = self.update.edit_at(self.matched.len(), before, targets)?;
        check_growth(before, targets, &edit, self.limits)?;
        let footprint = before.aim(targets, &edit).map_err(Problem::impossible)?;
        let after = before.edited(&footprint, &edit);
        self.limits.check_document_size(after.text_size())?;
        if let Some(revalidation) = revalidation {
            revalidation.record(before, targets, &footprint, &edit, &after);
        }
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings
                .extend(Update::warning(self.matched.len(), before, targets, &edit));
        }
        self.document = after;
        self.matched.push(targets.len());
        self.footprints.push(footprint);
        self.scopes.extend(scope);
        Ok(())
    }

    pub(crate) fn finish(self) -> (Document, ChangeRecord) {
        let record = ChangeRecord::new(self.update.for_feed(), self.matched, &self.footprints);
        (
            self.document,
            ChangeRecord {
                scopes: self.scopes,
                ..record
            },
        )
    }
}

/// Refuses content that is too much or would lie too deep, before any of it is copied.
fn check_growth(
    document: &Document,
    targets: &[NodeId],
    edit: &Edit,
    limits: &Limits,
) -> Result<()> {
    limits.check_document_size(targets.len().saturating_mul(edit.size()))?;
    let Some(depth) = edit
        .content()
        .map(|content| content.depth())
        .filter(|&depth| depth > 0)
    else {
        return Ok(());
    };
    let is_inside = matches!(edit, Edit::Insert(Placement::First | Placement::Last, _));
    let above = |&target: &NodeId| {
        (document.ancestors(target).count() + usize::from(is_inside)).saturating_sub(1)
    };
    if targets
        .iter()
        .any(|target| above(target) + depth > limits.max_depth)
    {
        return Err(Problem::of_kind(
            ProblemKind::TooLarge,
            format!("elements would nest more than {} deep", limits.max_depth),
        )
        .of_limit("max-depth"));
    }
    Ok(())
}
