//! Stopping. Once the budget is spent every loop ends early, and the value that comes out is thrown
//! away.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};

/// The most text that one string, or one side of a comparison, may be built of.
pub(crate) const MAX_TEXT: usize = 1 << 30;

/// Why an evaluation gave no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stopped {
    /// It was told to stop, or visited as many nodes as it may.
    #[error("the evaluation was stopped")]
    Early,
    /// It would have built too much text.
    #[error("the query builds more than 1 GiB of text")]
    TooMuchText,
    /// A function refused a value from the document, such as a pattern.
    #[error("{0}")]
    BadArgument(&'static str),
}

pub(super) struct Budget<'a> {
    stop: Option<&'a AtomicBool>,
    visits: Cell<usize>,
    max_text: usize,
    verdict: Cell<Result<(), Stopped>>,
}

impl<'a> Budget<'a> {
    pub(super) fn new(stop: Option<&'a AtomicBool>, visits: usize) -> Self {
        Self {
            stop,
            visits: visits.into(),
            max_text: MAX_TEXT,
            verdict: Ok(()).into(),
        }
    }

    pub(super) fn unlimited() -> Self {
        Self {
            max_text: usize::MAX,
            ..Self::new(None, usize::MAX)
        }
    }

    /// Counts visits to nodes, and says whether to go on.
    #[inline]
    pub(super) fn allows(&self, visits: usize) -> bool {
        self.visits.set(self.visits.get().saturating_sub(visits));
        let goes_on =
            self.visits.get() > 0 && !self.stop.is_some_and(|stop| stop.load(Ordering::Relaxed));
        if !goes_on {
            self.end(Stopped::Early);
        }
        goes_on
    }

    /// Says whether a text of this size may be built.
    pub(super) fn allows_text(&self, bytes: usize) -> bool {
        if bytes > self.max_text {
            self.end(Stopped::TooMuchText);
        }
        self.allows(1)
    }

    pub(super) fn verdict(&self) -> Result<(), Stopped> {
        self.verdict.get()
    }

    #[cold]
    pub(super) fn end(&self, cause: Stopped) {
        self.visits.set(0);
        self.verdict.set(self.verdict.get().and(Err(cause)));
    }
}
