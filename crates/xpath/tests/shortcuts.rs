//! The path summary, the value indexes and the memo, against evaluation without them. And stopping.

use std::sync::atomic::AtomicBool;

use minview_testkit::{
    Dialect, Queries, for_seeds, parse_operation, parse_query, pick, random_operation,
    rich_document,
};
use minview_xml::{Document, NodeId};
use minview_xpath::{Evaluation, Memo, Stopped, evaluate};

const LOOKUPS: [&str; 15] = [
    "//a[@k = '2']",
    "/r/r/*[@k >= 2 and @k < 3]/b",
    "//b[. = 1]",
    "//*[a > 1 and a < 3]",
    "//c[b/@k > 1][b/@k <= 1]",
    "//a[@k >= 2]",
    "//a[@k >= 2][@m = '1']/b",
    "//a[@k >= 2][b][@m = '3' and @n = 'x'][1]",
    "//*[@k = '2'][c = '1'][c > 0]",
    "/r/r/a/@k[. = 3]",
    "/r/r/*/*[b/following::c[@m = 3][@k = 3][a] and not(@k/preceding::a[@m = 1][@k = 1][c])]",
    "(//a)[90]/@*/preceding::b | (//b/namespace::*)[500]/following::a",
    "/r/r/*[*/*/@k = 2 or b/c]/*/@m",
    "//*[not(following::r) or not(preceding::r)]",
    "//b[following::a[40]][preceding::*[@k][7]/@m]",
];

#[test]
fn indexes_and_memo_change_no_answer_across_edits() {
    for_seeds(12, |seed, mut rng| {
        // Large enough for several chunks, and so for several segments.
        let parts: String = (0..45).map(|_| rich_document(&mut rng, 3)).collect();
        let mut plain = Document::parse(format!("<r>{parts}</r>")).unwrap();
        let mut indexed = plain.clone().indexed();
        for _ in 0..12 {
            let memo = Memo::new(pick(&mut rng, &[4 << 10, 1 << 20]));
            let mut queries = Queries::new(&mut rng, Dialect::Downward).set(8);
            queries.extend(LOOKUPS.map(String::from));
            for query in queries.iter().chain(&queries) {
                let expr = parse_query(query);
                let ours = Evaluation {
                    memo: Some(&memo),
                    ..Evaluation::on(&indexed)
                }
                .value(&expr, NodeId::ROOT);
                assert!(
                    ours.unwrap() == evaluate(&expr, &plain),
                    "seed {seed}: {query}"
                );
            }
            let (target, edit) = parse_operation(&random_operation(&mut rng, Dialect::Full));
            let targets = evaluate(&target, &plain).into_nodes();
            if let Ok(footprint) = plain.aim(&targets[..targets.len().min(3)], &edit) {
                plain = plain.edited(&footprint, &edit);
                indexed = indexed.edited(&footprint, &edit);
            }
        }
    });
}

fn list(size: usize) -> Document {
    Document::parse(format!(
        "<r>{}</r>",
        (0..size)
            .map(|n| format!("<i n='{n}'><v>{n}</v></i>"))
            .collect::<String>()
    ))
    .unwrap()
}

/// The count, if it takes no more than `max_visits`.
fn count(evaluation: Evaluation<'_>, query: &str, max_visits: usize) -> Result<usize, Stopped> {
    Evaluation {
        max_visits,
        ..evaluation
    }
    .value(&parse_query(query), NodeId::ROOT)
    .map(|value| value.into_nodes().len())
}

#[test]
fn a_repeated_lookup_visits_only_its_results() {
    let document = list(5000).indexed();
    for (query, size) in [("/r/i[@n = '77']", 1), ("//i[v >= 10 and v < 15]", 5)] {
        assert_eq!(
            count(Evaluation::on(&document), query, 100),
            Err(Stopped::Early)
        );
        assert_eq!(count(Evaluation::on(&document), query, 100), Ok(size));
    }
}

#[test]
fn a_key_is_looked_up_also_behind_a_condition_that_the_memo_knows() {
    let document = list(5000).indexed();
    let memo = Memo::new(1 << 20);
    let evaluation = Evaluation {
        memo: Some(&memo),
        ..Evaluation::on(&document)
    };
    assert_eq!(count(evaluation, "/r/i[v > 9]", usize::MAX), Ok(4990));
    assert_eq!(
        count(evaluation, "/r/i[v > 9][@n = '5']", usize::MAX),
        Ok(0)
    );
    assert_eq!(count(evaluation, "/r/i[v > 9][@n = '77']", 100), Ok(1));
}

#[test]
fn a_shared_start_is_evaluated_once() {
    let document = list(5000);
    let memo = Memo::new(1 << 20);
    let evaluation = Evaluation {
        memo: Some(&memo),
        ..Evaluation::on(&document)
    };
    assert_eq!(
        count(evaluation, "//i[v mod 1000 = 0]", 100),
        Err(Stopped::Early)
    );
    assert_eq!(count(evaluation, "//i[v mod 1000 = 0]", usize::MAX), Ok(5));
    assert_eq!(
        count(evaluation, "//i[v mod 1000 = 0 and @n > 0]/v", 100),
        Ok(4)
    );
}

#[test]
fn wide_axes_and_joins_take_linear_work() {
    let document = list(5000);
    let queries = [
        (
            "/r/i[not(following::x) and preceding-sibling::i[v = 4990]]",
            9,
        ),
        ("/r/i[v = /r/i/@n or v = 'none']", 5000),
        ("/r/i[preceding::i[4000]]", 1000),
    ];
    for (query, size) in queries {
        assert_eq!(
            count(Evaluation::on(&document), query, 30 * 5000),
            Ok(size),
            "{query}"
        );
    }
}

#[test]
fn a_raised_flag_stops_a_query_that_would_take_years() {
    let document = list(5000);
    let stop = AtomicBool::new(true);
    let evaluation = Evaluation {
        stop: Some(&stop),
        ..Evaluation::on(&document)
    };
    let query =
        "//*[count(following::*[count(preceding::*[position() != last()]) > position()]) > 0]";
    assert_eq!(count(evaluation, query, usize::MAX), Err(Stopped::Early));
    assert_eq!(
        count(Evaluation::on(&document), query, 100_000),
        Err(Stopped::Early)
    );
}
