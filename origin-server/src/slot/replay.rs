//! Making a slot of what the data folder has.

use std::sync::Arc;

use minview_link::Recorded;
use minview_link::feed::{Event, EventKind};
use minview_protocol::{Problem, Result};
use minview_server::{Feed, Memory};
use minview_xml::{Document, ReadOptions};

use super::{Earlier, Live, Slot};
use crate::attached::{Attached, subset_of};
use crate::state::State;
use crate::store::Stored;

impl Slot {
    /// The slot that a snapshot and its log make. Its feed has the log's events, as far as the
    /// budget allows, so that a proxy can catch up across a restart.
    pub(crate) fn replay(stored: &Stored, memory: &Arc<Memory>) -> Result<Arc<Self>> {
        // The first release attached DTDs without regard to the internal subset.
        Self::replay_with(stored, memory, subset_of)
            .or_else(|_| Self::replay_with(stored, memory, |_| ""))
    }

    fn replay_with(
        stored: &Stored,
        memory: &Arc<Memory>,
        subset: fn(&Document) -> &str,
    ) -> Result<Arc<Self>> {
        let options = ReadOptions {
            verbatim: true,
            ..ReadOptions::default()
        };
        let first = Document::parse_with(&stored.xml, options)?;
        let attached = |text: &Arc<str>| Attached::new(text.clone(), subset(&first));
        let dtd = stored.dtd.as_ref().map(attached).transpose()?;
        let mut state = State::new(stored.stamp, &first, dtd);
        let feed = Arc::new(Feed::new(state.stamp, state.attachment(), memory.clone()));
        for (stamp, mut kind, _) in stored.log.iter().cloned() {
            state = match &mut kind {
                EventKind::Change { record, .. } => {
                    let (operations, footprints) = record.parse()?;
                    let mut document = state.document;
                    for ((_, edit), at) in operations.iter().zip(&footprints) {
                        document = document.edited(at, edit).into();
                    }
                    State {
                        stamp,
                        document,
                        ..state
                    }
                }
                EventKind::Dtd { dtd } => {
                    let new = dtd.as_ref().map(|dtd| attached(&dtd.text)).transpose()?;
                    let state = State::new(stamp, &state.document, new);
                    *dtd = state.attachment();
                    state
                }
                EventKind::Revised { .. } | EventKind::Reset { .. } | EventKind::Deleted => {
                    return Err(Problem::internal("its log has an entry of an unknown kind"));
                }
            };
            feed.push(Event::new(stamp, kind)?.into(), None);
            memory.make_room();
        }

        let slot = Self::new(state.stamp, memory.clone());
        let mut writer = slot.writer.try_lock().map_err(Problem::internal)?;
        writer.identifiers = state.validate()?;
        for (_, _, size) in &stored.log {
            writer.count_entry(*size);
        }
        drop(writer);
        *slot.live.write() = Some(Live {
            state,
            indexed: None,
            earlier: Earlier::default(),
            feed,
        });
        Ok(slot)
    }
}
