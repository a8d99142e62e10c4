//! One sorted page of a table over many documents.

use std::path::Path;
use std::time::Duration;

use minview_protocol::wire::TableRequest;

use crate::basex::Basex;
use crate::report::Target::AtLeast;
use crate::report::{Report, awaited, median, memory};
use crate::support::*;

const DOCUMENTS: usize = 5000;
const ROWS_EACH: usize = 20;
/// How many tables are timed cold. Each has columns that no engine has been asked for.
const COLD_TABLES: usize = 5;
/// The warm pages are spread over the whole order.
const ROWS_BETWEEN_PAGES: usize = 999;

pub(crate) async fn run(report: &mut Report) {
    let folder = tempfile::tempdir().unwrap();
    let corpus_size = write_corpus(folder.path());
    let data = tempfile::tempdir().unwrap();
    let origin = Server::origin(data.path(), &[]).await;
    let path = folder.path().to_str().unwrap();
    output(&mut minview(&["put", "shop", path, "-s", origin.url()])).await;
    let mut basex = Basex::start(folder.path()).await;
    // Its compiler to machine code gets work of the same kind first.
    for _ in 0..5 {
        basex.run(&xquery(COLD_TABLES)).unwrap();
    }
    let (mut direct, mut proxied, mut theirs) = (Vec::new(), Vec::new(), Vec::new());
    for field in 0..COLD_TABLES {
        let proxy = Server::proxy(origin.url(), &[]).await;
        proxied.push(page(&proxy, field, 0).await);
        direct.push(page(&origin, field, 0).await);
        theirs.push(basex.run(&xquery(field)).unwrap());
    }
    let theirs = median(theirs);
    let work = "A sorted page of 20 from 100,000 rows in 5,000 documents";
    report.times(
        &format!("{work}, cold: BaseX over the origin"),
        [theirs, median(direct)],
        AtLeast(1.0),
    );
    report.times(
        "The same: BaseX over a new proxy",
        [theirs, median(proxied)],
        AtLeast(1.0),
    );

    let proxy = Server::proxy(origin.url(), &[]).await;
    let idle = memory(&proxy, "VmRSS");
    let mut warm = Vec::new();
    for number in 0..=100 {
        warm.push(page(&proxy, 0, ROWS_BETWEEN_PAGES * number).await);
    }
    report.under(
        "The same at the proxy, warm",
        median(warm),
        Duration::from_millis(10),
    );
    let held = (memory(&proxy, "VmRSS") - idle) / 1e6;
    let figures = format!(
        "{held:.0} MB, for documents of {:.0} MB",
        corpus_size as f64 / 1e6
    );
    report.figure("The proxy's memory for that table", figures);
}

/// It gives the size of all files.
fn write_corpus(folder: &Path) -> usize {
    let mut rng = fastrand::Rng::with_seed(1);
    let note = "Words that no column reads. ".repeat(20);
    let mut item = || {
        let name: String = (0..12).map(|_| rng.lowercase()).collect();
        let prices = (0..=COLD_TABLES).map(|field| format!(" p{field}='{}'", rng.u32(..100_000)));
        let prices: String = prices.collect();
        format!("<item{prices}><name>{name}</name><note>{note}</note></item>")
    };
    let write = |number| {
        let items: String = (0..ROWS_EACH).map(|_| item()).collect();
        std::fs::write(
            folder.join(format!("{number}.xml")),
            format!("<shop>{items}</shop>"),
        )
        .unwrap();
        items.len()
    };
    (0..DOCUMENTS).map(write).sum()
}

async fn page(server: &Server, field: usize, offset: usize) -> Duration {
    let columns = [
        ("name", "name".into()),
        ("price", format!("number(@p{field})")),
    ];
    let mut request = TableRequest::new("shop/**", "/shop/item", columns);
    request.sort = vec!["-price".into(), "name".into()];
    request.offset = Some(offset);
    request.limit = Some(20);
    let (time, reply) = awaited(server.client.table(&request)).await;
    let (page, _) = reply.unwrap();
    assert_eq!((page.total, page.rows.len()), (DOCUMENTS * ROWS_EACH, 20));
    time
}

fn xquery(field: usize) -> String {
    format!(
        "XQUERY (for $i in /shop/item order by number($i/@p{field}) descending, string($i/name) \
         return $i)[position() <= 20] ! string-join((db:path(.), name, @p{field}), ',')"
    )
}
