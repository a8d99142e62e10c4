//! One event of a feed, parsed and as it is sent.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD_NO_PAD as BASE64, Engine};
use bytes::Bytes;
use minview_views::Operation;
use minview_xml::{Decoder, Encoder, Footprint};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::coding::checksum;
use crate::service::Update;
use crate::wire::{Op, Scalar, UpdateRequest};
use crate::{Problem, Result, Stamp};

/// An update as a feed and a log have it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ChangeRecord {
    /// Its operations.
    pub ops: Vec<Op>,
    /// Its prefixes.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub namespaces: BTreeMap<String, String>,
    /// Its variables.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub variables: BTreeMap<String, Scalar>,
    /// How many nodes each operation selected. A notice does not say.
    #[serde(default)]
    pub matched: Vec<usize>,
    /// Where each operation acted, in a form that only proxies read. A notice does not say.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub footprints: Vec<String>,
}

/// A DTD that a document satisfies.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
pub enum Happening {
    /// An update, with the name of the root element if there is a DTD and the update changed that name.
    Change {
        #[serde(flatten)]
        record: ChangeRecord,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        root: Option<String>,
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
    /// The origin has no feed of its own: views have expired, or a write was announced or may have been lost.
    Unknown,
}

/// A new version of a document.
#[derive(Debug)]
pub struct Event {
    /// The new state.
    pub stamp: Stamp,
    /// What made it.
    pub happening: Happening,
    /// For a change, its operations.
    pub operations: Vec<Operation>,
    pub(crate) frame: Bytes,
}

#[derive(Serialize, Deserialize)]
struct Data<H> {
    epoch: String,
    version: u64,
    #[serde(flatten)]
    happening: H,
}

impl ChangeRecord {
    /// For an update whose operations selected so many nodes, at these places.
    pub fn new(request: UpdateRequest, matched: Vec<usize>, footprints: &[Footprint]) -> Self {
        let encode = |footprint: &Footprint| {
            let mut out = Encoder::default();
            footprint.encode(&mut out);
            BASE64.encode(out.into_bytes())
        };
        let UpdateRequest { ops, namespaces, variables, .. } = request;
        Self { ops, namespaces, variables, matched, footprints: footprints.iter().map(encode).collect() }
    }

    /// The update, and its footprints if they are known.
    pub fn parse(&self) -> Result<(Update, Vec<Footprint>)> {
        let Self { ops, namespaces, variables, .. } = self.clone();
        let decode = |text: &String| {
            let bytes = BASE64.decode(text).map_err(Problem::malformed)?;
            Ok(Footprint::decode(&mut Decoder::new(&bytes))?)
        };
        let footprints = self.footprints.iter().map(decode).collect::<Result<_>>()?;
        Ok((Update::accepted(UpdateRequest { ops, namespaces, variables, if_version: None })?, footprints))
    }

    /// Its operations, for upkeep.
    pub fn operations(&self) -> Result<Vec<Operation>> {
        let (update, footprints) = self.parse()?;
        let mut footprints = footprints.into_iter();
        let operation = |(target, edit)| match footprints.next() {
            Some(footprint) => Operation::new(target, edit, footprint),
            None => Operation::stated(target, edit, None),
        };
        Ok(update.operations.into_iter().map(operation).collect())
    }
}

impl Event {
    /// It fails if a change does not parse.
    pub fn new(stamp: Stamp, happening: Happening) -> Result<Self> {
        let (name, operations) = match &happening {
            Happening::Change { record, .. } => ("change", record.operations()?),
            Happening::Dtd { .. } => ("dtd", Vec::new()),
            Happening::Reset { .. } => ("reset", Vec::new()),
            Happening::Deleted => ("deleted", Vec::new()),
        };
        let data = Data { epoch: stamp.epoch_text(), version: stamp.version, happening: &happening };
        let (id, data) = (stamp.to_string(), serde_json::to_string(&data).map_err(Problem::internal)?);
        let frame = format!("event: {name}\nid: {id}\ncheck: {}\ndata: {data}\n\n", check(&id, &data)).into();
        Ok(Self { stamp, happening, operations, frame })
    }

    /// Reads the fields of a server-sent event.
    pub(crate) fn from_fields(id: &str, sent_check: &str, data: &str) -> Result<Self> {
        let garbled =
            |cause: &dyn std::fmt::Display| Problem::upstream(format!("an event of the feed is garbled: {cause}"));
        if sent_check != check(id, data) {
            return Err(garbled(&"its checksum is wrong"));
        }
        let data: Data<Happening> = serde_json::from_str(data).map_err(|error| garbled(&error))?;
        id.parse().and_then(|stamp| Self::new(stamp, data.happening)).map_err(|error| garbled(&error))
    }

    /// Whether answers may have changed in ways that its operations do not tell.
    pub fn is_opaque(&self) -> bool {
        !matches!(self.happening, Happening::Change { .. })
    }

    pub(crate) fn memory_size(&self) -> usize {
        4 * self.frame.len() + 4096 * self.operations.len()
    }
}

fn check(id: &str, data: &str) -> String {
    checksum([id, data].concat().as_bytes())
}
