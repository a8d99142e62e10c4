//! Planning for an origin that is asked only simple paths, against plain evaluation.

use futures_util::FutureExt;
use minview_testkit::{Dialect, Queries, for_seeds, parse_query, plain_document};
use minview_views::plain::fetch_simple_paths;
use minview_views::{Cache, Query, Supply};
use minview_xpath::{Answer, Expr, evaluate};

use crate::origin::Origin;

/// Answers `queries` through the cache, checks them, and gives the views that were fetched.
fn answer(cache: &mut Cache, origin: &Origin, queries: &[impl AsRef<str>]) -> Vec<String> {
    let queries: Vec<Query> = queries
        .iter()
        .map(|query| parse_query(query.as_ref()).into())
        .collect();
    let plan = cache.plan_with_simple_paths(&queries);
    let wanted: Vec<Expr> = plan.wanted().map(|view| view.expr().clone()).collect();
    let fetched = fetch_simple_paths(origin, &wanted)
        .now_or_never()
        .unwrap()
        .unwrap();
    let rebuilt = plan.rebuild(Supply::copied(fetched), None).unwrap();
    let document = origin.document();
    for (query, answer) in queries.iter().zip(&rebuilt.answers) {
        let expected = Answer::new(evaluate(query.expr(), &document), &document);
        assert_eq!(
            answer.to_strings(),
            expected.to_strings(),
            "{query} from {wanted:?} on {document:?}"
        );
    }
    cache.learn(rebuilt.learned, []);
    wanted.iter().map(Expr::to_string).collect()
}

#[test]
fn any_query_set_gets_exact_answers_from_simple_paths() {
    let mut parts = 0;
    for_seeds(3000, |seed, mut rng| {
        let origin = Origin::new(&plain_document(&mut rng, 4));
        let dialect = [Dialect::Downward, Dialect::Common, Dialect::Full][seed as usize % 3];
        let mut cache = Cache::default();
        for _ in 0..3 {
            let views = answer(&mut cache, &origin, &Queries::new(&mut rng, dialect).set(2));
            parts += views.iter().filter(|view| *view != "/").count();
        }
    });
    assert!(parts > 1000, "{parts}");
}

#[test]
fn the_longest_simple_start_is_fetched_and_none_that_another_covers() {
    let origin = Origin::new("<r><a k='x'><b><c>2</c></b><b/><a/></a><d/></r>");
    let cases: [(&[&str], &[&str]); 10] = [
        (&["/r/a[@k = 'x']/b[c > 1]"], &["/r/a[@k='x']/b"]),
        (&["count(r/a/b[2])"], &["/r/a"]),
        (&["/r/a[b and @k = 'x']/b"], &["/r/a[@k='x']"]),
        (&["/r/a[@k = 'a&b']/b"], &["/r/a"]),
        (&["/r/a/b/c/../following-sibling::b"], &["/r/a"]),
        (&["/r/a/b | /r/a/a"], &["/r/a/*"]),
        (&["//a/b", "//a[@k = 'x']"], &["//a"]),
        (&["/r/a/b", "/r/d", "/r/a[b]"], &["/r/d", "/r/a"]),
        (&["//a/..", "/r/d"], &["/"]),
        (&["/r/a[lang('en')]"], &["/"]),
    ];
    for (queries, expected) in cases {
        let mut cache = Cache::default();
        let mut views = answer(&mut cache, &origin, queries);
        views.iter_mut().for_each(|view| view.retain(|c| c != ' '));
        views.sort_by_key(|view| expected.iter().position(|own| own == view));
        assert_eq!(views, expected, "{queries:?}");
        let later: Vec<String> = queries
            .iter()
            .map(|query| format!("string({query})"))
            .collect();
        assert_eq!(answer(&mut cache, &origin, &later), [""; 0], "{queries:?}");
    }
}
