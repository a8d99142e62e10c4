//! Each proof against plain evaluation.

use minview_pattern::{Overlap, Pattern};
use minview_testkit::{
    Dialect, Queries, all_small_documents, for_seeds, parse_query, plain_document, rich_document,
};
use minview_xml::{Document, NodeId};
use minview_xpath::evaluate;

fn pattern(query: &str) -> Pattern {
    Pattern::of(&parse_query(query)).unwrap().remove(0)
}

fn select(pattern: &Pattern, document: &Document) -> Vec<NodeId> {
    evaluate(&pattern.to_expr(), document).into_nodes()
}

#[test]
fn six_axes_become_child_and_descendant_edges() {
    for (query, expected) in [
        ("a/descendant::b[c]/./@*", Some("/a//b[c]/@*")),
        ("(/a | //b)[c]/d", Some("/a[c]/d | //b[c]/d")),
        ("/a/*/self::b", Some("/a/b")),
        ("/a/*[1]/self::b", Some("/a/*[1][self::b]")),
        ("/a/b/..", Some("/a[b]")),
        ("/a//b/parent::c", Some("/a//c[b]")),
        ("/a/descendant-or-self::a", Some("/a//a | /a")),
        ("//a[2]", Some("//a[2]")),
        ("/descendant::a[2]", None),
        ("(//a)[2]", None),
        ("//a/following::b", None),
    ] {
        let found = Pattern::of(&parse_query(query));
        let found = found.map(|patterns| {
            patterns
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
                .join(" | ")
        });
        assert_eq!(found.as_deref(), expected, "{query}");
    }
}

#[test]
fn the_normal_form_selects_the_same_nodes() {
    for_seeds(3000, |seed, mut rng| {
        let document = Document::parse(rich_document(&mut rng, 3)).unwrap();
        let expr = parse_query(&Queries::new(&mut rng, Dialect::Full).nodes());
        let Some(patterns) = Pattern::of(&expr) else {
            return;
        };
        let mut found: Vec<NodeId> = patterns
            .iter()
            .flat_map(|pattern| select(pattern, &document))
            .collect();
        found.sort();
        found.dedup();
        assert_eq!(
            found,
            evaluate(&expr, &document).into_nodes(),
            "seed {seed}: {expr}"
        );
    });
}

#[test]
fn containment_follows_the_rules_of_xpath() {
    for (wide, narrow, expected) in [
        ("//a", "/r/*/a[b]", true),
        ("/r/*", "/r//a", false),
        ("//a[.//c]", "//a[b/c]", true),
        ("//a[b/c]/b", "//a/b[c]", true),
        ("//a[b or c]", "//a[c]", true),
        ("//a[b]", "//a[b or c]", false),
        ("//a[*]", "//a[b or c]", true),
        ("//a[not(b/c)]", "//a[not(b)]", true),
        ("//a[not(b)]", "//a[not(b/c)]", false),
        ("//a[@k > 1]", "//a[2 <= @k]", true),
        ("//a[@k = 10]", "//a[@k = '10']", true),
        ("//a[@k = '10']", "//a[@k = 10]", false),
        ("//a[@k <= 10]", "//a[not(@k > 10)]", false),
        ("//a[not(@k > 10)]", "//a[@k <= 10]", true),
        ("//a[not(b > 10)]", "//a[b <= 10]", false),
        ("//a[b[. > 1 and . < 3]]", "//a[b > 1 and b < 3]", false),
        ("//a[b <= @k]", "//a[@k > b[c]]", true),
        ("//a[b <= c]", "//a[b = c]", false),
        ("//a[b]", "//a[b = c]", true),
        ("//a[1]", "/r/a[1][b]", true),
        ("//a[1]", "//a[b][1]", false),
        ("//*[1]", "//a[1]", false),
    ] {
        assert_eq!(
            pattern(wide).contains(&pattern(narrow)),
            expected,
            "{wide} and {narrow}"
        );
    }
}

#[test]
fn only_one_attribute_has_ranges_that_exclude_each_other() {
    let none = Overlap::default();
    for (ours, theirs, expected) in [
        ("/r/a[@k < 10]", "/r/a[@k > 50]/b", none),
        (
            "/r/a[b < 10]",
            "/r/a[b > 50]",
            Overlap { same: true, ..none },
        ),
        (
            "/r/a[@* = 1]",
            "/r/a[@* = 2]",
            Overlap { same: true, ..none },
        ),
        ("/r/a[b/c]", "/r/a[not(b)]", none),
        ("/r/a", "/r/b//a", none),
        (
            "/r/a",
            "//b",
            Overlap {
                above: true,
                below: false,
                same: false,
            },
        ),
        (
            "//a/@k",
            "//b",
            Overlap {
                below: true,
                ..none
            },
        ),
    ] {
        assert_eq!(
            pattern(ours).overlap(&pattern(theirs)),
            expected,
            "{ours} and {theirs}"
        );
    }
}

/// Returns how many containments were claimed.
fn check_proofs(patterns: &[Pattern], documents: &[Document]) -> usize {
    let answers: Vec<Vec<_>> = patterns
        .iter()
        .map(|p| documents.iter().map(|d| select(p, d)).collect())
        .collect();
    let mut claimed = 0;
    for (a, answers_a) in patterns.iter().zip(&answers) {
        for (b, answers_b) in patterns.iter().zip(&answers).filter(|(b, _)| *b != a) {
            let contains = a.contains(b);
            let holds = a.contains_cuts(b).contains(&true);
            let overlap = a.overlap(b);
            claimed += usize::from(contains);
            for ((document, ours), theirs) in documents.iter().zip(answers_a).zip(answers_b) {
                for &node in theirs {
                    let same = ours.contains(&node);
                    let above = document.ancestors(node).any(|up| ours.contains(&up));
                    let below = ours
                        .iter()
                        .any(|&inner| inner != node && document.contains(node, inner));
                    assert!(
                        (same || !contains) && (same || above || !holds),
                        "{a} lacks {b} in {document:?}"
                    );
                    let foreseen =
                        same <= overlap.same && above <= overlap.above && below <= overlap.below;
                    assert!(foreseen, "{a} meets {b} in {document:?}");
                }
            }
        }
    }
    claimed
}

fn random_patterns(queries: &mut Queries<'_>, count: usize) -> Vec<Pattern> {
    let all = std::iter::repeat_with(|| Pattern::of(&parse_query(&queries.nodes())));
    all.flatten().flatten().take(count).collect()
}

#[test]
fn proofs_hold_on_random_documents() {
    let mut claimed = 0;
    for_seeds(40, |_, mut rng| {
        let texts = (0..12).map(|n| {
            if n < 8 {
                plain_document(&mut rng, 3)
            } else {
                rich_document(&mut rng, 3)
            }
        });
        let documents: Vec<_> = texts.map(|xml| Document::parse(xml).unwrap()).collect();
        claimed += check_proofs(
            &random_patterns(&mut Queries::new(&mut rng, Dialect::Full), 100),
            &documents,
        );
    });
    assert!(claimed > 2000, "{claimed}");
}

#[test]
fn proofs_hold_on_every_small_tree() {
    let documents: Vec<_> = all_small_documents(3)
        .iter()
        .map(|xml| Document::parse(xml).unwrap())
        .collect();
    let atoms = [
        "b",
        "*",
        ".//b",
        "b/a",
        "@k",
        "@k = 1",
        "@k > 1",
        "@k != '1'",
        "*/@k < 2",
        "@k < */@k",
        "@k <= b/@k",
    ];
    let negated = atoms.map(|atom| format!("[not({atom})]"));
    let others = [
        "",
        "[1]",
        "[b][1]",
        "[a or b]",
        "[a][b]",
        "[b or @k = 2]",
        "/b",
        "//b",
        "/*/b",
    ]
    .map(String::from);
    let tails = || {
        atoms
            .map(|atom| format!("[{atom}]"))
            .into_iter()
            .chain(negated.clone())
            .chain(others.clone())
    };
    let queries = ["/r/a", "//a", "/*/*"]
        .into_iter()
        .flat_map(|head| tails().map(move |tail| format!("{head}{tail}")));
    let patterns: Vec<Pattern> = queries.map(|query| pattern(&query)).collect();
    assert!(check_proofs(&patterns, &documents) > 300);
}
