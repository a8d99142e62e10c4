//! minview beside its peers, in one run: `cargo bench -- [SECTION…]`. docs/performance.md has the
//! method.

mod bare;
mod basex;
mod chart;
mod corpus;
mod derived;
mod engines;
mod evaluation;
#[path = "../../src/files.rs"]
#[expect(dead_code, reason = "only the reading of DTDs is measured")]
mod files;
mod folders;
mod hits;
mod input;
mod misses;
mod operations;
mod report;
mod revisions;
mod subscribers;
#[path = "../../tests/support/mod.rs"]
mod support;
mod tables;
mod views;
mod writes;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};
use input::Input;
use report::Report;

#[derive(Parser)]
struct Args {
    /// Without any, all are run
    sections: Vec<Section>,
    /// An XML file to evaluate and load, in place of the generated auction site
    #[arg(long, requires = "queries")]
    document: Option<PathBuf>,
    /// Its queries: a name, a tab and the XPath on each line
    #[arg(long)]
    queries: Option<PathBuf>,
    /// A folder of XML files to follow, beside the generated corpus. It may be repeated
    #[arg(long, value_name = "FOLDER")]
    corpus: Vec<PathBuf>,
    /// The names of the queries that are also run at ten times the size
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "B9,B10,C3,E5,order,join,hundredth"
    )]
    hard: Vec<String>,
    /// Where to draw the chart
    #[arg(long, default_value = concat!(env!("CARGO_TARGET_TMPDIR"), "/performance.svg"))]
    chart: PathBuf,
    /// Run one engine on one file and query, as a child of the benchmark
    #[arg(long, hide = true, num_args = 3)]
    trial: Vec<String>,
    /// Be the bare sender to this many sockets, as a child of the benchmark
    #[arg(long, hide = true)]
    send_events: Option<usize>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Section {
    Queries,
    Scale,
    Memo,
    Lookups,
    Writes,
    Operations,
    Revisions,
    Folders,
    Corpus,
    Tables,
    Hits,
    Misses,
    Derived,
    Subscribers,
    Views,
    Dtd,
}

fn main() {
    let args = Args::parse();
    if let [engine, file, query] = &args.trial[..] {
        return engines::run_here(engine, file, query);
    }
    if let Some(count) = args.send_events {
        return bare::send_events(count);
    }
    let input = Input::new(args.document.as_deref(), args.queries.as_deref());
    let mut report = Report::default();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for section in if args.sections.is_empty() {
        Section::value_variants()
    } else {
        &args.sections
    } {
        match section {
            Section::Queries => runtime.block_on(evaluation::queries(&input, &mut report)),
            Section::Scale => runtime.block_on(evaluation::scale(&input, &args.hard, &mut report)),
            Section::Memo => evaluation::memo(&mut report),
            Section::Lookups => evaluation::lookups(&mut report),
            Section::Writes => runtime.block_on(writes::updates(&mut report)),
            Section::Operations => runtime.block_on(operations::run(&mut report)),
            Section::Revisions => runtime.block_on(revisions::run(&mut report)),
            Section::Folders => runtime.block_on(folders::run(&mut report)),
            Section::Corpus => runtime.block_on(corpus::run(&args.corpus, &mut report)),
            Section::Tables => runtime.block_on(tables::run(&mut report)),
            Section::Derived => runtime.block_on(derived::run(&mut report)),
            Section::Hits => runtime.block_on(hits::run(&mut report)),
            Section::Misses => runtime.block_on(misses::run(&mut report)),
            Section::Subscribers => runtime.block_on(subscribers::run(&mut report)),
            Section::Views => runtime.block_on(views::run(&mut report)),
            Section::Dtd => writes::revalidation(&mut report),
        }
    }
    println!("\n{report}");
    chart::draw(&report, &args.chart).unwrap();
    println!("The chart is in {}", args.chart.display());
}
