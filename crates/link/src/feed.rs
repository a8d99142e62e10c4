//! One event of a feed, parsed and as it is sent.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD_NO_PAD as BASE64, Engine};
use bytes::Bytes;
use minview_views::Operation;
use minview_xml::{Decoder, Encoder, Footprint, Name, Revision};

use crate::Recorded;
use minview_protocol::feed::garbled;
pub use minview_protocol::feed::{Attachment, EventKind, Reason};
pub use minview_protocol::wire::ChangeRecord;
use minview_protocol::{Problem, Result, Stamp};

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

impl Event {
    /// It fails if a change does not parse.
    pub fn new(stamp: Stamp, kind: EventKind) -> Result<Self> {
        let operations = match &kind {
            EventKind::Change { record, .. } => record.operations()?,
            EventKind::Revised { within, names, .. } => {
                vec![Operation::revising(&revision(within, names.as_ref())?)]
            }
            EventKind::Dtd { .. } | EventKind::Reset { .. } | EventKind::Deleted => Vec::new(),
        };
        let frame = kind.frame(stamp)?;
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
    pub(crate) fn from_fields(id: &str, check: &str, data: &str) -> Result<Self> {
        let (stamp, kind) = EventKind::from_fields(id, check, data)?;
        Self::new(stamp, kind).map_err(garbled)
    }

    /// Whether answers may have changed in ways that its operations do not tell.
    pub fn is_opaque(&self) -> bool {
        self.kind.is_opaque()
    }

    /// About how many bytes of memory it takes.
    pub fn memory_size(&self) -> usize {
        4 * self.frame.len() + 4096 * self.operations.len()
    }
}

/// The outline of a large change, as a lean feed sends it.
pub fn outline_of(revision: &Revision) -> EventKind {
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
    EventKind::Revised {
        within: BASE64.encode(within.into_bytes()),
        names: revision.names.as_ref().map(by_namespace),
        size: None,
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
