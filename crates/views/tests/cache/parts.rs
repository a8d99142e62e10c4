//! Answers that are put together: positions after a held prefix, alternatives, and ranges.

use minview_testkit::{Rng, for_seeds, pick};
use minview_views::Source;

use crate::Link;

const ROWS: &str = "<r><s><i g='1' t='1'><v>5</v></i><i g='2' t='3'><v>1</v><v>9</v></i><i g='1' t='6'><v>7</v></i></s>\
    <s><i g='3' t='x'/><i g='1' t='8'><v>2</v></i><i g='2' t='12'><v>8</v></i></s></r>";

fn is_derived(held: &[&str], query: &str) -> bool {
    let mut link = Link::new(ROWS);
    held.iter().for_each(|view| drop(link.ask(&[view])));
    matches!(link.ask(&[query])[0], Source::Views { .. })
}

#[test]
fn positions_are_counted_after_a_held_prefix() {
    let held = ["/r/s/i[@g = '1']", "/r/s/i[@g = '2']"];
    for query in [
        "/r/s/i[@g = '1'][v > 3][1]",
        "/r/s/i[@g = '2'][last()]/v",
        "/r/s/i[@g = '1'][position() > 1][@t > 2][1]",
        "count(/r/s/i[@g = '1' or @g = '2'][2])",
        "(/r/s/i[@g = '1'])[3]",
    ] {
        assert!(is_derived(&held, query), "{query}");
    }
    assert!(!is_derived(&held, "/r/s/i[1][@g = '1']"));
}

#[test]
fn a_long_list_of_held_keys_needs_no_request() {
    let keys: Vec<String> = (0..40).map(|key| format!("@t = '{key}'")).collect();
    let held: Vec<String> = keys.iter().map(|key| format!("//i[{key}]")).collect();
    let held: Vec<&str> = held.iter().map(String::as_str).collect();
    let query = format!("//i[{}]/v", keys.join(" or "));
    assert!(is_derived(&held, &query));
    assert!(!is_derived(&held[1..], &query));
}

#[test]
fn neighbouring_ranges_cover_one_that_spans_them_unless_they_leave_a_gap() {
    let held = [
        "//i[@t >= 0 and @t < 5]",
        "//i[@t >= 5 and @t <= 7]",
        "//i[@t > 7]",
    ];
    assert!(is_derived(&held, "//i[@t > 2 and @t < 20]/v"));
    assert!(is_derived(&held, "//i[@t > 2][@g = '1'][1]"));
    assert!(is_derived(&["//i[v < 4]", "//i[4 <= v]"], "//i[v > 1]"));
    assert!(!is_derived(&held, "//i[@t > -1]"));
    assert!(!is_derived(&held, "//i[@t != 3]"));
    assert!(!is_derived(&["//i[@t < 5]", "//i[@t > 5]"], "//i[@t > 2]"));
}

#[test]
fn a_computed_value_is_compared_as_a_stored_one_is() {
    assert!(is_derived(
        &["//i[substring(@t, 1, 1) > 2]"],
        "//i[substring(@t, 1, 1) >= 6]"
    ));
    assert!(!is_derived(
        &["//i[substring(@t, 1, 1) > 2]"],
        "//i[substring(@t, 1, 2) >= 6]"
    ));
    assert!(is_derived(&["//i/v"], "count(//i[contains(v, '5')])"));
    assert!(!is_derived(&["//i/v"], "count(//i[contains(v, '')])"));
}

fn document(rng: &mut Rng, depth: usize) -> String {
    let mut xml = String::new();
    for _ in 0..rng.usize(..5) {
        let value = |rng: &mut Rng| pick(rng, &["0", "1", "2", "3", "4", "2.5", "-1", "x"]);
        let attribute = if rng.u8(..5) > 0 {
            format!(" t='{}'", value(rng))
        } else {
            String::new()
        };
        let values: String = (0..rng.usize(..3))
            .map(|_| format!("<v>{}</v>", value(rng)))
            .collect();
        let inner = if depth > 0 && rng.bool() {
            document(rng, depth - 1)
        } else {
            String::new()
        };
        xml += &format!("<i{attribute}>{values}{inner}</i>");
    }
    xml
}

fn condition(rng: &mut Rng, subject: &str) -> String {
    let comparison = pick(rng, &["<", "<=", ">", ">=", ">=", "<", "=", "!="]);
    let constant = pick(rng, &["0", "1", "2", "3", "'2'", "-1", "2.5"]);
    match rng.u8(..12) {
        0 => format!("{constant} {comparison} {subject}"),
        1 => format!(
            "{subject} {comparison} {constant} or {}",
            condition(rng, subject)
        ),
        2 => format!("not({subject} {comparison} {constant})"),
        3 => format!("contains({subject}, {})", pick(rng, &["''", "'2'"])),
        _ => format!("{subject} {comparison} {constant}"),
    }
}

#[test]
fn answers_that_are_put_together_are_the_origins() {
    let (mut unions, mut ranked) = (0, 0);
    for_seeds(1500, |seed, mut rng| {
        let mut link = Link::new(&format!("<r>{}</r>", document(&mut rng, 2)));
        let path = pick(&mut rng, &["/r/i", "//i", "/r/i/i", "/r/i[1]/i"]);
        let subject = pick(&mut rng, &["@t", "v", "string(v)", "count(v)", "@t * 2"]);
        for _ in 0..12 {
            let mut query = path.to_owned();
            for _ in 0..rng.usize(1..4) {
                let predicate = match rng.u8(..6) {
                    0 => pick(&mut rng, &["1", "2", "last()", "position() > 1"]).into(),
                    _ => condition(&mut rng, subject),
                };
                query += &format!("[{predicate}]");
            }
            query += pick(&mut rng, &["", "", "", "/v", "/v[1]", "/.."]);
            if let Source::Views { expression, .. } = &link.ask(&[query])[0] {
                unions += usize::from(expression.contains('|'));
                ranked += usize::from(expression.contains("among siblings"));
            }
            if seed % 2 == 1 {
                link.cache.index();
            }
        }
    });
    assert!(
        unions > 150 && ranked > 300,
        "{unions} unions, {ranked} rankings"
    );
}
