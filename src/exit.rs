//! How a command's failure is told: a message, and an exit code.

use std::io::{self, Write};
use std::process::ExitCode;

use minview_protocol::{Problem, ProblemKind};

pub(crate) const HELP: &str = "\
Exit codes:
  0  done
  1  no query found a node, or a check found a fault
  2  bad input
  3  no such document or version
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

/// A temporal document has this many inconsistencies.
#[derive(Debug)]
pub(crate) struct Inconsistent(pub(crate) usize);

impl std::fmt::Display for Inconsistent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "inconsistencies: {}", self.0)
    }
}

pub(crate) fn report(error: &anyhow::Error) -> ExitCode {
    // The reader has seen enough, as `head` does.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    note(format_args!("{error:#}"));
    let Some(problem) = error.downcast_ref::<Problem>() else {
        let is_a_no = error.is::<NothingFound>()
            || error.is::<Inconsistent>()
            || error.is::<minview_loadgen::WrongAnswer>();
        return ExitCode::from(if is_a_no { 1 } else { 2 });
    };
    if let Some(remedy) = remedy(problem.kind()) {
        note(remedy);
    }
    ExitCode::from(match problem.kind() {
        ProblemKind::NoDocument | ProblemKind::NoDtd | ProblemKind::Gone => 3,
        ProblemKind::Conflict => 4,
        ProblemKind::Unauthorized | ProblemKind::Forbidden => 5,
        ProblemKind::Internal | ProblemKind::Storage => 6,
        _ if problem.is_outage() => 6,
        _ => 2,
    })
}

/// The server speaks of headers and fields, which are flags here.
fn remedy(kind: ProblemKind) -> Option<&'static str> {
    match kind {
        ProblemKind::Unauthorized => Some("give the token with --token or MINVIEW_TOKEN"),
        ProblemKind::UnboundPrefix => Some("bind a prefix with -N PREFIX=URI"),
        ProblemKind::UnboundVariable => Some("bind a variable with --var NAME=TEXT"),
        ProblemKind::NoRoute => {
            Some("check the URL in --server, which has the form http://host:port")
        }
        _ => None,
    }
}

/// Writes a line to standard error.
pub(crate) fn note(message: impl std::fmt::Display) {
    let _nowhere_else_to_say_it = writeln!(io::stderr(), "minview: {message}");
}
