//! One load and one query in a process of its own, so that nothing is cached and a slow engine can
//! be stopped.

use std::path::{Path, PathBuf};
use std::time::Duration;

use minview_xml::Document;
use tokio::process::Command;

use crate::report::timed;
use crate::support::output;

/// A process that takes longer than this counts as not finishing.
pub(crate) const TIME_LIMIT: Duration = Duration::from_secs(6);
const ROUNDS: usize = 5;

/// A process prints these on one line, with times in seconds and memory in KiB.
#[derive(Clone, Copy)]
pub(crate) struct Trial {
    pub(crate) loading: Duration,
    pub(crate) resident: f64,
    pub(crate) evaluation: Duration,
    pub(crate) nodes: usize,
}

/// The compiled `engines.cpp`.
pub(crate) struct Engines(PathBuf);

impl Engines {
    pub(crate) async fn build(folder: &Path) -> Self {
        let mut compiler = Command::new("c++");
        let program = folder.join("engines");
        compiler.args([
            "-O2",
            "benches/peers/engines.cpp",
            "-I/usr/include/libxml2",
            "-lxml2",
            "-lpugixml",
            "-o",
        ]);
        output(compiler.arg(&program)).await;
        Self(program)
    }

    /// The best times of a few rounds, or of one that is slow.
    pub(crate) async fn best(&self, engine: &str, file: &Path, query: &str) -> Option<Trial> {
        let mut best = self.once(engine, file, query).await?;
        for _ in 1..if best.evaluation < Duration::from_millis(100) {
            ROUNDS
        } else {
            1
        } {
            let next = self.once(engine, file, query).await?;
            best.loading = best.loading.min(next.loading);
            best.evaluation = best.evaluation.min(next.evaluation);
        }
        Some(best)
    }

    async fn once(&self, engine: &str, file: &Path, query: &str) -> Option<Trial> {
        let is_rust = matches!(engine, "minview" | "unindexed" | "sxd");
        let mut command = Command::new(if is_rust {
            std::env::current_exe().unwrap()
        } else {
            self.0.clone()
        });
        command
            .args(is_rust.then_some("--trial"))
            .arg(engine)
            .arg(file)
            .arg(query);
        let line = tokio::time::timeout(TIME_LIMIT, output(&mut command))
            .await
            .ok()?;
        let figures: Vec<f64> = line
            .split_whitespace()
            .map(|figure| figure.parse().unwrap())
            .collect();
        Some(Trial {
            loading: Duration::from_secs_f64(figures[0]),
            resident: figures[1] * 1024.0,
            evaluation: Duration::from_secs_f64(figures[2]),
            nodes: figures[3] as usize,
        })
    }
}

pub(crate) fn run_here(engine: &str, file: &str, query: &str) {
    if engine != "sxd" {
        let load = || {
            let document = Document::parse(std::fs::read(file).unwrap()).unwrap();
            if engine == "unindexed" {
                document
            } else {
                document.indexed()
            }
        };
        trial(load, |document| {
            minview_xpath::evaluate(&query.parse().unwrap(), document)
                .into_nodes()
                .len()
        });
    } else {
        let load = || sxd_document::parser::parse(&std::fs::read_to_string(file).unwrap()).unwrap();
        trial(load, |package| {
            match sxd_xpath::evaluate_xpath(&package.as_document(), query) {
                Ok(sxd_xpath::Value::Nodeset(nodes)) => nodes.document_order().len(),
                _ => 0,
            }
        });
    }
}

fn trial<D>(load: impl FnOnce() -> D, evaluate: impl FnOnce(&D) -> usize) {
    let (loading, document) = timed(load);
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let resident = status
        .split_whitespace()
        .skip_while(|word| *word != "VmRSS:")
        .nth(1)
        .unwrap();
    let (evaluation, nodes) = timed(|| evaluate(&document));
    println!(
        "{} {resident} {} {nodes}",
        loading.as_secs_f64(),
        evaluation.as_secs_f64()
    );
    std::mem::forget(document);
}
