//! The answers to a query set, and what a proxy did for them.

use std::sync::Arc;

use minview_protocol::Stamp;
use minview_protocol::client::LinkBytes;
use minview_protocol::wire::Outcome;
use minview_xml::Document;
use minview_xpath::Answer;

use crate::FamilyReport;

/// The answers to a query set.
#[derive(Clone, Debug)]
pub struct Answers {
    /// The state that they are exact at.
    pub stamp: Stamp,
    /// One for each query.
    pub answers: Vec<Answer>,
    /// The document or excerpt that has all their nodes at their true paths, if there is one.
    pub document: Option<Arc<Document>>,
    /// What a proxy did.
    pub report: Option<Report>,
}

/// What a proxy did for a query set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// Where the answers came from.
    pub outcome: Outcome,
    /// One word for why the origin was asked.
    pub reason: Option<&'static str>,
    /// The bytes that crossed the origin link for it, and for any that shared its fetch.
    pub origin_bytes: LinkBytes,
    /// Whether the origin has failed, so that the version may be an old one.
    pub is_stale: bool,
    /// What it had to do with a wide view.
    pub family: Option<FamilyReport>,
}

impl Answers {
    /// Whether the origin has failed, so that the version may be an old one.
    pub fn is_stale(&self) -> bool {
        self.report.as_ref().is_some_and(|report| report.is_stale)
    }
}

impl Report {
    /// Adds the report for one more part of a reply to that of the parts so far.
    pub(crate) fn add_to(all: &mut Option<Self>, part: Option<Self>) {
        *all = all.take().into_iter().chain(part).reduce(Self::and);
    }

    /// The report for two parts of one reply.
    pub(crate) fn and(self, other: Self) -> Self {
        let outcome = match (
            self.outcome.min(other.outcome),
            self.outcome.max(other.outcome),
        ) {
            (best, Outcome::Miss) if best != Outcome::Miss => Outcome::Partial,
            (_, worst) => worst,
        };
        Self {
            outcome,
            reason: self.reason.or(other.reason),
            origin_bytes: self.origin_bytes + other.origin_bytes,
            is_stale: self.is_stale || other.is_stale,
            family: self.family.or(other.family),
        }
    }
}
