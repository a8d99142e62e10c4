//! How a command's failure is told: a message, and an exit code.

use std::io::{self, Write};
use std::process::ExitCode;

use minview_protocol::Problem;

pub(crate) const HELP: &str = "\
Exit codes:
  0  done
  1  no query found a node, or loadgen found a wrong answer
  2  bad input
  3  no such document
  4  the document is not at --if-version
  5  access refused
  6  the server is down, busy or has failed";

/// No query selected a node.
#[derive(Debug)]
pub(crate) struct NothingFound;

impl std::fmt::Display for NothingFound {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("no nodes were found")
    }
}

pub(crate) fn report(error: &anyhow::Error) -> ExitCode {
    // The reader has seen enough, as `head` does.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    note(format_args!("{error:#}"));
    error.downcast_ref().and_then(remedy).inspect(|remedy| note(remedy));
    ExitCode::from(match error.downcast_ref::<Problem>().map(|problem| problem.status) {
        Some(404) => 3,
        Some(409) => 4,
        Some(401 | 403) => 5,
        Some(429 | 500..) => 6,
        None if error.is::<NothingFound>() || error.is::<minview_loadgen::WrongAnswer>() => 1,
        _ => 2,
    })
}

/// The server speaks of headers and fields, which are flags here.
fn remedy(problem: &Problem) -> Option<&'static str> {
    let remedies = [
        ("`Authorization: Bearer", "give the token with --token or MINVIEW_TOKEN"),
        ("in `namespaces`", "bind a prefix with -N PREFIX=URI"),
        ("in `variables`", "bind a variable with --var NAME=TEXT"),
    ];
    remedies.into_iter().find(|(words, _)| problem.detail.contains(words)).map(|(_, remedy)| remedy)
}

/// Writes a line to standard error.
pub(crate) fn note(message: impl std::fmt::Display) {
    let _nowhere_else_to_say_it = writeln!(io::stderr(), "minview: {message}");
}
