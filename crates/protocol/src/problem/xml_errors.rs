//! The errors of the XML reader and of XPath, as problems.

use minview_xml::{Garbled, ReadError, ReadLimit};
use minview_xpath::{Stopped, SyntaxCause, SyntaxError};

use super::{Problem, ProblemKind};

impl From<ReadError> for Problem {
    fn from(error: ReadError) -> Self {
        let kind = if error.past_limit {
            ProblemKind::TooLarge
        } else {
            ProblemKind::Malformed
        };
        let problem = Self::of_kind(kind, &error).at(error.line, error.column);
        match error.limit() {
            Some(ReadLimit::Depth) => problem.of_limit("max-depth"),
            Some(ReadLimit::EntityGrowth) => problem.of_limit("max-entity-growth"),
            None => problem,
        }
    }
}

impl From<SyntaxError> for Problem {
    fn from(error: SyntaxError) -> Self {
        let mut problem = match error.cause() {
            SyntaxCause::UnboundPrefix => Self::of_kind(ProblemKind::UnboundPrefix, &error),
            SyntaxCause::UnboundVariable => Self::of_kind(ProblemKind::UnboundVariable, &error),
            SyntaxCause::TooDeep => {
                Self::of_kind(ProblemKind::TooLarge, &error).of_limit("max-query-nesting")
            }
            SyntaxCause::TooLong => Self::of_kind(ProblemKind::TooLarge, &error),
            _ => Self::malformed(&error),
        };
        problem.offset = Some(error.offset);
        problem
    }
}

impl From<Stopped> for Problem {
    fn from(stopped: Stopped) -> Self {
        match stopped {
            Stopped::BadArgument(_) => Self::malformed(stopped),
            Stopped::Early | Stopped::TooMuchText => Self::impossible(stopped),
        }
    }
}

impl From<Garbled> for Problem {
    fn from(error: Garbled) -> Self {
        Self::malformed(error)
    }
}
