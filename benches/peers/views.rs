//! Planning, matching and upkeep.

use std::time::Duration;

use minview_loadgen::{auction, windows};
use minview_views::extract::{Selection, tops};
use minview_views::{Cache, Query, Supply, plain};
use minview_xml::{Document, PathSet};
use minview_xpath::{Expr, evaluate};

use crate::evaluation::indexed;
use crate::report::{Report, Target, median, timed};
use crate::support::{DOC, Pair, Server, set, set_value};

pub(crate) async fn run(report: &mut Report) {
    let overlapping: Vec<Expr> = windows(1000, 0.9, 1)
        .iter()
        .map(|query| query.parse().unwrap())
        .collect();
    let with_paths = || {
        Cache::default().plan_with_paths(
            &overlapping
                .iter()
                .cloned()
                .map(Query::from)
                .collect::<Vec<_>>(),
        )
    };
    let limit = Duration::from_millis(100);
    report.under(
        "Planning 1,000 overlapping queries",
        median((0..5).map(|_| timed(with_paths).0)),
        limit,
    );
    let for_plain = median((0..5).map(|_| timed(|| plain::MinimalViews::new(&overlapping)).0));
    report.under("Planning them for a plain origin", for_plain, limit);

    let xml = auction::generate(30_000_000, 1);
    let many = cache(&indexed(&xml), 10_000);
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
    let times = [upkeep(&xml, 10_000).await, upkeep(&xml, 100).await];
    report.times(
        "The proxy's time for an update: 10,000 views over 100",
        times,
        Target::AtMost(2.0),
    );
}

fn view(number: usize) -> String {
    let (path, name) = [
        ("/site/people", "person"),
        ("/site/regions/*", "item"),
        ("/site/open_auctions", "auction"),
    ][number % 3];
    format!(
        "{path}/{}{name}[@id = '{name}{}']",
        if name == "auction" { "open_" } else { "" },
        number / 3
    )
}

fn cache(document: &Document, count: usize) -> Cache {
    let views: Vec<Query> = (0..count)
        .map(|number| view(number).parse::<Expr>().unwrap().into())
        .collect();
    let mut cache = Cache::default();
    let select = |view: &Query| document.paths(&evaluate(view.expr(), document).into_nodes());
    let plan = cache.plan_with_paths(&views);
    let selections: Vec<Selection> = plan.wanted().map(select).map(Selection::Paths).collect();
    let copies = document.excerpt(&tops(&selections), &PathSet::default());
    cache.learn(
        plan.rebuild(Supply::extracted(selections, Some(copies)), None)
            .unwrap()
            .learned,
        [],
    );
    cache
}

/// The proxy's processor time for an update that sets a name inside one of its views.
async fn upkeep(xml: &str, views: usize) -> Duration {
    const UPDATES: usize = 1500;
    let pair = Pair::new(xml).await;
    pair.proxy
        .client
        .query(DOC, &set((0..views).map(view)))
        .await
        .unwrap();
    let before = processor_time(&pair.proxy);
    let requests = pair.proxy.origin_requests().await;
    let mut version = 0;
    for number in 0..UPDATES {
        version = pair
            .origin
            .update(set_value(
                &format!("{}/name", view(number % 30 * 3)),
                number,
            ))
            .await;
    }
    pair.proxy.ask_at(version, &view(0)).await;
    assert_eq!(pair.proxy.origin_requests().await, requests);
    (processor_time(&pair.proxy) - before) / UPDATES as u32
}

fn processor_time(server: &Server) -> Duration {
    let stat =
        std::fs::read_to_string(format!("/proc/{}/stat", server.process.child.id().unwrap()))
            .unwrap();
    let ticks = stat
        .split_whitespace()
        .skip(13)
        .take(2)
        .map(|field| field.parse::<u64>().unwrap());
    Duration::from_millis(10 * ticks.sum::<u64>())
}
