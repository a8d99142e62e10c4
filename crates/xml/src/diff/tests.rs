//! What a diff finds. That its changes give the new document is tested where they become
//! operations.

use super::*;

fn summary(old: &str, new: &str, max_changes: usize) -> Vec<String> {
    let [old, new] = [old, new].map(|xml| Document::parse(xml).unwrap());
    let diff = Diff::new(&old, &new, max_changes);
    let line = |change: &Change| {
        format!(
            "{} {}",
            change.target,
            diff.new.xml_in_place(change.new_nodes())
        )
    };
    diff.changes.iter().map(line).collect()
}

#[test]
fn rows_are_paired_by_their_keys_and_compared_inside() {
    let old = "<r><i id='1'><v>1</v></i><i id='2'><v>2</v></i></r>";
    let new = "<r><i id='0'><v>0</v></i><i id='1' k='x'><v>1</v></i><i id='2'><v>3</v></i></r>";
    let expected = [
        r#"/r <i id="0"><v>0</v></i>"#,
        r#"/r/i[1] k="x""#,
        "/r/i[2]/v[1]/text()[1] 3",
    ];
    assert_eq!(summary(old, new, 100), expected);
    assert_eq!(summary(old, old, 100), [""; 0]);
}

#[test]
fn few_changes_stay_few_among_many_rows() {
    let rows = |keep: fn(&usize) -> bool| {
        (0..1000)
            .filter(keep)
            .map(|row| format!("\n<i>{row}</i>"))
            .collect::<String>()
    };
    let [old, new] = [rows(|row| *row != 900), rows(|row| !(20..25).contains(row))]
        .map(|rows| format!("<r>{rows}</r>"));
    let expected = [
        "/r/node()[position() >= 41 and position() <= 50] ",
        "/r/i[900] \n<i>900</i>",
    ];
    assert_eq!(summary(&old, &new, 100), expected);
}

#[test]
fn only_the_element_with_too_many_changes_is_rewritten() {
    let found = summary(
        "<r><a><b/><c/><d/></a><e/></r>",
        "<r><a><b>1</b><c>1</c><d>1</d></a><e/></r>",
        2,
    );
    assert_eq!(found, ["/r/a[1] <a><b>1</b><c>1</c><d>1</d></a>"]);
}

#[test]
fn a_very_deep_document_needs_no_deep_stack() {
    let deep = |text: &str| format!("{}{text}{}", "<a>".repeat(50_000), "</a>".repeat(50_000));
    assert_eq!(summary(&deep("1"), &deep("2"), 100).len(), 1);
}
