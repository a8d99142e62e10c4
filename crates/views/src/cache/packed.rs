//! Views that are kept only as the compressed text of their answers.
//!
//! That takes a fraction of what their nodes do, so where room is short a view is packed before it
//! is dropped. It then answers only its own query, and only as text. An update that may touch it
//! drops it.

use std::sync::Arc;

use minview_xml::{Decoder, Encoder};
use minview_xpath::{Answer, Type};

use super::{Cache, View};
use crate::extract::Selection;
use crate::{Order, Query};

/// A smaller answer takes less than its query does.
const LEAST_TEXT: usize = 2 << 10;
/// Packing holds up the cache's readers, and unpacking is paid at each hit.
const MAX_TEXT: usize = 16 << 20;
const LEVEL: i32 = 3;

/// The XML of some nodes, compressed.
#[derive(Clone, Debug)]
pub(crate) struct Packed(Arc<[u8]>);

impl Packed {
    pub(super) fn memory_size(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn unpack<N>(&self) -> Option<View<N>> {
        let coded = zstd::decode_all(&*self.0).ok()?;
        let Selection::Data(answer) =
            Selection::decode(Type::Nodes, &mut Decoder::new(&coded)).ok()?
        else {
            return None;
        };
        Some(View::Detached {
            answer,
            order: Order::Document,
            nests: false,
        })
    }
}

impl Cache {
    /// Packs a view, if it then takes at most `most` bytes and less than its text, and returns how many. Its nodes stay
    /// until the cache is [compacted](Self::compact).
    pub fn pack(&mut self, query: &Query, most: usize) -> Option<usize> {
        let (query, _) = self
            .views
            .get_key_value(query)
            .filter(|_| !self.is_packed(query))?;
        let query = query.clone();
        let (nodes, Order::Document) = self.copies_of(&query)? else {
            return None;
        };
        let answer = Answer::Nodes(nodes);
        let text =
            Some(answer.text_size()).filter(|size| (LEAST_TEXT..=MAX_TEXT).contains(size))?;
        let mut coded = Encoder::default();
        Selection::Data(answer).encode(&mut coded);
        let packed = Packed(
            zstd::bulk::compress(&coded.into_bytes(), LEVEL)
                .ok()?
                .into(),
        );
        let bytes = Some(query.memory_size() + packed.memory_size())
            .filter(|bytes| *bytes <= most.min(text))?;
        let view = View::Packed(packed);
        self.beside.add(&query, &view);
        let old = self.views.insert(query.clone(), view)?;
        self.beside.remove(&query, &old);
        self.drop_unused_replies();
        Some(bytes)
    }

    /// Whether the view of this query is packed.
    pub fn is_packed(&self, query: &Query) -> bool {
        matches!(self.views.get(query), Some(View::Packed(_)))
    }
}
