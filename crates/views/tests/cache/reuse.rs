//! What must be answered without the origin, and what must not cross the link twice.

use minview_views::{Miss, Source};

use crate::{Link, SHOP};

fn source(cached: &[&str], query: &str) -> Source {
    let mut link = Link::new(SHOP);
    cached.iter().for_each(|view| drop(link.ask(&[view])));
    link.ask(&[query]).remove(0)
}

#[track_caller]
fn compensation(cached: &[&str], query: &str) -> String {
    match source(cached, query) {
        Source::Views { expression, .. } => expression,
        other => panic!("{query}: {other:?}"),
    }
}

#[test]
fn what_the_view_guarantees_is_left_out() {
    let view = "/shop/row[tag]/good[@cost > 1]";
    assert_eq!(
        compensation(&[view], "/shop/row[tag]/good[@cost > 1]/label"),
        "$nodes1/label"
    );
    assert_eq!(
        compensation(&[view], "/shop/row[tag]/good[@cost >= 50][@cost]"),
        "$nodes1/self::*[@cost >= 50]"
    );
    assert_eq!(
        compensation(&["/shop/row/good[label]"], "/shop/row/good/label/text()"),
        "$nodes1/label/text()"
    );
    assert_eq!(
        compensation(&[view], &format!("sum({view}/kg) div count({view})")),
        "sum($nodes1/kg) div count($nodes1)"
    );
}

#[test]
fn covered_queries_need_no_request() {
    let cases: [(&[&str], &str); 12] = [
        (&["//good"], "/shop/sale/good"),
        (&["//good"], "//good[2]/following::good"),
        (&["/shop/row/good"], "/shop/row/good[last()]"),
        (&["/shop/row/good[memo or kg]"], "/shop/row/good[kg]"),
        (
            &["/shop/row/good[kg <= @cost]"],
            "/shop/row/good[@cost > kg]",
        ),
        (
            &["/shop/row/good", "/shop/row/tag"],
            "/shop/row[tag = 'fruit']/good",
        ),
        (
            &["/shop/row/good[@cost > 1]", "/shop/row/@id"],
            "/shop/row[@id = 2]/good[@cost > 5]",
        ),
        (
            &["/shop/row/good[kg]/label", "/shop/row/good[memo]/label"],
            "/shop/row/good[kg or memo]/label",
        ),
        (
            &["/shop/row/good[kg]/label", "/shop/row/good[@cost]/label"],
            "/shop/row/good[kg][@cost]/label",
        ),
        (&["/shop/row/good/kg"], "count(/shop/row/good[kg])"),
        (&["/*"], "//label[ancestor::sale]/parent::*"),
        (&[], "concat('a', 1 + 1)"),
    ];
    cases
        .into_iter()
        .for_each(|(cached, query)| drop(compensation(cached, query)));
}

#[test]
fn a_miss_says_what_is_not_held() {
    assert_eq!(source(&[], "//good"), Source::Origin(Miss::Cold));
    assert_eq!(
        source(&["/shop/row/good"], "/shop/row[tag]/good"),
        Source::Origin(Miss::Uncovered("/shop/row/tag".into()))
    );
    assert_eq!(source(&["/"], "id('a')"), Source::Origin(Miss::Identifiers));
    for query in [
        "/shop/row/good[not(@cost > 9)]",
        "/shop/row/good[1][@cost <= 9]",
    ] {
        assert!(
            matches!(
                source(&["/shop/row/good[@cost <= 9]"], query),
                Source::Origin(_)
            ),
            "{query}"
        );
    }
}

#[test]
fn a_set_sends_only_the_views_that_the_others_do_not_cover() {
    let sources = Link::new(SHOP).ask(&[
        "/shop/row/good[kg]/label",
        "count(//good)",
        "//good",
        "//tag",
    ]);
    let is_sent: Vec<bool> = sources
        .iter()
        .map(|source| matches!(source, Source::Origin(_)))
        .collect();
    assert_eq!(is_sent, [false, false, true, true]);
}

#[test]
fn no_node_crosses_twice_and_each_is_stored_once() {
    for size in [20, 2000] {
        let goods: String = (0..size)
            .map(|n| format!("<g n='{n}'><l>\u{A7}{n:0200}</l><m/></g>"))
            .collect();
        let mut link = Link::new(&format!("<r>{goods}</r>"));
        for query in [
            "/r/g[@n mod 2 = 0]/l",
            "/r/g[@n mod 3 = 0]",
            "//l[../@n mod 5 = 0]",
            "//l",
            "/r/g",
            "/r",
        ] {
            link.ask(&[query]);
        }
        assert_eq!(
            link.replies
                .iter()
                .map(|reply| String::from_utf8_lossy(reply).matches("<l>\u{A7}").count())
                .sum::<usize>(),
            size
        );
        assert!(link.cache.memory_size() < link.origin.memory_size() * 3 / 2 + 10_000);
    }
}

#[test]
fn a_large_view_is_indexed_after_a_few_scans_and_its_shells_are_no_answers() {
    let goods = (0..3000).map(|n| format!("<g n='{n}' p='{}'><d>{n:060}</d></g>", n % 2));
    let mut link = Link::new(&format!(
        "<r>{}<g x='1'><e/></g></r>",
        goods.collect::<String>()
    ));
    link.ask(&["/r/g[not(@x)]", "//e"]);
    link.replies.clear();
    let unindexed = link.cache.memory_size();
    for n in 0..6 {
        link.ask(&[format!("/r/g[@n = '{n}'][not(@x)]/d")]);
    }
    // The last `g` is held only as the parent of `e`, without its attribute.
    link.ask(&["/r/g[not(@x)][not(@p)]"]);
    assert!(link.replies.is_empty());
    assert!(link.cache.memory_size() > unindexed + 3000 * 3 * 8);
}

#[test]
fn a_view_takes_about_its_text_until_another_query_needs_its_nodes() {
    let goods = (0..3000).map(|n| format!("<g n='{n}'><d>{n:040}</d><e/></g>"));
    let mut link = Link::new(&format!("<r>{}<x/></r>", goods.collect::<String>()));
    link.takes_text = true;
    let text = link.origin.text_size();
    link.ask(&["/r/g"]);
    link.ask(&["/r/x"]);
    link.replies.clear();
    assert_eq!(link.ask(&["/r/g"]), [Source::Cached]);
    assert!(link.cache.memory_size() < text * 5 / 4);
    link.ask(&["/r/g[@n = 7]/d"]);
    assert!(link.cache.memory_size() > text * 3 / 2);
    assert!(link.replies.is_empty());
}

#[test]
fn a_packed_view_gives_its_text_until_an_update_touches_it() {
    let goods = (0..500).map(|n| format!("<g n='{n}'><d>{n:040}</d></g>"));
    let xml = format!("<r>{}<x/></r>", goods.collect::<String>());
    let view = minview_testkit::parse_query("/r/g").into();
    for (target, with_footprint) in [
        ("/r/x", true),
        ("/r/x", false),
        ("/r/g[3]", true),
        ("/r/g[3]", false),
    ] {
        let mut link = Link::new(&xml);
        link.takes_text = true;
        link.ask(&["/r/g"]);
        assert_eq!(link.cache.pack(&view, 100), None);
        link.cache.pack(&view, usize::MAX).unwrap();
        link.cache.compact();
        assert!(link.cache.memory_size() < xml.len() / 4);
        assert_eq!(link.ask(&["/r/g"]), [Source::Cached]);
        assert!(matches!(link.fetch(&["/r/g[1]"]).0[0], Source::Origin(_)));

        let delete = serde_json::json!({"op": "delete", "target": target});
        let operation = link.write(&delete, with_footprint).unwrap();
        link.cache.update(&operation);
        assert_eq!(link.cache.is_packed(&view), target == "/r/x");
        link.ask(&["/r/g"]);
        link.takes_text = false;
        link.ask(&["/r/g"]);
        assert!(!link.cache.is_packed(&view));
    }
}
