//! Planning, matching and upkeep, in process.

use std::time::Duration;

use minview_loadgen::{auction, windows};
use minview_testkit::parse_operation;
use minview_views::extract::{Selection, tops};
use minview_views::{Cache, Operation, Query, Supply, plain};
use minview_xml::{Document, PathSet};
use minview_xpath::{Expr, evaluate};

use crate::evaluation::indexed;
use crate::report::{Report, Target, median, timed};
use crate::support::set_value;

pub(crate) fn run(report: &mut Report) {
    let overlapping: Vec<Expr> = windows(1000, 0.9, 1).iter().map(|query| query.parse().unwrap()).collect();
    let with_paths =
        || Cache::default().plan_with_paths(&overlapping.iter().cloned().map(Query::from).collect::<Vec<_>>());
    let limit = Duration::from_millis(100);
    report.under("Planning 1,000 overlapping queries", median((0..5).map(|_| timed(with_paths).0)), limit);
    let for_plain = median((0..5).map(|_| timed(|| plain::Plan::new(&overlapping)).0));
    report.under("Planning them for a plain origin", for_plain, limit);

    let document = indexed(&auction::generate(30_000_000, 1));
    let (few, many) = (cache(&document, 100), cache(&document, 10_000));
    let look_up = |number: usize| {
        let expr: Expr = format!("{}[phone]/name", view(3 * number)).parse().unwrap();
        let (time, plan) = timed(|| many.plan_with_paths(&[expr.into()]));
        assert_eq!(plan.wanted().count(), 0);
        time
    };
    report.under(
        "Matching a new query among 10,000 views, median",
        median((0..3000).map(look_up)),
        Duration::from_micros(100),
    );
    let times = [many, few].map(|cache| upkeep(cache, document.clone()));
    report.times("Upkeep for one update: 10,000 views over 100", times, Target::AtMost(2.0));
}

fn view(number: usize) -> String {
    let (path, name) =
        [("/site/people", "person"), ("/site/regions/*", "item"), ("/site/open_auctions", "auction")][number % 3];
    format!("{path}/{}{name}[@id = '{name}{}']", if name == "auction" { "open_" } else { "" }, number / 3)
}

fn cache(document: &Document, count: usize) -> Cache {
    let views: Vec<Query> = (0..count).map(|number| view(number).parse::<Expr>().unwrap().into()).collect();
    let (mut cache, select) =
        (Cache::default(), |view: &Query| document.paths(&evaluate(view.expr(), document).into_nodes()));
    let plan = cache.plan_with_paths(&views);
    let selections: Vec<Selection> = plan.wanted().map(select).map(Selection::Paths).collect();
    let copies = document.excerpt(&tops(&selections), &PathSet::default());
    cache.learn(plan.rebuild(Supply::extracted(selections, Some(copies)), None).unwrap().learned, []);
    cache
}

/// Each update sets a name inside one view.
fn upkeep(mut cache: Cache, mut document: Document) -> Duration {
    median((0..300).map(|number| {
        let (target, edit) = parse_operation(&set_value(&format!("{}/name", view(number % 30 * 3)), number));
        let footprint = document.aim(&evaluate(&target, &document).into_nodes(), &edit).unwrap();
        document = document.edited(&footprint, &edit);
        timed(|| cache.update(&Operation::new(target, edit, footprint))).0
    }))
}
