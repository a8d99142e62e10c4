//! The evaluator, in process.

use std::time::Duration;

use minview_loadgen::auction;
use minview_xml::{Document, NodeId};
use minview_xpath::{Evaluation, Expr, Memo, evaluate};

use crate::basex::Basex;
use crate::engines::{Engines, TIME_LIMIT, Trial};
use crate::input::{Input, sites};
use crate::report::Target::{AtLeast, AtMost};
use crate::report::{Report, median, time, timed};

/// The first run of each query on each engine.
pub(crate) async fn queries(input: &Input, report: &mut Report) {
    let engines = Engines::build(input.folder.path()).await;
    let mut basex = Basex::start(&input.document).await;
    // Pugixml, and minview with and without its path summary.
    let mut trials = Vec::new();
    let mut worst = (0.0, String::new());
    println!(
        "| query | minview | pugixml | libxml2 | BaseX | sxd |\n| --- | --- | --- | --- | --- | --- |"
    );
    for (name, query) in &input.queries {
        let best = async |engine| engines.best(engine, &input.document, query).await;
        let ours = best("minview").await.unwrap();
        let pugixml = best("pugixml").await;
        let libxml2 = best("libxml2").await;
        assert!(
            [pugixml, libxml2]
                .iter()
                .flatten()
                .all(|peer| peer.nodes == ours.nodes),
            "{name} has another answer"
        );
        if let Some(pugixml) = pugixml.filter(|trial| trial.evaluation < Duration::from_millis(100))
        {
            trials.push([pugixml, ours, best("unindexed").await.unwrap()]);
        }
        let ask = |_| match basex.run(&format!("XQUERY void({query})")) {
            Ok(time) => Some(time),
            Err(error) => {
                eprintln!("BaseX fails on {name}: {error}");
                assert!(!error.contains("XPST"), "it has not understood the query");
                None
            }
        };
        let in_basex = (0..5).map_while(ask).min();
        let [pugixml, libxml2, sxd] =
            [pugixml, libxml2, best("sxd").await].map(|trial| Some(trial?.evaluation));
        let ours = ours.evaluation;
        let peers = [pugixml, libxml2, in_basex, sxd];
        println!(
            "| {name} | {} | {} |",
            time(ours),
            peers.map(|peer| peer.map_or("-".into(), time)).join(" | ")
        );
        let quickest = peers.into_iter().flatten().min().unwrap_or(TIME_LIMIT);
        if ours.div_duration_f64(quickest) > worst.0 {
            worst = (
                ours.div_duration_f64(quickest),
                format!("{name}: {} and {}", time(ours), time(quickest)),
            );
        }
    }
    let means = |time: fn(&Trial) -> Duration| {
        [0, 1, 2].map(|engine| {
            let logarithms = trials
                .iter()
                .map(|all| time(&all[engine]).as_secs_f64().ln());
            Duration::from_secs_f64((logarithms.sum::<f64>() / trials.len() as f64).exp())
        })
    };
    let [pugixml, indexed, unindexed] = means(|trial| trial.evaluation);
    report.times(
        &format!(
            "First run of {} queries: pugixml over minview",
            trials.len()
        ),
        [pugixml, indexed],
        AtLeast(2.0),
    );
    report.beside("The same, with no index", [pugixml, unindexed]);
    let [pugixml, indexed, unindexed] = means(|trial| trial.loading + trial.evaluation);
    // An origin makes no index for a document's first query.
    report.times(
        "Loading and one query: pugixml over minview",
        [pugixml, unindexed],
        AtLeast(1.0),
    );
    report.beside("The same, with indexing", [pugixml, indexed]);
    report.ratio(
        "The worst query: minview over the best peer",
        worst.0,
        worst.1,
        AtMost(1.5),
    );
}

/// The hard queries and loading, at ten times the size.
pub(crate) async fn scale(input: &Input, hard: &[String], report: &mut Report) {
    let engines = Engines::build(input.folder.path()).await;
    let tenfold = input.tenfold();
    let mut times = Vec::new();
    for (name, query) in input.queries.iter().filter(|(name, _)| hard.contains(name)) {
        let best = async |file| {
            engines
                .best("minview", file, query)
                .await
                .unwrap()
                .evaluation
        };
        times.push((name, [best(&tenfold).await, best(&input.document).await]));
    }
    if let Some(slowest) = times.iter().map(|(_, [_, small])| *small).max() {
        report.under("The slowest hard query", slowest, Duration::from_millis(50));
    }
    let growth = |[large, small]: [Duration; 2]| large.div_duration_f64(small);
    if let Some((name, times)) = times
        .iter()
        .max_by(|a, b| growth(a.1).total_cmp(&growth(b.1)))
    {
        let work = format!("The hard query that grows most, {name}: ten times the size over once");
        report.times(&work, *times, AtMost(12.0));
    }
    let load = async |engine| engines.best(engine, &tenfold, "/*").await.unwrap();
    let ours = load("minview").await;
    let pugixml = load("pugixml").await;
    let size = tenfold.metadata().unwrap().len() as f64;
    let work = format!("Loading {:.0} MB", size / 1e6);
    report.times(
        &format!("{work}: minview over pugixml"),
        [ours.loading, pugixml.loading],
        AtMost(3.0),
    );
    let memory = format!(
        "{:.0} MB; pugixml {:.0} MB",
        ours.resident / 1e6,
        pugixml.resident / 1e6
    );
    report.ratio(
        &format!("{work}: memory over the file's size"),
        ours.resident / size,
        memory,
        AtMost(2.5),
    );
}

/// Three hundred queries, each one of six filters and one of its tails.
pub(crate) fn memo(report: &mut Report) {
    let item = [
        "name",
        "@id",
        "question/date",
        "description//keyword",
        "quantity[. > 2]",
    ];
    let sale = [
        "current",
        "@item",
        "bid[1]/amount",
        "description//emph",
        "reserve[. > 500]",
    ];
    let families = [
        ("//item[question and not(@featured)]", item),
        ("//item[contains(name, 'an')]", item),
        (
            "/site/regions/*/item[description//keyword and quantity > 1]",
            item,
        ),
        ("//open_auction[count(bid) > 4]", sale),
        ("//open_auction[reserve > current]", sale),
        ("//open_auction[@seller = //person[phone]/@id]", sale),
    ];
    let document = indexed(&auction::generate(11_000_000, 1));
    let mut rng = fastrand::Rng::with_seed(1);
    let draw = |_| {
        let (filter, tails) = rng.choice(families).unwrap();
        format!("{filter}/{}", rng.choice(tails).unwrap())
            .parse()
            .unwrap()
    };
    let stream: Vec<Expr> = (0..300).map(draw).collect();
    let run = |memo: Option<&Memo>| {
        let evaluation = Evaluation {
            memo,
            ..Evaluation::on(&document)
        };
        timed(|| {
            stream
                .iter()
                .map(|query| evaluation.value(query, NodeId::ROOT).unwrap())
                .collect::<Vec<_>>()
        })
    };
    assert!(run(None).1 == run(Some(&Memo::new(1 << 20))).1);
    let times = [false, true].map(|has_memo| {
        median((0..5).map(|_| run(has_memo.then(|| Memo::new(1 << 20)).as_ref()).0))
    });
    report.times(
        "Shared subexpressions: without their cache over with it",
        times,
        AtLeast(2.8),
    );
}

/// Lookups with the same count of results at both sizes, once the value index is built.
pub(crate) fn lookups(report: &mut Report) {
    let lots: String = (0..200)
        .map(|number| format!("<item id='lot{number}' price='{}'/>", 2000 + number))
        .collect();
    let documents =
        sites().map(|site| indexed(&site.replacen("</europe>", &format!("{lots}</europe>"), 1)));
    let by_value: fn(usize) -> String = |number| format!("//item[@id = 'lot{number}']");
    let by_range: fn(usize) -> String = |number| {
        format!(
            "//item[@price >= {} and @price < {}]",
            2000 + number,
            2050 + number
        )
    };
    for (work, query, count) in [
        ("Lookup by attribute value", by_value, 1),
        ("Lookup by numeric range", by_range, 50),
    ] {
        let look_up = |document: &Document, number| {
            let query = query(number).parse().unwrap();
            let (time, found) = timed(|| evaluate(&query, document));
            assert_eq!(found.into_nodes().len(), count);
            time
        };
        let [small, large] = documents
            .each_ref()
            .map(|document| median((0..150).map(|number| look_up(document, number))));
        report.times(
            &format!("{work}: 100 MB over 10 MB"),
            [large, small],
            AtMost(2.0),
        );
    }
}

pub(crate) fn indexed(xml: &str) -> Document {
    Document::parse(xml).unwrap().indexed()
}
