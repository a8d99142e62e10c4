//! An origin that follows a folder: its memory, and the time to its first answer.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fastrand::Rng;

use crate::engines::Engines;
use crate::report::Target::AtMost;
use crate::report::{Report, awaited, median, memory};
use crate::support::*;

const FILES: usize = 2000;
const ROUNDS: usize = 3;

/// The medians of some rounds, each on a new data folder.
struct Figures {
    first_start: Duration,
    restart: Duration,
    /// The most after either, beyond that of an empty origin.
    memory: f64,
    elements: usize,
}

pub(crate) async fn run(given: &[PathBuf], report: &mut Report) {
    let scratch = tempfile::tempdir().unwrap();
    let engines = Engines::build(scratch.path()).await;
    let generated = generate(FILES);
    let once = beside_libxml2(&engines, "A generated corpus", generated.path(), report).await;
    let tenfold = follow(generate(10 * FILES).path()).await;
    for (work, times) in [
        ("First start", [tenfold.first_start, once.first_start]),
        ("Restart", [tenfold.restart, once.restart]),
    ] {
        let work = format!("{work} on ten times the files, over once");
        report.times(&work, times, AtMost(12.0));
    }
    report.ratio(
        "Memory for ten times the files, over once",
        tenfold.memory / once.memory,
        format!("{:.0} MB", tenfold.memory / 1e6),
        AtMost(12.0),
    );
    for folder in given {
        let name = folder.file_name().unwrap_or_default().to_string_lossy();
        beside_libxml2(&engines, &format!("`{name}`"), folder, report).await;
    }
}

async fn beside_libxml2(
    engines: &Engines,
    name: &str,
    folder: &Path,
    report: &mut Report,
) -> Figures {
    let files = minview_files::scan(folder).unwrap().files;
    let size: u64 = files.values().map(|(_, metadata)| metadata.len()).sum();
    let list = tempfile::NamedTempFile::new().unwrap();
    let paths = files
        .values()
        .map(|(path, _)| format!("{}\n", path.display()));
    std::fs::write(&list, paths.collect::<String>()).unwrap();
    let peer = engines.best("libxml2-list", list.path(), "//*").await;
    let peer = peer.expect("libxml2 takes too long on this folder");
    let ours = follow(folder).await;
    assert_eq!(ours.elements, peer.nodes, "{name} has another answer");

    let megabytes = |bytes: f64| format!("{:.1} MB", bytes / 1e6);
    report.ratio(
        &format!(
            "{name}, {} files: the origin's memory over their size",
            files.len()
        ),
        ours.memory / size as f64,
        format!("{} and {}", megabytes(ours.memory), megabytes(size as f64)),
        AtMost(2.5),
    );
    report.times(
        "From a first start to the first answer, over libxml2's parse",
        [ours.first_start, peer.loading],
        AtMost(3.0),
    );
    report.times(
        "The same at a restart",
        [ours.restart, peer.loading],
        AtMost(1.5),
    );
    report.beside(
        "`put` of the folder, over libxml2's parse",
        [put(folder).await, peer.loading],
    );
    ours
}

async fn follow(folder: &Path) -> Figures {
    let nothing = tempfile::tempdir().unwrap();
    let empty = memory(&Server::origin(nothing.path(), &[]).await, "VmRSS");
    let source = format!("c={}", folder.display());
    let mut times = [Vec::new(), Vec::new()];
    let mut most: f64 = 0.0;
    let mut elements = 0;
    for _ in 0..ROUNDS {
        let data = tempfile::tempdir().unwrap();
        for times in &mut times {
            let (time, (mut origin, counts)) = awaited(async {
                let origin = Server::origin(data.path(), &["--follow", &source]).await;
                let counts = origin.ask_many(&many("c/**", &["count(//*)"])).await;
                (origin, counts)
            })
            .await;
            times.push(time);
            most = most.max(memory(&origin, "VmRSS") - empty);
            let counts = counts.values().flat_map(|results| results[0].to_strings());
            elements = counts.map(|count| count.parse::<usize>().unwrap()).sum();
            origin.terminate().await;
            origin.process.child.wait().await.unwrap();
        }
    }
    let [first_start, restart] = times.map(median);
    Figures {
        first_start,
        restart,
        memory: most,
        elements,
    }
}

async fn put(folder: &Path) -> Duration {
    let data = tempfile::tempdir().unwrap();
    let origin = Server::origin(data.path(), &[]).await;
    let mut command = minview(&["put", "c", folder.to_str().unwrap(), "-s", origin.url()]);
    awaited(output(&mut command)).await.0
}

/// Records of a catalogue, each an indented file of about 12 kB, with some two hundred names in all.
fn generate(count: usize) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let mut rng = Rng::with_seed(1);
    let words: Vec<String> = (0..5000)
        .map(|_| (0..rng.u8(2..10)).map(|_| rng.lowercase()).collect())
        .collect();
    for number in 0..count {
        let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
        write!(xml, "<record xmlns=\"urn:catalogue\" xml:id=\"r{number}\">").unwrap();
        for _ in 0..rng.u8(6..18) {
            write_element(&mut xml, 1, &words, &mut rng);
        }
        xml.push_str("\n</record>\n");
        std::fs::write(folder.path().join(format!("{number}.xml")), xml).unwrap();
    }
    folder
}

fn write_element(xml: &mut String, depth: usize, words: &[String], rng: &mut Rng) {
    let indent = "    ".repeat(depth);
    let name = &words[40 * depth + rng.usize(..40)];
    let word = |rng: &mut Rng| &words[rng.usize(..words.len())];
    write!(xml, "\n{indent}<{name}").unwrap();
    for attribute in ["type", "ref", "when"] {
        if rng.u8(..4) == 0 {
            write!(xml, " {attribute}=\"{}\"", word(rng)).unwrap();
        }
    }
    xml.push('>');
    if depth < 4 && rng.u8(..5) > 0 {
        for _ in 0..rng.u8(1..6) {
            write_element(xml, depth + 1, words, rng);
        }
        write!(xml, "\n{indent}").unwrap();
    } else {
        let text: Vec<&str> = (0..rng.u8(1..8)).map(|_| word(rng).as_str()).collect();
        xml.push_str(&text.join(" "));
    }
    write!(xml, "</{name}>").unwrap();
}
