//! The planner for plain origins, against plain evaluation.

mod origin;
mod paper;
mod simple_paths;

use minview_testkit::{Dialect, Queries, for_seeds, plain_document, rich_document};
use minview_views::Order;
use origin::Origin;

#[test]
fn any_query_set_gets_exact_answers() {
    for_seeds(1500, |seed, mut rng| {
        let (xml, dialect) = match seed % 3 {
            0 => (plain_document(&mut rng, 4), Dialect::Downward),
            1 => (plain_document(&mut rng, 3), Dialect::Common),
            _ => (rich_document(&mut rng, 3), Dialect::Full),
        };
        let queries = Queries::new(&mut rng, dialect).set(6);
        for order in [Order::Document, Order::Any] {
            Origin::new(&xml).check(&queries, order);
        }
    });
}

#[test]
fn downward_queries_cost_the_minimum_unless_order_forbids() {
    for_seeds(600, |seed, mut rng| {
        let origin = Origin::new(&plain_document(&mut rng, 3));
        let queries = Queries::new(&mut rng, Dialect::Downward).set(3);
        let (direct, minimum) = origin.sizes(&queries);
        assert_eq!(
            origin.check(&queries, Order::Any).copied,
            minimum,
            "seed {seed}: {queries:?}"
        );
        assert!(
            origin.check(&queries, Order::Document).copied <= direct,
            "seed {seed}: {queries:?}"
        );
    });
}

#[test]
fn a_few_runs_are_found_by_a_few_probes() {
    let region = |name: &str, size| format!("<{name}>{}</{name}>", "<i><d/></i>".repeat(size));
    let origin = Origin::new(&format!(
        "<r>{}</r>",
        [
            region("a", 700),
            region("b", 900),
            region("c", 300),
            region("e", 50)
        ]
        .concat()
    ));
    let queries = ["/r/b/i", "/r/c/i", "/r/*/i/d"];
    let traffic = origin.check(&queries, Order::Document);
    assert_eq!(
        (traffic.copied, traffic.requests),
        (origin.sizes(&queries).1, 4)
    );
}

#[test]
fn alternating_classes_are_split_only_where_order_is_free() {
    let items: String = (0..600)
        .map(|n| {
            format!(
                "<i a='{}' b='{}' c='{}'><d>{n}</d></i>",
                n % 2,
                n % 3,
                n % 6
            )
        })
        .collect();
    let origin = Origin::new(&format!("<r>{items}</r>"));
    let queries = ["/r/i[@a = 0]/d", "/r/i[@b = 0]/d", "/r/i[@c = 0]/d"];
    let (direct, minimum) = origin.sizes(&queries);
    let traffic = origin.check(&queries, Order::Any);
    // One probe to start and one for each question. Three of the seven classes have nodes, and each
    // is checked.
    assert_eq!((traffic.copied, traffic.requests), (minimum, 1 + 3 + 2 * 3));
    assert_eq!(origin.check(&queries, Order::Document).copied, direct);
}

#[test]
fn a_change_between_probe_and_fetch_is_noticed() {
    let origin = Origin::new("<r><a><d>1</d></a><b><d>2</d></b></r>");
    origin.change_before_first_copy("<r><b><d>2</d></b><a><d>1</d></a></r>");
    origin.check(&["/r/*/d", "/r/a/d"], Order::Document);
}

#[test]
fn a_view_that_the_origin_refuses_gives_way_to_the_queries() {
    let origin = Origin::new("<r><a><a/></a></r>").refusing("ancestor::");
    assert_eq!(
        origin.check(&["//a", "/r/a/a"], Order::Document).copied,
        "<a><a/></a><a/><a/>".len()
    );
}

#[test]
fn numbers_keep_every_bit_though_the_origin_prints_fifteen_digits() {
    let queries = [
        "1 div 3",
        "-sum(//@k) div 7 * 1000000000000 * 1000000000000",
        "0.1 + 0.2",
        "1 div 3000000000",
        "1 div 0",
        "0",
    ];
    Origin::new("<r k='2'/>").check(&queries, Order::Document);
}

#[test]
fn nodes_that_are_not_elements_come_back_too() {
    let xml = "<!DOCTYPE r [<!ATTLIST a i ID #IMPLIED>]><!--1--><r xmlns:p='urn:p'> <a i='x' p:k=' '>]</a></r><?t 2?>";
    let queries = [
        "/",
        "//node()",
        "id('x')/ancestor::node()",
        "id('x')/@*",
        "(//@* | //text())[position() > 1]",
        "//namespace::*",
    ];
    Origin::new(xml).check(&queries, Order::Document);
}

#[test]
fn a_thousand_queries_take_few_views_and_none_runs_away() {
    let origin = Origin::new("<r><a k='7'><b/></a><a k='8'/></r>");
    let same_shape: Vec<String> = (0..1000).map(|n| format!("/r/a[@k > {n}]")).collect();
    assert_eq!(origin.check(&same_shape, Order::Document).requests, 2);
    let every_subset: Vec<String> = (0..1000)
        .map(|n| format!("//*[@k != {n}]/*//*/b{}", n % 7))
        .collect();
    assert!(origin.check(&every_subset, Order::Any).requests <= 3000);
}

#[test]
fn hundreds_of_like_queries_share_one_probe() {
    let members = |name| {
        (0..100)
            .map(|n| format!("<{name} v='{n}'/>"))
            .collect::<String>()
    };
    let queries: Vec<String> = (0..150)
        .flat_map(|n| ["/r/*/i", "//p"].map(|path| format!("{path}[@v >= {} and @v < {n}]", n / 2)))
        .collect();
    let origin = Origin::new(&format!("<r><a>{}</a>{}</r>", members("i"), members("p")));
    let traffic = origin.check(&queries, Order::Document);
    assert_eq!(
        (traffic.copied, traffic.requests),
        (origin.sizes(&queries).1, 4)
    );
    // Here the family has nodes: an `i` of the first path lies in a `p` of the second.
    Origin::new(&format!("<r><p v='9'>{}</p></r>", members("i"))).check(&queries, Order::Document);
}

#[test]
fn attributes_of_large_elements_come_without_them() {
    let entries = |name: fn(usize) -> String, text: usize| {
        let entry = |k| format!("<entry name='{}' n='{k}'>{:text$}</entry>", name(k), "");
        Origin::new(&format!(
            "<r>{}<other name='o'/></r>",
            (0..120).map(entry).collect::<String>()
        ))
    };
    let awkward = |k| format!(" &lt;{k}&quot;|~ ");
    for queries in [
        &["/r/entry/@name"][..],
        &["//entry[@n > 7]/@name"],
        &["/r/*/@n", "/r/entry/@name"],
    ] {
        let traffic = entries(awkward, 2000).check(queries, Order::Document);
        assert_eq!(
            (traffic.requests, traffic.copied),
            (2 * queries.len(), 0),
            "{queries:?}"
        );
    }
    let one = entries(awkward, 2000).check(&["/r/entry[@n = 7]/@name"], Order::Document);
    assert_eq!((one.requests, one.copied), (1, 0));

    // Small elements are cheaper than naming each value, and values may not hold the separator.
    for origin in [entries(awkward, 10), entries(|k| format!("a~|{k}"), 2000)] {
        assert_eq!(origin.check(&["/r/entry/@name"], Order::Document).views, 1);
    }
}
