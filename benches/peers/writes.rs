//! Small updates to large documents.

use std::sync::Arc;
use std::time::{Duration, Instant};

use minview_loadgen::auction;
use minview_schema::{Dtd, Revalidation, Schema};
use minview_testkit::parse_operation;
use minview_xpath::evaluate;

use crate::basex::Basex;
use crate::evaluation::indexed;
use crate::input::sites;
use crate::report::Target::{AtLeast, AtMost};
use crate::report::{Report, median, timed};
use crate::support::{Server, insert};

const DOCBOOK: &str = "/usr/share/xml/docbook/schema/dtd/4.5/docbookx.dtd";
const BID: &str = "<bid by='person1'><date>2026-01-01</date><amount>1</amount></bid>";

/// A bid goes in before this.
fn target(number: usize) -> String {
    format!(
        "/site/open_auctions/open_auction[@id = 'auction{}']/current",
        number * 7
    )
}

fn bid(number: usize) -> serde_json::Value {
    let mut op = insert(&target(number), BID);
    op["position"] = "before".into();
    op
}

/// From the request to its acknowledgement, each server over one connection.
pub(crate) async fn updates(report: &mut Report) {
    let sites = sites();
    let folder = tempfile::tempdir().unwrap();
    let mut ours = Vec::new();
    for site in &sites {
        let data = tempfile::tempdir().unwrap();
        let origin = Server::origin(data.path(), &[]).await;
        let mut times = Vec::new();
        origin.put(site).await;
        for number in 0..200 {
            let started = Instant::now();
            assert_eq!(origin.try_update(bid(number)).await.unwrap().matched, [1]);
            times.push(started.elapsed());
        }
        ours.push(median(times));
    }
    let file = folder.path().join("site.xml");
    std::fs::write(&file, &sites[1]).unwrap();
    let mut basex = Basex::start(&file).await;
    let theirs = median((0..40).map(|number| {
        basex
            .run(&format!(
                "XQUERY insert node {BID} before {}",
                target(number)
            ))
            .unwrap()
    }));
    report.times(
        "A small durable update at 100 MB: BaseX over minview",
        [theirs, ours[1]],
        AtLeast(5.0),
    );
    report.times(
        "A small durable update: 100 MB over 10 MB",
        [ours[1], ours[0]],
        AtMost(2.0),
    );
}

pub(crate) fn revalidation(report: &mut Report) {
    let dtd = Dtd::parse(auction::DTD).unwrap();
    let [small, large] = sites().map(|site| {
        let before = indexed(&site);
        let identifiers = dtd.validate(&before).unwrap();
        median((0..200).map(|number| {
            let (target, edit) = parse_operation(&bid(number));
            let targets = evaluate(&target, &before).into_nodes();
            let footprint = before.aim(&targets, &edit).unwrap();
            let after = before.edited(&footprint, &edit);
            let mut revalidation = Revalidation::new(&dtd);
            let revalidate = || {
                revalidation.record(&before, &targets, &footprint, &edit, &after);
                revalidation.finish(&after, &identifiers).unwrap()
            };
            timed(revalidate).0
        }))
    });
    report.times(
        "Revalidating a small update: 100 MB over 10 MB",
        [large, small],
        AtMost(2.0),
    );
    let analyse = || {
        let dtd = crate::files::read_dtd(DOCBOOK.as_ref()).unwrap();
        Schema::new(Arc::new(dtd), Some("book"))
            .rewrite(&"//chapter[title]//para//emphasis".parse().unwrap())
    };
    report.under(
        "Reading and analysing DocBook 4.5's DTD",
        timed(analyse).0,
        Duration::from_secs(1),
    );
}
