//! The events of the route `changes`, as they are sent.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::coding::checksum;
pub use crate::wire::ChangeRecord;
use crate::{Problem, Result, Stamp};

pub use SentEvent as Event;

/// A new version of a document, as a client reads it.
#[derive(Debug)]
pub struct SentEvent {
    /// The new state.
    pub stamp: Stamp,
    /// What made it.
    pub kind: EventKind,
    /// As a server-sent event.
    pub frame: Bytes,
}

/// A DTD that a document satisfies.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Attachment {
    /// The DTD.
    pub text: Arc<str>,
    /// The qualified name of the document's root element.
    pub root: String,
}

/// What a new version was made by.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
#[allow(missing_docs)]
pub enum EventKind {
    /// An update, with the name of the root element if there is a DTD and the update changed that
    /// name.
    Change {
        #[serde(flatten)]
        record: ChangeRecord,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        root: Option<String>,
    },
    /// A change that is too large to send, in outline. Only a lean feed has it.
    Revised {
        /// The footprint of some elements that hold all of it.
        within: String,
        /// By namespace, the names in [`Revision::names`], with spaces between them.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        names: Option<BTreeMap<String, String>>,
        /// The bytes of the whole event, where that is the better way to follow the change.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        size: Option<usize>,
    },
    /// A DTD was attached or taken off.
    Dtd { dtd: Option<Attachment> },
    /// Anything may have changed.
    Reset {
        reason: Reason,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        dtd: Option<Attachment>,
    },
    /// The document is gone, and the feed ends.
    Deleted,
}

/// Why anything may have changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reason {
    /// The reader named no version to start from.
    Start,
    /// The versions since the one that it named are no longer at hand, or that one never was.
    Gone,
    /// The document was replaced.
    Replaced,
    /// The origin has no feed of its own: views have expired, or a write was announced or may have
    /// been lost.
    Unknown,
}

#[derive(Serialize, Deserialize)]
struct Data<K> {
    epoch: String,
    version: u64,
    #[serde(flatten)]
    kind: K,
}

impl SentEvent {
    /// Whether answers may have changed in ways that the event does not tell.
    pub fn is_opaque(&self) -> bool {
        self.kind.is_opaque()
    }
}

impl EventKind {
    /// Whether answers may have changed in ways that it does not tell.
    pub fn is_opaque(&self) -> bool {
        !matches!(self, Self::Change { .. } | Self::Revised { .. })
    }

    /// The server-sent event which says that this has made the state `stamp`.
    pub fn frame(&self, stamp: Stamp) -> Result<Bytes> {
        let name = match self {
            Self::Change { .. } => "change",
            Self::Revised { .. } => "revised",
            Self::Dtd { .. } => "dtd",
            Self::Reset { .. } => "reset",
            Self::Deleted => "deleted",
        };
        let data = Data {
            epoch: stamp.epoch_text(),
            version: stamp.version,
            kind: self,
        };
        let id = stamp.to_string();
        let data = serde_json::to_string(&data).map_err(Problem::internal)?;
        let check = check(&id, &data);
        Ok(format!("event: {name}\nid: {id}\ncheck: {check}\ndata: {data}\n\n").into())
    }

    /// Reads the fields of such an event.
    pub fn from_fields(id: &str, sent_check: &str, data: &str) -> Result<(Stamp, Self)> {
        if sent_check != check(id, data) {
            return Err(garbled("its checksum is wrong"));
        }
        let data: Data<Self> = serde_json::from_str(data).map_err(garbled)?;
        Ok((id.parse().map_err(garbled)?, data.kind))
    }
}

/// The error for an event that is not as it was sent.
pub fn garbled(cause: impl Display) -> Problem {
    Problem::upstream(format!("an event of the feed is garbled: {cause}"))
}

fn check(id: &str, data: &str) -> String {
    checksum([id, data].concat().as_bytes())
}
