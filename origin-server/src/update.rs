//! Working out an update on a snapshot. Nothing is changed until the result is committed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use minview_protocol::feed::ChangeRecord;
use minview_protocol::{Limits, Problem, ProblemKind, Result, Update};
use minview_schema::{Identifiers, Revalidation};
use minview_xml::{Document, Edit, NodeId, Placement};
use minview_xpath::{Evaluation, Stopped};

use crate::state::{State, invalid};

pub(crate) struct Prepared {
    pub(crate) document: Arc<Document>,
    pub(crate) record: ChangeRecord,
    /// How the counts of identifiers change.
    pub(crate) identifiers: Identifiers,
}

/// Without the document's `identifiers`, the result is not checked against its DTD.
pub(crate) fn prepare(
    state: &State,
    identifiers: Option<&Identifiers>,
    update: Update,
    limits: &Limits,
    stop: &AtomicBool,
) -> Result<Prepared> {
    update.conditions.check(Some(state.stamp))?;
    update.check_version(state.stamp)?;
    let mut revalidation = state
        .dtd
        .as_ref()
        .zip(identifiers)
        .map(|(attached, known)| (Revalidation::new(&attached.dtd), known));
    let mut document = state.document.clone();
    let mut matched = Vec::new();
    let mut footprints = Vec::new();
    for (index, (target, edit)) in update.operations.iter().enumerate() {
        let mut run = || {
            if stop.load(Ordering::Relaxed) {
                return Err(Stopped::Early.into());
            }
            let targets = Evaluation {
                stop: Some(stop),
                ..Evaluation::on(&document)
            }
            .value(target, NodeId::ROOT)?
            .into_nodes();
            check_growth(&document, &targets, edit, limits)?;
            let footprint = document.aim(&targets, edit).map_err(Problem::impossible)?;
            let after = document.edited(&footprint, edit);
            limits.check_document_size(after.text_size())?;
            revalidation
                .iter_mut()
                .for_each(|(check, _)| check.record(&document, &targets, &footprint, edit, &after));
            matched.push(targets.len());
            footprints.push(footprint);
            Ok(after)
        };
        document = run()
            .map_err(|problem: Problem| problem.in_operation(index))?
            .into();
    }
    let identifiers = revalidation
        .map(|(check, known)| check.finish(&document, known))
        .transpose()
        .map_err(invalid)?;
    Ok(Prepared {
        document,
        record: ChangeRecord::new(update.request, matched, &footprints),
        identifiers: identifiers.unwrap_or_default(),
    })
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
