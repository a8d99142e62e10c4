//! The worked examples Q1 to Q22 of Tajima and Fukui. Their negative label test is
//! `*[not(self::b)]` here.

use minview_testkit::{Rng, for_seeds, parse_query, pick};
use minview_views::Order;
use minview_views::plain::MinimalViews;

use crate::origin::Origin;

const NOT_B_D: &str = "/a/*[not(self::b)]/d";

/// The queries, our one view, and the most views that the paper needs. We split only on what the
/// copies do not show.
const EXAMPLES: [(&str, &[&str], &str, usize); 13] = [
    ("Q1 Q2", &["/a/*", "/a/b"], "/a/*", 1),
    ("Q3 Q4", &["/a/b[c]", "/a/b[d]"], "/a/b[c or d]", 1),
    ("Q5 Q6", &["/a/b | /a/c", "/a/b"], "/a/b | /a/c", 1),
    (
        "Q7 Q8",
        &["/a/*[not(self::b)]", "/a/*[not(self::c)]"],
        "/a/*[not(self::b) or not(self::c)]",
        1,
    ),
    ("Q9 Q10", &["/a/*/c", "/a/b/c"], "/a/*/c", 2),
    (
        "Q11 Q12",
        &[NOT_B_D, "/a/*[not(self::c)]/d"],
        "/a/*/d[parent::*[not(self::b)] or parent::*[not(self::c)]]",
        3,
    ),
    ("Q13 Q14", &["/a/*", "/a/b/c"], "/a/*", 1),
    ("Q15", &["/a/* | /a/b/c"], "/a/*", 1),
    ("Q16 Q17", &["/a/*/c", "/a/b/c/d"], "/a/*/c", 2),
    (
        "Q18 Q19",
        &[NOT_B_D, "/a/*[not(self::c)]/d/e"],
        "/a/*[not(self::b)]/d | /a/*[not(self::c)]/d/e[not(parent::*[parent::*[not(self::b)]])]",
        3,
    ),
    ("Q20", &["//a"], "//a[not(ancestor::a)]", 1),
    (
        "Q21",
        &["//a/b/a/b"],
        "//a/b/a/b[not(ancestor::b[parent::a[parent::b[parent::a]]])]",
        1,
    ),
    (
        "Q22",
        &["//a/*/*"],
        "//a/*/*[not(ancestor::*[parent::*[parent::a]])]",
        2,
    ),
];

fn element(rng: &mut Rng, name: &str, depth: usize) -> String {
    let names: Vec<&str> = (0..rng.usize(depth.min(1)..=depth.min(3)))
        .map(|_| pick(rng, &["a", "a", "b", "b", "c", "d", "e"]))
        .collect();
    let children: String = names
        .iter()
        .map(|name| element(rng, name, depth - 1))
        .collect();
    format!("<{name}>{}{children}</{name}>", rng.u8(..))
}

fn explained(queries: &[&str]) -> Vec<String> {
    let exprs: Vec<_> = queries.iter().map(|query| parse_query(query)).collect();
    let views = MinimalViews::new(&exprs).explain().into_iter();
    views
        .flat_map(|view| {
            [view.view].into_iter().chain(
                view.rebuilds
                    .into_iter()
                    .map(|(q, rule)| format!("{q}: {rule}")),
            )
        })
        .collect()
}

#[test]
fn each_example_is_one_view_of_the_top_most_answers() {
    for (name, queries, view, _) in EXAMPLES {
        assert_eq!(explained(queries)[0], view, "{name}");
    }
}

#[test]
fn each_example_costs_the_minimum_in_no_more_views_than_the_papers() {
    let later: [(&str, &[&str], &str, usize); 3] = [
        (
            "section 5",
            &["/a/b", "/a/*[not(self::c)][c]", "/a/*/c"],
            "",
            4,
        ),
        ("section 6", &["/a//b/c/*/*[not(self::d)]"], "", 2),
        ("section 7", &["//b", "/a//*[not(self::c)]"], "", 3),
    ];
    for_seeds(100, |seed, mut rng| {
        let origin = Origin::new(&element(&mut rng, "a", 7));
        for (name, queries, _, most_views) in EXAMPLES.into_iter().chain(later) {
            let traffic = origin.check(queries, Order::Any);
            assert_eq!(
                traffic.copied,
                origin.sizes(queries).1,
                "{name}, seed {seed}"
            );
            assert!(traffic.views <= most_views, "{name}, seed {seed}");
            origin.check(queries, Order::Document);
        }
    });
}

#[test]
fn a_pattern_that_overlaps_itself_gets_a_rule_for_each_overlap() {
    let rules = [
        "0: .//a/b/a/b on each copy",
        "0: self::b/a/b on each copy",
        "0: self::b on each copy",
    ];
    assert_eq!(explained(&["//a/b/a/b"])[1..], rules);
    assert!(explained(&["//a/*/*"]).contains(&"0: ./* on each copy where parent::a".into()));
}

#[test]
fn queries_that_cannot_overlap_are_sent_as_they_are() {
    assert_eq!(
        explained(&["/a/b[1]", "/a/c//@k"])[..2],
        ["/a/b[1]", "0: self::b on each copy"]
    );
}
