//! Random update operations on the random documents.

use minview_xml::{Content, Document, Edit, Name, Placement};
use serde_json::{Value, json};

use crate::documents::element;
use crate::{Dialect, NAMESPACES, Queries, Rng, pick};

/// One operation as the HTTP interface spells it. It may well be impossible.
pub fn random_operation(rng: &mut Rng, dialect: Dialect) -> Value {
    let is_rich = dialect == Dialect::Full;
    let mut target = Queries::new(rng, dialect.min(Dialect::Common)).elements();
    if rng.bool() {
        target = format!("({target})[{}]", rng.u8(1..4));
    }
    if dialect > Dialect::Downward && rng.u8(..4) == 0 {
        target += pick(rng, &["/@k", "/@*[1]", "/text()", "/node()[last()]"]);
    }
    let depth = rng.usize(..3);
    let xml = [
        pick(rng, &["", "", "", "1"]),
        &element(rng, depth, is_rich),
        pick(rng, &["", "", "", "2", "<b/>"]),
    ]
    .concat();
    let value = pick(rng, &["1", "2", "3", ""]);
    let name = |rng: &mut Rng, names: &[&'static str]| {
        pick(rng, &names[..names.len() - usize::from(!is_rich)])
    };
    match rng.u8(..8) {
        0..3 => {
            json!({"op": "insert", "target": target, "xml": xml, "position": pick(rng, &["first", "last", "before", "after"])})
        }
        3 => json!({"op": "delete", "target": target}),
        4 => json!({"op": "replace", "target": target, "xml": xml}),
        5 => {
            json!({"op": "rename", "target": target, "name": name(rng, &["a", "b", "c", "m", "p:a"])})
        }
        6 => json!({"op": "set", "target": target, "value": value}),
        _ => {
            json!({"op": "set-attribute", "target": target, "name": name(rng, &["k", "k", "m", "p:k"]), "value": value})
        }
    }
}

/// The target and the edit of such an operation.
///
/// # Panics
/// If it is none.
pub fn parse_operation(operation: &Value) -> (minview_xpath::Expr, Edit) {
    let field = |name: &str| operation[name].as_str().unwrap_or_default();
    let content = || Content::parse(field("xml"), &NAMESPACES).expect("well-formed content");
    let name = || Name::resolve(field("name"), |_| Some(NAMESPACES[0].1)).expect("a name");
    let edit = match (field("op"), field("position")) {
        ("insert", "first") => Edit::Insert(Placement::First, content()),
        ("insert", "before") => Edit::Insert(Placement::Before, content()),
        ("insert", "after") => Edit::Insert(Placement::After, content()),
        ("insert", _) => Edit::Insert(Placement::Last, content()),
        ("replace", _) => Edit::Replace(content()),
        ("rename", _) => Edit::Rename(name()),
        ("set", _) => Edit::Set(field("value").into()),
        ("set-attribute", _) => Edit::SetAttribute(name(), field("value").into()),
        _ => Edit::Delete,
    };
    (crate::parse_query(field("target")), edit)
}

/// `document` after a few random operations, as a file that is written again would give it.
///
/// # Panics
/// If an edit makes a document that cannot be read back.
pub fn revised(rng: &mut Rng, document: &Document) -> Document {
    let mut document = document.clone();
    for _ in 0..rng.usize(1..8) {
        let (target, edit) = parse_operation(&random_operation(rng, Dialect::Full));
        let targets = minview_xpath::evaluate(&target, &document).into_nodes();
        if let Ok(footprint) = document.aim(&targets[..targets.len().min(3)], &edit) {
            document = document.edited(&footprint, &edit);
        }
    }
    Document::parse(document.to_file()).expect("well-formed XML")
}
