//! One event of a feed, parsed and as it is sent.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD_NO_PAD as BASE64, Engine};
use bytes::Bytes;
use minview_views::Operation;
use minview_xml::{Decoder, Encoder, Footprint, Name, Revision};
use serde::{Deserialize, Serialize};

use crate::coding::checksum;
pub use crate::wire::ChangeRecord;
use crate::{Problem, Result, Stamp};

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

/// A new version of a document.
#[derive(Debug)]
pub struct Event {
    /// The new state.
    pub stamp: Stamp,
    /// What made it.
    pub kind: EventKind,
    /// For a change, its operations.
    pub operations: Vec<Operation>,
    /// As a server-sent event.
    pub frame: Bytes,
    /// What a lean feed sends in its place, if that is less.
    lean_frame: Option<Bytes>,
}

/// A shorter event is sent whole on a lean feed too, as a fetch would cost more.
const SMALL_EVENT: usize = 2048;

#[derive(Serialize, Deserialize)]
struct Data<K> {
    epoch: String,
    version: u64,
    #[serde(flatten)]
    kind: K,
}

impl Event {
    /// It fails if a change does not parse.
    pub fn new(stamp: Stamp, kind: EventKind) -> Result<Self> {
        let (name, operations) = match &kind {
            EventKind::Change { record, .. } => ("change", record.operations()?),
            EventKind::Revised { within, names, .. } => (
                "revised",
                vec![Operation::revising(&revision(within, names.as_ref())?)],
            ),
            EventKind::Dtd { .. } => ("dtd", Vec::new()),
            EventKind::Reset { .. } => ("reset", Vec::new()),
            EventKind::Deleted => ("deleted", Vec::new()),
        };
        let data = Data {
            epoch: stamp.epoch_text(),
            version: stamp.version,
            kind: &kind,
        };
        let id = stamp.to_string();
        let data = serde_json::to_string(&data).map_err(Problem::internal)?;
        let frame = format!(
            "event: {name}\nid: {id}\ncheck: {}\ndata: {data}\n\n",
            check(&id, &data)
        )
        .into();
        Ok(Self {
            stamp,
            kind,
            operations,
            frame,
            lean_frame: None,
        })
    }

    /// Whether a lean feed would rather send less than this.
    pub fn is_large(&self) -> bool {
        self.frame.len() > SMALL_EVENT
    }

    /// The same event, for which a lean feed sends `kind`.
    pub fn with_lean_form(self, kind: EventKind) -> Result<Self> {
        Ok(Self {
            lean_frame: Some(Self::new(self.stamp, kind)?.frame),
            ..self
        })
    }

    /// As a lean feed sends it.
    pub fn lean_frame(&self) -> &Bytes {
        self.lean_frame.as_ref().unwrap_or(&self.frame)
    }

    /// Reads the fields of a server-sent event.
    pub(crate) fn from_fields(id: &str, sent_check: &str, data: &str) -> Result<Self> {
        let garbled = |cause: &dyn std::fmt::Display| {
            Problem::upstream(format!("an event of the feed is garbled: {cause}"))
        };
        if sent_check != check(id, data) {
            return Err(garbled(&"its checksum is wrong"));
        }
        let data: Data<EventKind> = serde_json::from_str(data).map_err(|error| garbled(&error))?;
        id.parse()
            .and_then(|stamp| Self::new(stamp, data.kind))
            .map_err(|error| garbled(&error))
    }

    /// Whether answers may have changed in ways that its operations do not tell.
    pub fn is_opaque(&self) -> bool {
        !matches!(
            self.kind,
            EventKind::Change { .. } | EventKind::Revised { .. }
        )
    }

    /// About how many bytes of memory it takes.
    pub fn memory_size(&self) -> usize {
        4 * self.frame.len() + 4096 * self.operations.len()
    }
}

impl From<&Revision> for EventKind {
    fn from(revision: &Revision) -> Self {
        let mut within = Encoder::default();
        revision.elements.encode(&mut within);
        let by_namespace = |names: &Vec<Name>| {
            let spaces = names.chunk_by(|a, b| a.uri() == b.uri());
            let joined = |names: &[Name]| {
                names
                    .iter()
                    .map(Name::qualified)
                    .collect::<Vec<_>>()
                    .join(" ")
            };
            spaces
                .map(|names| (names[0].uri().into(), joined(names)))
                .collect()
        };
        Self::Revised {
            within: BASE64.encode(within.into_bytes()),
            names: revision.names.as_ref().map(by_namespace),
            size: None,
        }
    }
}

fn revision(within: &str, names: Option<&BTreeMap<String, String>>) -> Result<Revision> {
    let within = BASE64.decode(within).map_err(Problem::malformed)?;
    let listed = |spaces: &BTreeMap<String, String>| {
        let names = spaces
            .iter()
            .flat_map(|(uri, names)| names.split(' ').map(|name| Name::new(name, uri)));
        names.collect()
    };
    Ok(Revision {
        elements: Footprint::decode(&mut Decoder::new(&within))?,
        names: names.map(listed),
    })
}

fn check(id: &str, data: &str) -> String {
    checksum([id, data].concat().as_bytes())
}
