//! A diff as the body of an update.

use minview_xml::{Action, Change, Diff, Placement};

use minview_protocol::wire::{Op, Position, UpdateBody, UpdateRequest};

/// The update that makes the changes of `diff`. Its operations are those changes, last to
/// first.
pub fn update_of(diff: &Diff<'_>) -> UpdateBody {
    let ops = diff.changes.iter().rev().map(|change| op(diff, change));
    let inherits = diff.old.may_have_namespaces()
        && diff.changes.iter().any(|change| has_names(&change.action));
    UpdateBody::new(UpdateRequest::new(ops), inherits)
}

fn has_names(action: &Action) -> bool {
    !matches!(action, Action::Delete | Action::Set(_))
}

fn op(diff: &Diff<'_>, change: &Change) -> Op {
    let target = change.target.clone();
    let xml = || diff.new.xml_in_place(change.new_nodes());
    let value = |node| diff.new.string_value(node).into_owned();
    match change.action {
        Action::Insert(placement, _) => {
            let position = if placement == Placement::First {
                Position::First
            } else {
                Position::After
            };
            // A byte order mark in front of content would be dropped.
            Op::Insert {
                target,
                xml: escape_leading_mark(xml()),
                position: Some(position),
            }
        }
        Action::Delete => Op::Delete { target },
        Action::Replace(_) | Action::Rewrite(_) => Op::Replace { target, xml: xml() },
        Action::Set(node) => Op::Set {
            target,
            value: value(node),
        },
        Action::AddAttribute(node) => Op::SetAttribute {
            target,
            name: diff.new.name(node).qualified().into(),
            value: value(node),
        },
    }
}

fn escape_leading_mark(xml: String) -> String {
    xml.strip_prefix('\u{FEFF}')
        .map(|rest| format!("&#xFEFF;{rest}"))
        .unwrap_or(xml)
}

#[cfg(test)]
mod tests {
    use minview_testkit::{for_seeds, pick, revised, rich_document};
    use minview_xml::{Document, NodeId};
    use minview_xpath::evaluate;

    use super::*;
    use crate::Update;

    #[test]
    fn the_diff_of_any_two_documents_turns_the_one_into_the_other() {
        for_seeds(4000, |_, mut rng| {
            let old = Document::parse(rich_document(&mut rng, 3)).unwrap();
            let new = match rng.usize(..4) {
                3 => Document::parse(rich_document(&mut rng, 3)).unwrap(),
                _ => revised(&mut rng, &old),
            };
            let diff = Diff::new(&old, &new, pick(&mut rng, &[1000, 1000, 3, 1]));
            let json = serde_json::to_string(&update_of(&diff)).unwrap();
            let update =
                Update::accepted(serde_json::from_str::<UpdateBody>(&json).unwrap()).unwrap();
            let mut document = old.clone();
            for (index, change) in diff.changes.iter().rev().enumerate() {
                let targets = evaluate(&update.targets[index], &document).into_nodes();
                assert_eq!(
                    document.paths(&targets),
                    old.paths(&change.nodes),
                    "{json} on {old:?}"
                );
                let (edit, _) = update.edit_at(index, &document, &targets).unwrap();
                document = document.edited(&document.aim(&targets, &edit).unwrap(), &edit);
            }
            assert_eq!(
                document.xml(NodeId::ROOT),
                new.xml(NodeId::ROOT),
                "{json} on {old:?}"
            );
            let names = |document: &Document| {
                let nodes = document.range(NodeId::ROOT, document.end(NodeId::ROOT));
                nodes
                    .map(|node| document.name(node).clone())
                    .collect::<Vec<_>>()
            };
            assert_eq!(names(&document), names(&new), "{json} on {old:?}");
        });
    }
}
