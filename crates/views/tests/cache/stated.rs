//! Upkeep from a statement alone, and counts.

use minview_testkit::{
    Dialect, Queries, for_seeds, plain_document, random_operation, rich_document,
};
use minview_views::Upkeep::{Irrelevant, Patched, Refreshed};
use minview_views::{Timing, Upkeep};
use serde_json::{Value, json};

use crate::link::Link;

const SHOP: &str = "<s><r n='1'><sign/><g k='a' p='5'><m/></g><g k='b' p='60'/></r><r><g k='c'><g/></g></r><t/></s>";

fn op(op: &str, target: &str, rest: &str) -> Value {
    match op {
        "insert" | "replace" => json!({"op": op, "target": target, "xml": rest}),
        "set" => json!({"op": op, "target": target, "value": rest}),
        "rename" => json!({"op": op, "target": target, "name": rest}),
        _ => json!({"op": op, "target": target}),
    }
}

fn upkeep(query: &str, operation: &Value, timing: Timing) -> Upkeep {
    let mut link = Link::new(SHOP);
    link.ask(&[query]);
    let operation = link.write(operation, false).unwrap();
    let outcome = link.cache.update_in_time(&operation, &|_| timing).pop();
    link.ask(&[query]);
    outcome.map_or(Irrelevant, |(_, upkeep)| upkeep)
}

#[test]
fn a_statement_is_run_where_the_copies_tell_its_effect() {
    for (query, operation, expected) in [
        ("/s/r/g", op("insert", "/s/r/g[@k = 'a']", "<m/>"), Patched),
        ("/s/r", op("set", "/s/r/g[@p > 50]/@k", "z"), Patched),
        ("/s/r/g", op("delete", "/s/r/g[@p > 50]", ""), Patched),
        ("/s/r/g", op("delete", "/s/r", ""), Patched),
        ("/s/r[@n]/g", op("delete", "/s/r", ""), Patched),
        ("/s/r/g[m]", op("delete", "//m", ""), Patched),
        (
            "/s/r/g[not(m)]",
            op("delete", "/s/r/g[@p > 50]", ""),
            Patched,
        ),
        (
            "/s/r/g[@p < 9]",
            op("set", "/s/r/g[@p < 9]/@p", "70"),
            Patched,
        ),
        ("/s/r/g", op("rename", "//m", "n"), Patched),
        ("/s/r/g", op("replace", "/s/r/g[m]", "<x/>"), Patched),
        ("//g[@p]", op("delete", "//m", ""), Patched),
        (
            "//g[m]",
            op("insert", "//g[@k = 'none']", "<m/>"),
            Irrelevant,
        ),
        ("count(/s/r/g)", op("insert", "/s/r", "<g/><g/>"), Patched),
        (
            "count(//g[@p > 9])",
            op("insert", "/s/t", "<g p='1'><g p='10'/></g>"),
            Patched,
        ),
        ("count(/s/r/g)", op("delete", "/s/r/g[@p]", ""), Patched),
        ("boolean(//m)", op("insert", "/s/t", "<m/>"), Patched),
        (
            "/s/r/g[@k = 'b']",
            op("insert", "/s/r[sign]/g", "<m/>"),
            Refreshed,
        ),
        (
            "/s/r/g[m]",
            op("insert", "/s/r/g[@k = 'b']", "<m/>"),
            Refreshed,
        ),
        ("/s/r/g[not(m)]", op("delete", "//m", ""), Refreshed),
        ("/s/r/g[@p]", op("delete", "/s/r/g[2]", ""), Refreshed),
        (
            "count(//g)",
            op("delete", "/s/r/g[@k = 'c']", ""),
            Refreshed,
        ),
        ("sum(//@p)", op("insert", "/s/r", "<g p='1'/>"), Refreshed),
    ] {
        assert_eq!(
            upkeep(query, &operation, Timing::Before),
            expected,
            "{query} after {operation}"
        );
    }
}

#[test]
fn a_view_that_may_have_the_write_is_patched_only_if_twice_is_as_once() {
    for (operation, expected) in [
        (op("delete", "/s/r/g[@p > 50]", ""), Patched),
        (op("set", "/s/r/g/@k", "z"), Patched),
        (op("insert", "/s/r/g", "<m/>"), Refreshed),
        (op("delete", "/s/r/g/*[1]", ""), Refreshed),
    ] {
        assert_eq!(
            upkeep("/s/r/g", &operation, Timing::Either),
            expected,
            "{operation}"
        );
    }
}

#[test]
fn views_stay_right_under_random_notices() {
    let mut patched = 0;
    for_seeds(2500, |seed, mut rng| {
        let (xml, dialect) = match seed % 4 {
            0 => (rich_document(&mut rng, 3), Dialect::Full),
            1 => (plain_document(&mut rng, 3), Dialect::Common),
            _ => (plain_document(&mut rng, 4), Dialect::Downward),
        };
        let mut queries = Vec::new();
        for _ in 0..4 {
            let path = Queries::new(&mut rng, dialect.min(Dialect::Common)).elements();
            queries.extend([format!("count({path})"), format!("boolean({path})"), path]);
        }
        let mut link = Link::new(&xml);
        for _ in 0..6 {
            // One at a time, so that each is a view of its own.
            queries.iter().for_each(|query| drop(link.ask(&[query])));
            let has_footprint = rng.u8(..4) == 0;
            let Some(operation) = link.write(&random_operation(&mut rng, dialect), has_footprint)
            else {
                continue;
            };
            let is_between = !has_footprint && rng.u8(..3) == 0;
            if is_between {
                link.cache = Default::default();
                link.ask(&queries);
            }
            let timing = if is_between || rng.u8(..4) == 0 {
                Timing::Either
            } else {
                Timing::Before
            };
            let outcomes = link.cache.update_in_time(&operation, &|_| timing);
            patched += outcomes
                .iter()
                .filter(|(_, upkeep)| *upkeep == Patched && !has_footprint)
                .count();
            link.ask(&queries);
        }
    });
    assert!(patched > 1000, "{patched}");
}
