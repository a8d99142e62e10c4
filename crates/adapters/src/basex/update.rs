//! Updates as XQuery Update.
//!
//! XQuery Update finds all its targets first and then makes all its changes, where each of our
//! operations sees the one before. The two agree when the operations are independent, and any other
//! list is refused.

use minview_link::Recorded;
use minview_link::Update;
use minview_link::feed::ChangeRecord;
use minview_protocol::{DocumentName, Problem, Result, blocking};
use minview_views::extract::Selection;
use minview_views::{Operation, Query};
use minview_xml::{Bookmarks, Document, Edit, Footprint, Name, PathSet, Placement, XML_NAMESPACE};
use minview_xpath::{Expr, Type};

use super::edits::change;
use super::extract::{Copies, Extracted, Extraction};
use super::location::Location;
use super::reply::garbled;
use super::server::{Basex, State};
use super::xquery::Printer;
use crate::journal::Prepared;

impl Basex {
    /// Fetches the targets' paths and surroundings, and checks the update on those as our own
    /// origin would.
    pub(super) async fn prepare_update(
        &self,
        name: &DocumentName,
        update: &Update,
    ) -> Result<Prepared> {
        let operations = update.operations()?;
        let printer = Printer {
            identifiers: self.identifiers(name),
        };
        let mut views = Vec::new();
        let mut changes = Vec::new();
        for (index, (target, edit)) in operations.iter().enumerate() {
            let unspeakable = || {
                Problem::impossible("BaseX has no namespace axis, and takes only XML's characters")
                    .in_operation(index)
            };
            let target = printer.query(target).ok_or_else(unspeakable)?;
            changes.push(format!(
                "(for $t in {target} return {})",
                change(edit).ok_or_else(unspeakable)?
            ));
            views.push((target, Type::Nodes));
        }
        let around = |((target, _), (_, edit)): (&(String, Type), &(Expr, Edit))| match edit {
            Edit::Insert(Placement::Last, _) => {
                format!("|{target}/node()[not(self::text())][last()]")
            }
            Edit::Rename(_) | Edit::SetAttribute(..) => {
                format!("|{target}/(@*|self::attribute()/../@*)")
            }
            _ => String::new(),
        };
        views.push((
            format!(
                "($d/*{})",
                views
                    .iter()
                    .zip(&operations)
                    .map(around)
                    .collect::<String>()
            ),
            Type::Nodes,
        ));
        let (
            State { mark, clock },
            Extracted {
                selections,
                excerpt,
            },
        ) = self
            .extract(name, Extraction::new(views, Copies::Shells))
            .await?;
        let update = update.clone();
        let record = blocking(move || {
            let paths = |selection| {
                if let Selection::Paths(paths) = selection {
                    Some(paths)
                } else {
                    None
                }
            };
            let targets: Vec<PathSet> = selections
                .into_iter()
                .filter_map(paths)
                .take(operations.len())
                .collect();
            let excerpt = excerpt.ok_or_else(|| garbled("the targets are missing"))?;
            let mut edits = operations.iter().map(|(_, edit)| edit).zip(&targets);
            let is_as_recorded = !edits.any(|(edit, targets)| {
                adds_attribute_in_front(&excerpt, targets, edit)
                    || writes_xml_id(&excerpt, targets, edit)
            });
            let warn = |(index, ((_, edit), targets)): (usize, (&(_, _), _))| {
                Update::warning(index, &excerpt, &excerpt.resolve(targets)?, edit)
            };
            let warnings = operations
                .iter()
                .zip(&targets)
                .enumerate()
                .filter_map(warn)
                .collect();
            let footprints = aim(&operations, &targets, excerpt)?;
            Ok((
                ChangeRecord::new(
                    update.request,
                    targets.iter().map(PathSet::len).collect(),
                    &footprints,
                ),
                is_as_recorded,
                warnings,
            ))
        });
        let (record, is_as_recorded, warnings) = record.await?;
        let statement = Location::of(name)?.with_document(&changes.join(","));
        let statement = self.if_unchanged(name, mark.as_ref(), &statement)?;
        Ok(Prepared {
            mark,
            record: Some(record),
            warnings,
            is_as_recorded,
            statement,
            clock,
        })
    }
}

/// BaseX normalises the white space in an `xml:id`.
fn writes_xml_id(excerpt: &Document, targets: &PathSet, edit: &Edit) -> bool {
    let is_id = |name: &Name| name.qualified() == "xml:id";
    match edit {
        Edit::Rename(name) | Edit::SetAttribute(name, _) => is_id(name),
        Edit::Set(_) => excerpt
            .resolve_held(targets)
            .into_iter()
            .any(|target| is_id(excerpt.name(target))),
        _ => edit.content().is_some_and(|content| {
            content
                .tops()
                .any(|top| content.standalone_xml(top).contains("xml:id="))
        }),
    }
}

/// BaseX cannot put an `xml:` attribute back in its place, so none can be added after one.
fn adds_attribute_in_front(excerpt: &Document, targets: &PathSet, edit: &Edit) -> bool {
    let Edit::SetAttribute(new, _) = edit else {
        return false;
    };
    excerpt.resolve_held(targets).into_iter().any(|element| {
        let names: Vec<&Name> = excerpt
            .attributes(element)
            .map(|attribute| excerpt.name(attribute))
            .collect();
        names.last().is_some_and(|last| last.uri() == XML_NAMESPACE) && !names.contains(&new)
    })
}

/// The footprints that the operations would have one after another.
fn aim(
    operations: &[(Expr, Edit)],
    targets: &[PathSet],
    mut excerpt: Document,
) -> Result<Vec<Footprint>> {
    let mut bookmarks = Bookmarks::default();
    let marks: Vec<_> = targets.iter().map(|paths| bookmarks.mark(paths)).collect();
    let mut footprints = Vec::new();
    let mut earlier = Vec::<Operation>::new();
    for (index, (target, edit)) in operations.iter().enumerate() {
        let query = Query::from(target.clone());
        let depends_on = |(before, operation): &(usize, &Operation)| {
            !targets[*before].is_empty()
                && (operation.touched_read(&query).is_some()
                    || !targets[*before].overlap(&targets[index]).is_empty())
        };
        if let Some((before, _)) = earlier.iter().enumerate().find(depends_on) {
            let reason = format!(
                "it may depend on operation {before}, and BaseX cannot make such a list atomic; \
                 send them as separate updates"
            );
            return Err(Problem::impossible(reason).in_operation(index));
        }
        let nodes = excerpt
            .resolve(&bookmarks.paths(&marks[index]))
            .ok_or_else(|| garbled("a target is missing"))?;
        let footprint = excerpt
            .aim(&nodes, edit)
            .map_err(|error| Problem::impossible(error).in_operation(index))?;
        if index + 1 < operations.len() {
            bookmarks.follow(&footprint, edit);
            excerpt = excerpt.edited(&footprint, edit);
            earlier.push(Operation::new(
                target.clone(),
                edit.clone(),
                footprint.clone(),
            ));
        }
        footprints.push(footprint);
    }
    Ok(footprints)
}
