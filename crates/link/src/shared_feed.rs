//! One feed for all the documents that a proxy holds.
//!
//! The proxy opens it under an id of its own choice, and then asks to hold or drop names and
//! patterns. The server tells in the stream when it has done so. So both ends agree, at every point
//! of the stream, on which documents it covers.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::clock::{Count, Heartbeat};
use crate::feed::Event;
use crate::listing::Listing;
use minview_protocol::coding::checksum;
use minview_protocol::feed::garbled;
use minview_protocol::{DocumentName, Problem, Result};

pub use {CoverageReply as Granted, CoverageRequest as Wish};

/// A change to what a feed covers. One that changes nothing asks for a heartbeat.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CoverageRequest {
    /// It comes back in the [`CoverageReply`].
    pub ticket: u64,
    /// Documents to hold by name, each with the state that the proxy has.
    #[serde(skip_serializing_if = "Listing::is_empty")]
    pub docs: Listing,
    /// Patterns to hold.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub patterns: Vec<String>,
    /// Whether the patterns' sources must be checked first.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub fresh: bool,
    /// How old a proxy's own knowledge of these may be, in milliseconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_age: Option<u64>,
    /// Names to hold no longer.
    #[serde(skip_serializing_if = "Listing::is_empty")]
    pub drop_docs: Listing,
    /// Patterns to hold no longer.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub drop_patterns: Vec<String>,
}

/// What opens a feed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Opening {
    /// Milliseconds between heartbeats.
    pub heartbeat: u64,
    /// Whether the reader understands the [times](crate::clock) of heartbeats.
    pub timed: bool,
    /// All that the proxy holds.
    #[serde(rename = "wish")]
    pub request: CoverageRequest,
    /// Where an earlier feed broke off. It is a conflict if the server cannot go on from there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position: Option<Position>,
    /// Without a position, the documents that the proxy has through its patterns.
    #[serde(skip_serializing_if = "Listing::is_empty")]
    pub members: Listing,
}

/// A place in all the changes that one server has made since it started.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// Drawn at the start.
    pub run: u64,
    /// How many changes lie before it.
    pub sequence: u64,
}

/// What the server has made of a [`CoverageRequest`]. All changes from before that request have come ahead of it.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CoverageReply {
    /// The request. The first of a feed is left empty, as the proxy knows it.
    #[serde(rename = "wish")]
    pub request: CoverageRequest,
    /// The [run](Position::run), in the first of a feed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub run: Option<u64>,
    /// When the request was received, and how many milliseconds before that the documents that it
    /// names were known to be current. The released servers tell neither.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub times: Option<(Count, u32)>,
    /// Documents that the proxy lacks, or that no events could bring up to date.
    #[serde(skip_serializing_if = "Listing::is_empty")]
    pub states: Listing,
    /// Documents that it has named, and that are not there.
    #[serde(skip_serializing_if = "Listing::is_empty")]
    pub gone: Listing,
}

/// What the feed brings.
#[derive(Debug)]
pub enum Item {
    /// A new version of a document.
    Event(DocumentName, Box<Event>),
    /// A change to what it covers.
    Covered(Box<CoverageReply>),
    /// The server has nothing newer. The released servers do not say as of when.
    Heartbeat(Option<Heartbeat>),
}

impl CoverageRequest {
    /// Whether it names documents or patterns to hold.
    pub fn adds(&self) -> bool {
        !self.docs.is_empty() || !self.patterns.is_empty()
    }

    /// Whether it changes nothing.
    pub fn asks_for_heartbeat(&self) -> bool {
        !self.adds() && self.drop_docs.is_empty() && self.drop_patterns.is_empty()
    }
}

impl CoverageReply {
    /// As a server-sent event.
    pub fn frame(&self, sequence: Option<u64>) -> Result<Bytes> {
        let data = serde_json::to_string(self).map_err(Problem::internal)?;
        let check = checksum(data.as_bytes());
        Ok(format!(
            "{}event: granted\ncheck: {check}\ndata: {data}\n\n",
            at_line(sequence, "")
        )
        .into())
    }

    pub(crate) fn from_fields(check: &str, data: &str) -> Result<Self> {
        if check != checksum(data.as_bytes()) {
            return Err(garbled("its checksum is wrong"));
        }
        serde_json::from_str(data).map_err(garbled)
    }
}

/// The line in front of an item. It has the sequence to resume from, if that can be done at this
/// point, and the name of an event's document.
pub fn at_line(sequence: Option<u64>, name: &str) -> String {
    let sequence = sequence.map_or("-".into(), |sequence| sequence.to_string());
    let rest = format!("{sequence} {name}");
    format!("at: {} {rest}\n", checksum(rest.as_bytes()))
}

/// Reads the value of an [`at_line`].
pub(crate) fn read_at(value: &str) -> Result<(Option<u64>, &str)> {
    let checked = value
        .split_once(' ')
        .filter(|(sum, rest)| *sum == checksum(rest.as_bytes()));
    let fields = checked.and_then(|(_, rest)| rest.split_once(' '));
    let (sequence, name) = fields.ok_or_else(|| garbled("its place is not as it was sent"))?;
    Ok((sequence.parse().ok(), name))
}
