//! Which of the three outcomes each sort of update gets.

use minview_views::Upkeep::{Irrelevant, Patched, Refreshed};
use serde_json::{Value, json};

use crate::{Link, SHOP};

fn insert(target: &str, xml: &str) -> Value {
    json!({"op": "insert", "target": target, "xml": xml})
}

fn set(target: &str, value: &str) -> Value {
    json!({"op": "set", "target": target, "value": value})
}

fn delete(target: &str) -> Value {
    json!({"op": "delete", "target": target})
}

fn rename(target: &str, name: &str) -> Value {
    json!({"op": "rename", "target": target, "name": name})
}

#[test]
fn each_update_gets_the_cheapest_outcome() {
    let cases = [
        ("//good", insert("/shop/crew", "<hand/>"), Irrelevant),
        ("count(//good[kg])", delete("//hand"), Irrelevant),
        ("count(/shop/row/good)", set("//label", "x"), Irrelevant),
        (
            "/shop/row/good[@cost < 9][memo]",
            insert("/shop/row/good[@cost > 50]", "<memo/>"),
            Irrelevant,
        ),
        (
            "/shop/row/good[@sku = 'a']",
            insert("/shop/row", "<good sku='z'/>"),
            Irrelevant,
        ),
        (
            "/shop/row[. = 'kitcup']/@id",
            set("//good/@cost", "1"),
            Irrelevant,
        ),
        ("/shop/row/good", rename("//memo", "note"), Patched),
        ("/shop/row/good", insert("/shop/row", "<good/>"), Patched),
        ("/shop/row/good", delete("/shop/row[tag]"), Patched),
        ("/shop/row/good", rename("/shop/row[tag]", "shelf"), Patched),
        ("/shop/row/good[memo]", delete("//memo"), Patched),
        (
            "/shop/row/good[@cost < 9]",
            set("/shop/row/good[memo]/@cost", "70"),
            Patched,
        ),
        (
            "/shop/row[tag]/good",
            insert("/shop/row[1]", "<good/>"),
            Patched,
        ),
        (
            "/shop/row[@id = '2']/box",
            insert("/shop/row[@id = '2']", "<box/>"),
            Patched,
        ),
        (
            "//good/@new",
            json!({"op": "set-attribute", "target": "//good", "name": "new", "value": "1"}),
            Patched,
        ),
        ("/shop/row/good[not(memo)]", delete("//memo"), Refreshed),
        (
            "/shop/row[.//flag]/good",
            insert("//label", "<flag/>"),
            Refreshed,
        ),
        ("/shop/row/good", rename("/shop/sale", "row"), Refreshed),
        ("/shop/row/good[2]", delete("//good[@sku = 'a']"), Refreshed),
        ("//memo/text()", delete("//br"), Refreshed),
    ];
    for (query, operation, expected) in cases {
        assert_eq!(
            Link::new(SHOP).upkeep(query, operation.clone()),
            expected,
            "{query} after {operation}"
        );
    }
}

#[test]
fn a_refresh_fetches_only_the_difference() {
    let goods: String = (0..500)
        .map(|n| format!("<g n='{n}'><p>{}</p><d>{n:0100}</d></g>", n % 2))
        .collect();
    let mut link = Link::new(&format!("<r>{goods}</r>"));
    link.ask(&["/r/g[p = 1]/d"]);
    let operation = link.write(&set("/r/g[@n = 250]/p", "1"), true).unwrap();
    link.cache.update(&operation);
    link.replies.clear();
    link.ask(&["/r/g[p = 1]/d"]);
    assert!((107..150).contains(&link.replies.concat().len()));
}
