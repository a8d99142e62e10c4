//! Tables and the added functions, at origins that have them and at those that do not.

use minview_testkit::{Queries, Rng, for_seeds, parse_query, pick, random_operation};
use minview_views::family::Form;
use minview_views::{Lacks, Query, Source};
use minview_xpath::Expr;

use super::link::Link;
use super::{SHOP, world};

const CORE_ONLY: Lacks = Lacks {
    tables: true,
    form: Form::Paths,
};

/// A table, or a query with a function that XPath 1.0 lacks.
fn beyond_core(rng: &mut Rng, dialect: minview_testkit::Dialect) -> Query {
    let [nodes, others] = [(); 2].map(|()| Queries::new(rng, dialect).elements());
    let conditions = [
        "matches(@k, '[12]')",
        "not(ends-with(., '1'))",
        "max(*/@k) > 1",
        "lower-case(name()) = 'a' and @m",
        "b[abs(@k) = 2]",
        "abs(position() - last()) = 1",
    ];
    let columns = [
        "@k",
        "b",
        ".//c/@k",
        "../@k",
        "name()",
        "count(*)",
        "following-sibling::*[1]/@k",
        "/r/*[1]/@k",
        "boolean(c)",
        "string-join(*/@k, ',')",
    ];
    let condition = pick(rng, &conditions);
    let text = match rng.u8(..7) {
        0 => format!("{nodes}[{condition}]"),
        1 => format!("{nodes}[{condition}][1]/*[@k > 1]"),
        2 => format!("count({nodes}[{condition}] | {others})"),
        3 => format!("concat(string-join({nodes}, '|'), avg({others}/@k))"),
        4 => return Expr::table(parse_query(&format!("{nodes}[{condition}]")), Vec::new()).into(),
        _ => {
            let columns = [(); 2].map(|()| parse_query(pick(rng, &columns)));
            return Expr::table(parse_query(&nodes), columns.into()).into();
        }
    };
    parse_query(&text).into()
}

#[test]
fn their_answers_are_the_origins_under_updates() {
    for_seeds(400, |seed, mut rng| {
        let (mut link, dialect) = world(seed, &mut rng);
        link.lacks = (seed % 2 == 0).then_some(CORE_ONLY);
        let mut queries: Vec<Query> = (0..4).map(|_| beyond_core(&mut rng, dialect)).collect();
        queries.push(parse_query(&Queries::new(&mut rng, dialect).query()).into());
        for _ in 0..8 {
            let other = rng.usize(1..queries.len());
            queries.swap(0, other);
            queries.rotate_left(1);
            link.ask_parsed(&queries[..2]);
            if let Some(operation) = link.write(&random_operation(&mut rng, dialect), true) {
                link.cache.update(&operation);
            }
        }
    });
}

#[test]
fn an_origin_without_them_sends_what_they_read_once() {
    let mut link = Link::new(SHOP);
    link.lacks = Some(CORE_ONLY);
    link.ask(&["count(//good[matches(label, 'z')])"]);
    let sent = String::from_utf8_lossy(&link.replies.concat()).into_owned();
    assert!(sent.contains("yuzu") && !sent.contains("cold"), "{sent}");
    let sources = link.ask(&["count(//good[matches(label, '^[fp]')])"]);
    assert!(matches!(sources[..], [Source::Views { awaits: false, .. }]));
}
